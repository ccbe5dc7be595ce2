//! Points in time that cannot overflow, so that any `Duration` is a valid wait.

use std::ops::Add;
use std::time::Duration;

/// Nanoseconds on the process's monotonic clock. Addition saturates at `NEVER`, which is 584 years
/// after the clock starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub(crate) u64);

impl Moment {
    pub(crate) const NEVER: Moment = Moment(u64::MAX);

    pub(crate) fn now() -> Moment {
        Moment(0) + crate::sys::sync::elapsed()
    }

    /// Zero if `earlier` is in fact later.
    pub(crate) fn since(self, earlier: Moment) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Moment {
    type Output = Moment;

    fn add(self, time: Duration) -> Moment {
        let nanos = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        Moment(self.0.saturating_add(nanos))
    }
}
