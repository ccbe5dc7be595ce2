//! When a task is due, when it expires, and when it repeats.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::MissedTickBehavior;

use crate::sys::clock::Moment;

/// A run that starts within this of its due time has not missed it, as in tokio's `Interval`.
const TOLERANCE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Schedule {
    /// Submitted to run at once.
    #[default]
    Now,
    Delayed,
    Rate(Duration, MissedTickBehavior),
    Delay(Duration),
}

/// The atomics change only under the pool's lock, which orders them.
#[derive(Debug, Default)]
pub(crate) struct Timing {
    schedule: Schedule,
    pub(crate) limit: Option<Duration>,
    /// When the task is due. Until it is submitted, this counts from zero: it is the delay.
    due: AtomicU64,
    /// Where the timer keeps the task, if it does.
    entry: AtomicUsize,
    ending: AtomicBool,
}

impl Clone for Timing {
    fn clone(&self) -> Timing {
        let due = AtomicU64::new(self.due().0);
        Timing { schedule: self.schedule, limit: self.limit, due, ..Timing::default() }
    }
}

impl Timing {
    pub(crate) fn plan(&mut self, delay: Duration, schedule: Schedule) {
        self.schedule = schedule;
        self.due = AtomicU64::new((Moment(0) + delay).0);
    }

    /// Makes the delay count from `now`.
    #[inline]
    pub(super) fn submit(&mut self, now: Moment) {
        self.due = AtomicU64::new(now.0.saturating_add(self.due().0));
    }

    /// Whether the timer has anything to do for the task.
    #[inline]
    pub(super) fn is_set(&self) -> bool {
        self.limit.is_some() || self.is_scheduled()
    }

    #[inline]
    pub(crate) fn is_scheduled(&self) -> bool {
        !matches!(self.schedule, Schedule::Now)
    }

    pub(crate) fn is_series(&self) -> bool {
        matches!(self.schedule, Schedule::Rate(..) | Schedule::Delay(_))
    }

    pub(crate) fn due(&self) -> Moment {
        Moment(self.due.load(Relaxed))
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Moment> {
        self.limit.map(|limit| self.due() + limit)
    }

    #[inline]
    pub(crate) fn entry(&self) -> Option<usize> {
        self.entry.load(Relaxed).checked_sub(1)
    }

    #[inline]
    pub(crate) fn set_entry(&self, index: Option<usize>) {
        self.entry.store(index.map_or(0, |index| index + 1), Relaxed);
    }

    /// Makes the current run of a series its last.
    pub(crate) fn end(&self) {
        self.ending.store(true, Relaxed);
    }

    pub(crate) fn is_ending(&self) -> bool {
        self.ending.load(Relaxed)
    }

    /// Moves a series on to its next run, the previous one having lasted from `started` to `now`.
    pub(crate) fn advance(&self, started: Moment, now: Moment) {
        let next = match self.schedule {
            Schedule::Now | Schedule::Delayed => unreachable!("only a series runs again"),
            Schedule::Delay(delay) => now + delay,
            Schedule::Rate(period, missed) => {
                let is_late = started.since(self.due()) > TOLERANCE.min(period);
                let last = if is_late {
                    next_tick(self.due(), period, missed, started)
                } else {
                    self.due()
                };
                next_tick(last + period, period, missed, now)
            }
        };
        self.due.store(next.0, Relaxed);
    }
}

/// As in tokio's `Interval`, a missed tick still runs once, at once. The behaviours differ in
/// the due time that it is given, from which the following tick counts.
fn next_tick(next: Moment, period: Duration, missed: MissedTickBehavior, now: Moment) -> Moment {
    match missed {
        _ if next >= now => next,
        MissedTickBehavior::Burst => next,
        MissedTickBehavior::Delay => now,
        MissedTickBehavior::Skip => {
            let into_period = now.since(next).as_nanos() % period.as_nanos();
            Moment(now.0 - into_period as u64)
        }
    }
}
