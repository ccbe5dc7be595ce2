//! Shedding by delay, for `target_delay`.
//!
//! **While any task waits, the timer will look at the oldest within one target.** A task that has
//! waited longer than the target is *late*. The pool is *overloaded* once some task or other has
//! been late throughout `PATIENCE` targets, and then no task starts after two.
//!
//! Looking at a task shows the whole time for which it has been late. So it is enough to look at
//! each as it leaves, and now and then at the oldest of any priority, and to join those times up.
//! Only the oldest can show that there was a gap between them.

use std::time::Duration;

use crate::engine::machine::stores::Entry;
use crate::sys::clock::Moment;

/// How many targets a burst may last.
pub(crate) const PATIENCE: u32 = 20;
/// The timer sleeps at least this long between looks, however small the target.
pub(crate) const SHORTEST_PERIOD: Duration = Duration::from_micros(250);

pub(crate) struct Shedder {
    pub(crate) target: Option<Duration>,
    /// Tasks from before this have no time of arrival, and count as waiting from here.
    pub(crate) turned_on: Moment,
    /// The start and end of the latest time throughout which some task was late.
    pub(crate) backlog: Option<(Moment, Moment)>,
    /// Lists whose oldest tasks were due to be shed at the last look, the very oldest last. Each is
    /// a priority, and whether it is in the line.
    pub(crate) due: Vec<(i32, bool)>,
}

impl Shedder {
    pub(crate) fn new(target: Option<Duration>) -> Shedder {
        Shedder { target, turned_on: Moment(0), backlog: None, due: Vec::new() }
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.target.is_some()
    }

    /// Looks at a task that has not started.
    #[inline]
    pub(crate) fn must_shed(&mut self, entry: &Entry, now: impl FnOnce() -> Moment) -> bool {
        self.look(entry, now, false)
    }

    #[inline]
    pub(crate) fn look(
        &mut self,
        entry: &Entry,
        now: impl FnOnce() -> Moment,
        is_oldest: bool,
    ) -> bool {
        let Some(target) = self.target else { return false };
        let (late, now) = (entry.since.max(self.turned_on) + target, now());
        if now <= late || !entry.task.header.is_sheddable() {
            return false;
        }
        self.backlog = Some(match self.backlog {
            Some((start, end)) if late <= end => (start.min(late), end.max(now)),
            Some(_) if !is_oldest => return false,
            _ => (late, now),
        });
        now >= self.time_to_shed(entry, target)
    }

    /// When `entry` will be shed, if the backlog lasts.
    pub(crate) fn time_to_shed(&self, entry: &Entry, target: Duration) -> Moment {
        let start = self.backlog.map_or(Moment::NEVER, |(start, _)| start);
        let too_old = entry.since.max(self.turned_on) + target + target + Duration::from_nanos(1);
        too_old.max(start + target.saturating_mul(PATIENCE))
    }
}
