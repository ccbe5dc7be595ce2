//! Shedding by delay, for `target_delay`.
//!
//! A task that has waited longer than the target is *late*. The pool is *overloaded* once some task
//! or other has been late throughout `PATIENCE` targets, and then no task starts after two.
//!
//! Looking at a task shows the whole time for which it has been late. So it is enough to look at
//! each as it leaves, and now and then at the oldest of any priority, and to join those times up.
//! Only the oldest can show that there was a gap between them.

use std::time::Duration;

use crate::sys::clock::Moment;

/// How many targets a burst may last.
const PATIENCE: u32 = 20;
/// The timer sleeps at least this long between looks, however small the target.
const SHORTEST_PERIOD: Duration = Duration::from_micros(250);

#[derive(Default)]
pub(crate) struct Shedder {
    target: Option<Duration>,
    /// Tasks from before this have no time of arrival, and count as waiting from here.
    turned_on: Moment,
    /// The start and end of the latest time throughout which some task was late.
    backlog: Option<(Moment, Moment)>,
}

impl Shedder {
    pub(crate) fn new(target: Option<Duration>) -> Shedder {
        Shedder { target, ..Shedder::default() }
    }

    /// Returns whether the target changed, which forgets any overload.
    pub(crate) fn configure(&mut self, target: Option<Duration>, now: Moment) -> bool {
        let has_changed = target != self.target;
        if has_changed {
            let turned_on = if self.is_on() { self.turned_on } else { now };
            *self = Shedder { turned_on, ..Shedder::new(target) };
        }
        has_changed
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.target.is_some()
    }

    #[inline]
    pub(crate) fn is_late(&self, since: Moment, now: Moment) -> bool {
        self.target.is_some_and(|target| now > since.max(self.turned_on) + target)
    }

    /// Looks at a task that has waited from `since`, and says whether it must be shed.
    #[inline]
    pub(crate) fn look(&mut self, since: Moment, now: Moment, is_oldest: bool) -> bool {
        let Some(target) = self.target else { return false };
        let late = since.max(self.turned_on) + target;
        if now <= late {
            return false;
        }
        self.backlog = Some(match self.backlog {
            Some((start, end)) if late <= end => (start.min(late), end.max(now)),
            Some(_) if !is_oldest => return false,
            _ => (late, now),
        });
        now >= self.time_to_shed(since)
    }

    /// When a task that has waited from `since` will be shed, if the backlog lasts.
    pub(crate) fn time_to_shed(&self, since: Moment) -> Moment {
        let (Some(target), Some((start, _))) = (self.target, self.backlog) else {
            return Moment::NEVER;
        };
        let too_old = since.max(self.turned_on) + target + target + Duration::from_nanos(1);
        too_old.max(start + target.saturating_mul(PATIENCE))
    }

    /// When the timer must look next, if the oldest task has waited from `since`.
    pub(crate) fn next_look(&self, since: Moment, now: Moment) -> Moment {
        let within_a_target = now + self.target.unwrap_or_default();
        self.time_to_shed(since).min(within_a_target).max(now + SHORTEST_PERIOD)
    }

    /// A gap that shedding itself makes in the backlog is no sign that the overload is over.
    pub(crate) fn on_shed(&mut self, now: Moment) {
        if let (Some(target), Some((_, end))) = (self.target, &mut self.backlog) {
            *end = now + target + target;
        }
    }

    /// A worker has found no task waiting, which does end an overload.
    #[inline]
    pub(crate) fn on_spare_worker(&mut self) {
        self.backlog = None;
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    fn with_target_of_10() -> Shedder {
        Shedder::new(Some(Duration::from_nanos(10)))
    }

    #[test]
    fn a_burst_may_wait_and_after_that_a_task_may_wait_two_targets() {
        let mut shedder = with_target_of_10();
        assert!(!shedder.look(Moment(0), Moment(209), true));
        assert!(shedder.look(Moment(0), Moment(210), true));
        assert!(!shedder.look(Moment(195), Moment(215), false));
        assert!(shedder.look(Moment(195), Moment(216), false));
        shedder.on_spare_worker();
        assert!(!shedder.look(Moment(195), Moment(217), true));
    }

    #[test]
    fn only_the_oldest_task_can_show_a_gap_and_shedding_makes_none() {
        let mut shedder = with_target_of_10();
        shedder.look(Moment(0), Moment(100), true);
        shedder.look(Moment(150), Moment(170), false);
        assert_eq!(shedder.time_to_shed(Moment(0)), Moment(210));
        shedder.look(Moment(150), Moment(170), true);
        assert_eq!(shedder.time_to_shed(Moment(0)), Moment(360));
        shedder.on_shed(Moment(400));
        assert!(shedder.look(Moment(405), Moment(426), true));
    }
}
