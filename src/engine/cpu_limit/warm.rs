//! Keeping heavy tasks on the same few threads.
//!
//! An allocator keeps memory for each thread, so a task that fills large buffers is slower on a new
//! thread, and leaves that memory behind there. So the workers that last ran heavy tasks are
//! *warm*. A heavy task is handed to a warm worker if one is available, and other tasks wake a warm
//! worker only if no other is idle.

use std::collections::VecDeque;

use super::CpuLimit;
use super::history::Nature;
use crate::engine::machine::Core;
use crate::engine::shedding::Shedding;
use crate::engine::workers::WorkerState;
use crate::task::{Kind, WorkerId};

/// The warm workers, starting with the one that ran a heavy task last.
#[derive(Default)]
pub(super) struct Warm(VecDeque<WorkerId>);

impl Warm {
    /// No more workers stay warm than a flood of heavy tasks can use at once.
    pub(super) fn on_heavy_run(&mut self, worker: WorkerId, limit: usize) {
        self.forget(worker);
        self.0.push_front(worker);
        self.0.truncate(limit + 1);
    }

    fn forget(&mut self, worker: WorkerId) {
        self.0.retain(|other| *other != worker);
    }
}

impl CpuLimit {
    /// The worker to hand this kind's first task to, if any.
    pub(super) fn warm_worker_for(
        &self,
        kind: Kind,
        core: &Core,
        shedding: &Shedding,
    ) -> Option<WorkerId> {
        if self.rule.as_ref()?.history(kind).nature() != Nature::Heavy {
            return None;
        }
        // The task overtakes the runnable ones, so each of those must still have a worker.
        if self.ran_out_of_threads || !core.has_spare_worker() {
            return None;
        }
        // A task that has a worker is never shed, so one that may have to be goes the usual way.
        if shedding.is_late(core.backlog.class(kind)?.first(), core.now) {
            return None;
        }
        let mut idle = None;
        for &worker in &self.warm.0 {
            match core.workers.state(worker) {
                // It is about to take a task from the backlog itself.
                WorkerState::Returning if self.asking == Some(worker) => return None,
                // One that is awake comes first. Any other that is free may be in user code.
                WorkerState::Searching => return Some(worker),
                WorkerState::Idle => idle = idle.or(Some(worker)),
                _ => {}
            }
        }
        idle
    }

    /// This worker is asking for a task.
    pub(crate) fn on_ask(&mut self, worker: WorkerId) {
        if self.is_on() {
            self.asking = Some(worker);
        }
    }

    pub(crate) fn is_warm(&self, worker: WorkerId) -> bool {
        self.warm.0.contains(&worker)
    }

    /// The worker has exited, and its id may go to another.
    pub(crate) fn forget_worker(&mut self, worker: WorkerId) {
        self.warm.forget(worker);
        self.sampler.forget(worker);
    }
}
