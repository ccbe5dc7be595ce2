//! Checks the machine's numbered invariants, in this crate's own tests.

use super::Machine;
use crate::engine::machine::stores::{Backlog, Class, WorkerState};
use crate::task::{Place, TaskRef};

/// Places are checked only in a pool with at most this many tasks and workers, since checking a
/// large one after every transition would take quadratic time.
const SMALL: usize = 64;

impl Machine {
    /// Invariant 5 is checked where a task is dropped (see `sys::checks`).
    pub(super) fn check_invariants(&self) {
        let waiting = self.unstarted() + self.waiters.len() + self.lanes.overflow();
        if waiting + self.counters.scheduled + self.workers.slots() <= SMALL {
            self.check_places();
        }
        let runnable = self.backlog.runnable();
        assert!(runnable == 0 || self.workers.threads() > 0, "invariant 2");
        let needs_wake = runnable > 0 && self.workers.has_idle() && self.free() > 0;
        assert!(!needs_wake || self.workers.searching() > 0, "invariant 3");
        assert!(self.waiters.is_empty() || self.is_full(), "invariant 4");

        self.check_reservations();
    }

    fn check_places(&self) {
        let check = |task: &TaskRef, place: Place| {
            assert_eq!(task.header.place(), place, "invariant 1");
        };
        check_backlog(&self.backlog, Place::Queued);
        check_backlog(&self.waiters.tasks, Place::Waiting);
        for (slot, state) in self.workers.states().enumerate() {
            match state {
                WorkerState::Starting(Some(first)) => check(&first.task, Place::Starting(slot)),
                WorkerState::Running(run) => check(&run.task, Place::Running(slot)),
                _ => {}
            }
        }
        self.inline.iter().for_each(|(run, _)| check(&run.task, Place::Inline));
        assert_eq!(self.scheduled().len(), self.counters.scheduled, "invariant 1");
        let in_lanes = self.lanes.tasks().filter(|t| matches!(t.header.place(), Place::InLane(_)));
        assert_eq!(in_lanes.count(), self.lanes.held() + self.lanes.overflow(), "invariant 1");
    }
}

fn check_backlog(backlog: &Backlog, place: fn(u64) -> Place) {
    let entries = || backlog.classes().flat_map(Class::entries);
    assert_eq!(entries().count(), backlog.len(), "invariant 1");
    for header in entries().map(|entry| &entry.task.header) {
        let (Place::Queued(position) | Place::Waiting(position)) = header.place() else {
            panic!("invariant 1: a listed task is {:?}", header.place());
        };
        assert_eq!(header.place(), place(position), "invariant 1");
        assert_eq!(backlog.get(header, position).task.header.id, header.id, "invariant 1");
    }
}
