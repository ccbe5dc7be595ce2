//! Reporting runs that take too long.
//!
//! **While a run is in progress, the timer will look at the run by the time that it becomes
//! stuck.** Starting a run only ensures that a check is set. The check finds the oldest run and
//! sets the next check.

use std::time::Duration;

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::{Check, Run};
use crate::sys::clock::Moment;

/// However low the threshold, the timer rests this long between checks.
const SHORTEST_PERIOD: Duration = Duration::from_micros(250);

impl Machine {
    /// Reports one stuck run, so that a slow hook holds up no other report.
    pub(super) fn check_for_stuck(&mut self, now: Moment, fx: &mut Effects) {
        let runs = self.workers.runs_mut().chain(self.inline.iter_mut().map(|(run, _)| run));
        let unreported = runs.filter(|run| !run.is_stuck && run.task.header.is_pending());
        let Some(oldest) = unreported.min_by_key(|run| run.since()) else { return };
        let since = oldest.since();
        if self.stuck.look(since, now) {
            oldest.is_stuck = true;
            let run = Run { task: oldest.task.clone(), ..*oldest };
            self.termination.hold();
            fx.push(Effect::ReportStuck(Box::new(self.describe(&run, now))));
        }
        if let Some(deadline) = self.stuck.deadline(since.min(now)) {
            self.timer.check_by(Check::Stuck, now, deadline.max(now + SHORTEST_PERIOD), fx);
        }
    }
}
