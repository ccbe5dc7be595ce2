//! When a stream gives its thread to other work.

use super::Machine;
use crate::task::{Header, Place};

impl Machine {
    /// Whether the running task, a stream's turn, should make way. If not, its run begins afresh.
    pub(crate) fn should_end_turn(&mut self, task: &Header) -> bool {
        let run = match task.place() {
            Place::Running(slot) => self.workers.run_mut(slot),
            _ => None,
        };
        let Some(run) = run.filter(|run| !run.is_stuck) else { return true };
        run.started = (self.clock)();
        self.queue.len() > self.available() || !self.parked.is_empty() || !self.line.is_empty()
    }
}
