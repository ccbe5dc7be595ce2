//! Reporting runs that take too long.
//!
//! **While a run is in progress, the timer will look at it by the time that it becomes stuck.**
//! Starting a run only makes sure that a check is due; the check finds the runs and sets the next.

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::Check;
use crate::sys::clock::Moment;

impl Machine {
    #[inline]
    pub(super) fn watch_for_stuck(&mut self, started: Moment, now: Moment, fx: &mut Effects) {
        if let Some(deadline) = self.stuck.deadline(started) {
            self.timer.check_by(Check::Stuck, now, deadline, fx);
        }
    }

    /// Reports one stuck run, so that a slow hook holds up no other report.
    pub(super) fn check_for_stuck(&mut self, now: Moment, fx: &mut Effects) {
        let runs = self.workers.runs_mut().chain(&mut self.inline);
        let unreported = runs.filter(|run| !run.is_stuck && run.task.header.is_pending());
        let Some(oldest) = unreported.min_by_key(|run| run.started) else { return };
        let started = oldest.started;
        if self.stuck.look(started, now) {
            oldest.is_stuck = true;
            self.termination.hold();
            fx.push(Effect::ReportStuck(Box::new(oldest.info(now))));
        }
        self.watch_for_stuck(started, now, fx);
    }
}
