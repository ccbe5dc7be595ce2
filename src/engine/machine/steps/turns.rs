//! When a stream gives its thread to other work.

use super::Machine;
use crate::engine::machine::stores::WorkerState;
use crate::task::{Header, Place};

impl Machine {
    /// Whether the running task, a stream's turn, should make way. One that has been reported as
    /// stuck does, so that it counts as such no longer.
    pub(crate) fn should_end_turn(&self, task: &Header) -> bool {
        let Place::Running(slot) = task.place() else { return true };
        matches!(self.workers.state(slot), WorkerState::Running(run) if run.is_stuck)
            || self.queue.len() > self.available()
            || !self.parked.is_empty()
            || !self.line.is_empty()
    }
}
