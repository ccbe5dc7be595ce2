//! Keeping heavy tasks on the same few threads.
//!
//! An allocator keeps memory for each thread, so a task that fills large buffers is slower on a new
//! thread, and leaves that memory behind there. So the workers that last ran heavy tasks are
//! *warm*. A heavy task is handed to a warm worker if one is idle, and other tasks wake a warm
//! worker only if no other is idle.

use super::{Effects, Machine};
use crate::engine::machine::stores::{Entry, WorkerState};
use crate::task::Place;

impl Machine {
    /// Makes the worker in `slot` the warmest. No more stay warm than the limit can use at once.
    pub(super) fn on_heavy_run(&mut self, slot: usize, limit: usize) {
        self.warm.retain(|other| *other != slot);
        self.warm.push_front(slot);
        self.warm.truncate(limit + 1);
    }

    /// The idle worker that a heavy task should be handed to, if any.
    pub(super) fn idle_warm_worker(&self) -> Option<usize> {
        // The task would overtake older tasks of other kinds, which must not be short of threads.
        if self.ran_out_of_threads || self.available() <= self.backlog.runnable() {
            return None;
        }
        let mut idle = None;
        for &slot in &self.warm {
            match self.workers.state(slot) {
                // This worker is awake and about to choose a task, so none need be woken.
                WorkerState::Returning => return None,
                WorkerState::Idle => idle = idle.or(Some(slot)),
                _ => {}
            }
        }
        idle
    }

    pub(super) fn hand_over(&mut self, slot: usize, entry: Entry, fx: &mut Effects) {
        entry.task.header.set_place(Place::Starting(slot));
        fx.raise(self.workers.leave_idle(slot));
        self.workers.assign(slot, WorkerState::Starting(Some(entry)));
    }
}
