//! Noticing runs that take too long.
//!
//! **While a run is in progress, the timer will look at it by the time that it becomes stuck.**
//! Starting a run only makes sure that a check is due; the check finds the runs and sets the next.

use std::time::Duration;

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::Check;
use crate::sys::clock::Moment;

/// A check that finds every run reported already is repeated no sooner than this.
const SHORTEST_PERIOD: Duration = Duration::from_millis(1);

impl Machine {
    /// For a run that began at `started`.
    #[inline]
    pub(super) fn watch_for_stuck(&mut self, started: Moment, fx: &mut Effects) {
        if let Some(after) = self.fixed.stuck_after {
            self.timer.check_by(Check::Stuck, started, started + after, fx);
        }
    }

    /// Reports one stuck run, so that a slow hook holds up no other report.
    pub(super) fn check_for_stuck(&mut self, now: Moment, fx: &mut Effects) {
        let Some(after) = self.fixed.stuck_after else { return };
        let is_running = self.workers.running() > 0;
        let runs = self.workers.runs_mut().chain(&mut self.inline);
        let unreported = runs.filter(|run| !run.is_stuck && run.task.header.is_pending());
        let next = match unreported.min_by_key(|run| run.started) {
            Some(run) if run.started + after > now => run.started + after,
            Some(run) => {
                run.is_stuck = true;
                self.counters.stuck += 1;
                self.termination.holds += 1;
                fx.push(Effect::ReportStuck(Box::new(run.info(now))));
                now
            }
            // A quick step may follow any of these with a new run, and sets no check.
            None if is_running => now + after.max(SHORTEST_PERIOD),
            None => return,
        };
        self.timer.check_by(Check::Stuck, now, next, fx);
    }
}
