//! Reporting runs that take too long, for `on_stuck_task`.
//!
//! **While a run is in progress, the timer will look at the run by the time that it becomes
//! stuck.** Starting a run only ensures that a check is set. The check finds the oldest run and
//! sets the next check.

use std::time::Duration;

use super::effects::{Effect, Effects};
use super::machine::{Core, Machine};
use super::timer::{Check, Timer};
use super::workers::Run;
use crate::TaskInfo;

/// However low the threshold, the timer rests this long between checks.
const SHORTEST_PERIOD: Duration = Duration::from_micros(250);

pub(super) struct StuckWatch {
    /// `None` if the pool does not watch.
    after: Option<Duration>,
    /// The runs in progress that have been reported.
    count: usize,
}

impl StuckWatch {
    pub(super) fn new(after: Option<Duration>) -> StuckWatch {
        StuckWatch { after, count: 0 }
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn on_start(&self, run: &Run, timer: &mut Timer, fx: &mut Effects) {
        if let Some(after) = self.after {
            timer.check_by(Check::Stuck, run.began, run.began + after, fx);
        }
    }

    pub(super) fn on_end(&mut self, run: &Run) {
        if run.is_stuck {
            self.count -= 1;
        }
    }

    /// The timer's check. Returns one stuck run at most, so that a slow hook holds up no other.
    fn check(&mut self, core: &mut Core, timer: &mut Timer, fx: &mut Effects) -> Option<TaskInfo> {
        let after = self.after?;
        let now = core.now;
        let is_unreported = |run: &&Run| !run.is_stuck && run.task.header.ending().is_none();
        let oldest =
            core.workers.runs().filter(is_unreported).min_by_key(|run| run.busy_since())?;

        let stuck_at = oldest.busy_since().min(now) + after;
        timer.check_by(Check::Stuck, now, stuck_at.max(now + SHORTEST_PERIOD), fx);
        if oldest.busy_since() + after > now {
            return None;
        }
        let info = core.describe(oldest);
        let task = oldest.task.clone();
        core.workers.run_of(&task.header)?.is_stuck = true;
        self.count += 1;
        Some(info)
    }
}

impl Machine {
    /// Called by the timer.
    pub(super) fn report_stuck_run(&mut self, fx: &mut Effects) {
        if let Some(task) = self.stuck.check(&mut self.core, &mut self.timer, fx) {
            self.lifecycle.block_termination();
            fx.push(Effect::ReportStuck(Box::new(task)));
        }
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;
    use crate::engine::testing::*;

    #[test]
    fn a_run_counts_as_stuck_from_its_threshold_to_its_end() {
        let mut bench = Bench::new(1);
        bench.m.stuck = StuckWatch::new(Some(Duration::from_millis(10)));
        NOW.set(5);
        let task = bench.submit(None);
        bench.next(0);
        bench.tick(10 * MS + 4);
        assert_eq!(bench.m.stuck.count(), 0);
        bench.tick(11 * MS);
        assert_eq!(bench.m.stuck.count(), 1);
        task.run(&mut ());
        bench.next(0);
        assert_eq!(bench.m.stuck.count(), 0);
    }
}
