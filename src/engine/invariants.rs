//! What is true after every transition. This crate's own tests check it each time.
//!
//! 1. A task's `Place` names the one part of the machine that has it.
//! 2. If a task is runnable, the pool has at least one thread.
//! 3. If a task is runnable and a worker is idle, a worker has been woken (see `workers::wake`).
//! 4. If any caller is waiting for capacity, the pool is full (see `queue::capacity`). If they all
//!    have tasks that need weight, it is enough that the queue is full.
//! 5. No transition drops the last reference to a task, a waker or a hook, whose destructors are
//!    user code. This is checked where a task is dropped (see `sys::checks`).
//! 6. If a thread could be had, every task that the CPU limit would let start is runnable. The
//!    exception is a start that is kept for a worker on its way back (see `CpuLimit::keep_start`).
//! 7. The CPU limit counts exactly the runnable tasks, the busy workers' tasks, and the permits
//!    that have just passed a full queue.
//! 8. The weight that is counted is that of the running tasks, and is within the limit. The weight
//!    that is claimed is that of the released tasks.

use super::machine::Machine;
use super::queue::Backlog;
use super::workers::WorkerState;
use crate::task::{Place, TaskRef};

/// Places are checked only in a pool with at most this many tasks and workers, since checking a
/// large one after every transition would take quadratic time.
const SMALL: usize = 64;

impl Machine {
    pub(super) fn check_invariants(&self) {
        let core = &self.core;
        let waiting = self.unstarted() + self.waiters.len() + self.lanes.overflow();
        if waiting + core.counters.scheduled + core.workers.unexited() <= SMALL {
            self.check_places();
            self.check_weights();
        }
        if core.backlog.runnable() > 0 {
            assert!(core.workers.threads() > 0, "invariant 2");
            if core.workers.has_idle() && core.free() > 0 {
                assert!(core.workers.searching() > 0, "invariant 3");
            }
        }
        let held = self.waiters.tasks().held();
        assert!(self.waiters.len() == held || core.is_full(), "invariant 4");
        assert!(held == 0 || !core.has_room_in_queue(), "invariant 4");
        self.cpu_limit.check_invariants(core);
    }

    fn check_places(&self) {
        check_backlog(&self.core.backlog, Place::Queued);
        check_backlog(self.waiters.tasks(), Place::Waiting);
        for (worker, state) in self.core.workers.states() {
            match state {
                WorkerState::Assigned(entry) => check(&entry.task, Place::Assigned(worker)),
                WorkerState::Running(run) => check(&run.task, Place::Running(worker)),
                _ => {}
            }
        }
        for run in self.core.workers.inline_runs() {
            check(&run.task, Place::Inline);
        }
        assert_eq!(self.timer.scheduled().len(), self.core.counters.scheduled, "invariant 1");
        let in_lanes = self.lanes.tasks().filter(|t| matches!(t.header.place(), Place::InLane(_)));
        assert_eq!(in_lanes.count(), self.lanes.accepted() + self.lanes.overflow(), "invariant 1");
    }
}

fn check(task: &TaskRef, place: Place) {
    assert_eq!(task.header.place(), place, "invariant 1");
}

fn check_backlog(backlog: &Backlog, place: fn(u64) -> Place) {
    assert_eq!(backlog.entries().count(), backlog.len(), "invariant 1");
    for entry in backlog.entries() {
        let header = &entry.task.header;
        let (Place::Queued(position) | Place::Waiting(position)) = header.place() else {
            panic!("invariant 1: a listed task is {:?}", header.place());
        };
        check(&entry.task, place(position));
        assert_eq!(backlog.get(header, position).task.header.id, header.id, "invariant 1");
    }
}
