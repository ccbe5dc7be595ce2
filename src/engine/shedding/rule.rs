//! When the pool is overloaded, and which tasks it then sheds.
//!
//! A task that has waited longer than the target is *late*. The pool is *overloaded* once there has
//! been a late task at every moment for `PATIENCE` times the target. An overloaded pool sheds each
//! task that has waited for more than twice the target.
//!
//! One look at a task shows the whole period for which that task has been late. So it is enough to
//! look at each task as it leaves, and now and then at the oldest task of any priority, and to
//! merge those periods. Only the oldest task can show that there was a moment when no task was
//! late.
//!
//! While tasks of a lower priority are still being started, an urgent task waits only for their
//! runs to end. The urgent task does not cause the overload, so it is not shed.

use std::collections::VecDeque;
use std::time::Duration;

use crate::sys::clock::Moment;

/// How long a burst may last before it counts as overload, as a multiple of the target.
const PATIENCE: u32 = 20;
/// The timer sleeps at least this long between looks, however small the target.
const SHORTEST_PERIOD: Duration = Duration::from_micros(250);

#[derive(Default)]
pub(super) struct Rule {
    target: Option<Duration>,
    /// When shedding was turned on. Earlier tasks count as waiting from this time.
    turned_on: Moment,
    /// The start and end of the latest time throughout which some task was late.
    late_period: Option<(Moment, Moment)>,
    /// The priority and time of each recent start that no start of the same or a lower priority has
    /// followed. So both priorities and times rise from front to back.
    starts: VecDeque<(i32, Moment)>,
    /// The length of the last run of the lowest priority in `starts`.
    lowest_run: Duration,
}

impl Rule {
    pub(super) fn target(&self) -> Option<Duration> {
        self.target
    }

    /// Forgets any overload.
    pub(super) fn set_target(&mut self, target: Option<Duration>, now: Moment) {
        let turned_on = if self.is_on() { self.turned_on } else { now };
        *self = Rule { target, turned_on, ..Rule::default() };
    }

    pub(super) fn is_on(&self) -> bool {
        self.target.is_some()
    }

    pub(super) fn is_late(&self, since: Moment, now: Moment) -> bool {
        self.target.is_some_and(|target| now > since.max(self.turned_on) + target)
    }

    /// Merges the time for which a task has been late into the current period. The task began to
    /// wait at `since`.
    pub(super) fn look(&mut self, since: Moment, now: Moment, is_oldest: bool) {
        let Some(target) = self.target else { return };
        let late_from = since.max(self.turned_on) + target;
        if now <= late_from {
            if is_oldest && self.late_period.is_some_and(|(_, end)| now > end) {
                self.late_period = None;
            }
            return;
        }
        self.late_period = Some(match self.late_period {
            Some((start, end)) if late_from <= end => (start.min(late_from), end.max(now)),
            Some(_) if !is_oldest => return,
            _ => (late_from, now),
        });
    }

    pub(super) fn is_overloaded(&self) -> bool {
        self.late_period.is_some_and(|(start, end)| end >= start + self.patience())
    }

    fn patience(&self) -> Duration {
        self.target.unwrap_or_default().saturating_mul(PATIENCE)
    }

    /// How long after a start its priority counts as still being started.
    fn memory(&self) -> Duration {
        self.patience().saturating_add(self.lowest_run)
    }

    pub(super) fn on_start(&mut self, priority: i32, now: Moment) {
        while self.starts.back().is_some_and(|(other, _)| *other >= priority) {
            self.starts.pop_back();
        }
        while self.starts.front().is_some_and(|(_, at)| *at + self.memory() < now) {
            self.starts.pop_front();
        }
        self.starts.push_back((priority, now));
    }

    pub(super) fn on_end(&mut self, priority: i32, began: Moment, now: Moment) {
        if self.starts.front().is_some_and(|(lowest, _)| priority <= *lowest) {
            self.lowest_run = now.since(began);
        }
    }

    /// When a task that began to wait at `since` will be shed, if tasks continue to be late.
    pub(super) fn time_to_shed(&self, since: Moment, priority: i32) -> Moment {
        let (Some(target), Some((start, _))) = (self.target, self.late_period) else {
            return Moment::NEVER;
        };
        let too_old = since.max(self.turned_on) + target + target + Duration::from_nanos(1);
        too_old.max(start + self.patience()).max(self.spared_until(priority))
    }

    /// Until when a task of this priority is not shed, because a lower priority has started
    /// recently.
    pub(super) fn spared_until(&self, priority: i32) -> Moment {
        let lower = self.starts.partition_point(|(other, _)| *other < priority).checked_sub(1);
        lower.map_or(Moment(0), |last| self.starts[last].1 + self.memory())
    }

    /// When the timer must look next, if no task is to be shed before `first`.
    pub(super) fn next_look(&self, first: Moment, now: Moment) -> Moment {
        let within_a_target = now + self.target.unwrap_or_default();
        first.min(within_a_target).max(now + SHORTEST_PERIOD)
    }

    /// Shedding removes the late tasks, which does not show that the overload is over. So this
    /// extends the late period by twice the target.
    pub(super) fn on_shed(&mut self, now: Moment) {
        if let (Some(target), Some((_, end))) = (self.target, &mut self.late_period) {
            *end = now + target + target;
        }
    }

    /// A worker has found no task waiting, which does end an overload.
    pub(super) fn end_overload(&mut self) {
        self.late_period = None;
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    fn with_target_of_10() -> Rule {
        Rule { target: Some(Duration::from_nanos(10)), ..Rule::default() }
    }

    fn must_shed(shedder: &mut Rule, since: u64, now: u64, is_oldest: bool) -> bool {
        shedder.look(Moment(since), Moment(now), is_oldest);
        Moment(now) >= shedder.time_to_shed(Moment(since), 0)
    }

    #[test]
    fn a_burst_may_wait_and_after_that_a_task_may_wait_two_targets() {
        let mut shedder = with_target_of_10();
        assert!(!must_shed(&mut shedder, 0, 209, true) && !shedder.is_overloaded());
        assert!(must_shed(&mut shedder, 0, 210, true) && shedder.is_overloaded());
        assert!(!must_shed(&mut shedder, 195, 215, false));
        assert!(must_shed(&mut shedder, 195, 216, false));
        shedder.end_overload();
        assert!(!must_shed(&mut shedder, 195, 217, true) && !shedder.is_overloaded());
    }

    #[test]
    fn only_the_oldest_task_can_show_a_gap_and_shedding_makes_none() {
        let mut shedder = with_target_of_10();
        shedder.look(Moment(0), Moment(100), true);
        shedder.look(Moment(150), Moment(170), false);
        assert_eq!(shedder.time_to_shed(Moment(0), 0), Moment(210));
        shedder.look(Moment(150), Moment(170), true);
        assert_eq!(shedder.time_to_shed(Moment(0), 0), Moment(360));
        shedder.on_shed(Moment(400));
        assert!(must_shed(&mut shedder, 405, 426, true));
        shedder.look(Moment(430), Moment(430), true);
        assert!(!shedder.is_overloaded());
    }

    #[test]
    fn a_task_is_spared_for_a_burst_and_a_run_after_the_last_start_of_a_lower_priority() {
        let mut shedder = with_target_of_10();
        shedder.look(Moment(0), Moment(1_000), true);
        for (priority, at) in [(-1, 900), (1, 950), (0, 990), (5, 995)] {
            shedder.on_start(priority, Moment(at));
        }
        shedder.on_end(-1, Moment(900), Moment(960));
        let times = [-1, 0, 1, 6].map(|priority| shedder.time_to_shed(Moment(0), priority).0);
        assert_eq!(times, [210, 1_160, 1_250, 1_255]);
    }
}
