//! When a stream gives its thread to other work. A stream runs as a sequence of tasks, its *turns*.

use super::Machine;
use crate::engine::machine::stores::WorkerState;
use crate::task::{Header, Place};

impl Machine {
    /// Whether the running task, a stream's turn, should end because other work is waiting. A turn
    /// that has been reported as stuck also ends, so that it stops counting as stuck.
    pub(crate) fn should_end_turn(&self, task: &Header) -> bool {
        let Place::Running(slot) = task.place() else { return true };
        matches!(self.workers.state(slot), WorkerState::Running(run) if run.is_stuck)
            || self.backlog.len() > self.backlog.runnable().min(self.available())
            || !self.waiters.is_empty()
    }
}
