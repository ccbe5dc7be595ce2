//! Starting worker threads, handling failed spawns, and recording exits.
//!
//! A worker counts as a thread as soon as the machine decides to start it, so that submitters who
//! race with a slow factory never exceed `max_threads`. The thread is then spawned outside the
//! lock.

use std::thread::Thread;

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::{Entry, Launch, Purpose, WorkerState};
use crate::error::Unrun;
use crate::sys::sync::thread::JoinHandle;
use crate::task::{Place, TaskRef};
use crate::{Growth, RejectReason, State};

const NO_THREAD: Unrun = Unrun::Rejected(RejectReason::SpawnFailed);

/// What became of a launch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Launched {
    Started,
    /// The spawn failed. If the worker had a first task, the pool has queued or ended that task.
    Failed,
    /// The spawn failed, and the first task goes back to its submitter.
    Refused,
}

impl Machine {
    pub(super) fn add_worker(&mut self, first: Option<Entry>, purpose: Purpose) -> Launch {
        self.termination.hold();
        self.workers.add(first, purpose)
    }

    pub(crate) fn prestart(&mut self) -> Option<Launch> {
        (self.state == State::Running && self.workers.threads() < self.config.core_threads)
            .then(|| self.add_worker(None, Purpose::Prestart))
    }

    /// Starts the threads that the growth rule allows for the runnable tasks in the backlog.
    pub(super) fn spawn_for_queue(&mut self, fx: &mut Effects) {
        while self.wants_thread_for_queue() {
            fx.push(Effect::Start(self.add_worker(None, Purpose::Queue)));
        }
    }

    /// A free worker that is in user code may stall, so no task relies on it.
    fn wants_thread_for_queue(&self) -> bool {
        self.backlog.runnable() > self.available()
            && self.new_threads() > 0
            && (self.config.growth == Growth::Eager
                || self.is_below_core()
                || self.backlog.len() - self.available() > self.queue_capacity())
    }

    #[inline]
    pub(super) fn is_below_core(&self) -> bool {
        self.workers.staying() < self.config.core_threads.max(1)
    }

    /// Records the starter's report of a spawn. `handle` is `None` if the spawn failed.
    pub(crate) fn launched(
        &mut self,
        launch: Launch,
        handle: Option<JoinHandle<()>>,
        fx: &mut Effects,
    ) -> Launched {
        self.termination.release(1);
        let has_thread = handle.is_some();
        let outcome = match self.workers.spawn(launch) {
            // The thread has already run and exited.
            None => {
                self.termination.keep_for_join(handle, fx);
                Launched::Started
            }
            Some(spawn) if spawn.confirmed || (has_thread && !spawn.abandoned) => {
                spawn.pending = false;
                spawn.handle = handle;
                self.confirm(launch.slot);
                Launched::Started
            }
            Some(_) => self.fail(launch.slot, fx),
        };
        self.rebalance(fx);
        outcome
    }

    /// Called by the new thread itself. Returns false if the spawn has been counted as failed.
    pub(crate) fn arrive(&mut self, launch: Launch, thread: Thread, fx: &mut Effects) -> bool {
        let is_expected =
            self.workers.spawn(launch).map(|spawn| spawn.thread = Some(thread)).is_some();
        if is_expected {
            self.confirm(launch.slot);
            // Spawning works, so start the threads that earlier failures left the backlog without.
            self.dispatch(self.clock, fx);
            self.spawn_for_queue(fx);
            self.wake_for_queue(fx);
        }
        is_expected
    }

    /// Records that a `WorkerThread` was dropped without running. Returns true if this call counted
    /// the failure, which the caller then logs.
    pub(crate) fn abandon(&mut self, launch: Launch, fx: &mut Effects) -> bool {
        match self.workers.spawn(launch) {
            None => false,
            Some(spawn) if spawn.pending => {
                spawn.abandoned = true;
                false
            }
            Some(_) => {
                self.fail(launch.slot, fx);
                self.rebalance(fx);
                true
            }
        }
    }

    /// Counts a thread and its first task in the stats. Counters never fall, so this waits until
    /// the thread is known to exist.
    fn confirm(&mut self, slot: usize) {
        if !self.workers.confirm(slot) {
            return;
        }
        self.counters.largest_threads = self.counters.largest_threads.max(self.workers.confirmed());
        if let WorkerState::Starting(Some(first)) = self.workers.state(slot) {
            self.accept(&first.task.clone().header);
        }
    }

    pub(super) fn first_tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.workers.states().filter_map(|state| match state {
            WorkerState::Starting(first) => first.as_ref().map(|entry| &entry.task),
            _ => None,
        })
    }

    /// Takes the first task away from the starting worker in `slot`.
    pub(super) fn take_first(&mut self, slot: usize) -> Option<TaskRef> {
        let WorkerState::Starting(first) = self.workers.assign(slot, WorkerState::Starting(None))
        else {
            unreachable!("only a starting worker has a first task")
        };
        first.map(|entry| entry.task).inspect(|task| self.accept(&task.header))
    }

    #[cold]
    fn fail(&mut self, slot: usize, fx: &mut Effects) -> Launched {
        self.counters.spawn_failures += 1;
        let state = self.workers.assign(slot, WorkerState::Gone);
        let spawn = self.workers.vacate(slot);
        let mut outcome = Launched::Failed;
        if let WorkerState::Starting(Some(Entry { task, since, .. })) = state {
            // A continuation, such as a stream's next turn, uses the capacity of the turn before
            // it.
            let has_capacity = self.capacity_without_growth() > 0 || task.header.is_continuation();
            if self.workers.threads() > 0 && self.state < State::Stop && has_capacity {
                self.release_reservation(&task.header);
                self.enqueue_late(Entry::new(task, since), fx);
            } else if spawn.confirmed || spawn.purpose == Purpose::Waiter {
                self.end(task, NO_THREAD, fx);
            } else {
                self.counters.rejected += 1;
                self.let_go(&task.header, fx);
                task.header.set_place(Place::Ended);
                outcome = Launched::Refused;
            }
        }
        // The backlog relied on this thread, and must not be left with no thread (invariant 2). Try
        // one more spawn for the backlog, and refuse its tasks if that spawn fails too.
        if self.workers.threads() == 0 {
            if spawn.purpose == Purpose::Queue {
                while let Some(entry) = self.backlog.pop_first() {
                    self.end(entry.task, NO_THREAD, fx);
                }
            }
            self.spawn_for_queue(fx);
        }
        outcome
    }

    /// Adds a task to the backlog after its submission has returned. A worker may already be
    /// waiting for the task in `blocking_join`, and is woken.
    pub(super) fn enqueue_late(&mut self, entry: Entry, fx: &mut Effects) {
        self.wake_joiner(&entry.task, fx);
        self.enqueue(entry);
    }

    pub(super) fn dismiss_idle(&mut self, count: usize, fx: &mut Effects) {
        for _ in 0..count {
            let Some(signal) = self.workers.dismiss_oldest() else { break };
            fx.raise(signal);
        }
    }

    /// Records that a worker's thread is about to end.
    pub(crate) fn exit(&mut self, slot: usize, fx: &mut Effects) {
        self.warm.retain(|other| *other != slot);
        let spawn = self.workers.vacate(slot);
        self.termination.keep_for_join(spawn.handle, fx);
        self.rebalance(fx);
    }
}
