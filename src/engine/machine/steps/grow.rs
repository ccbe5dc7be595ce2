//! Starting worker threads, handling failed spawns, and recording exits.
//!
//! A worker counts as a thread from the moment that it is decided on, so that submitters racing a
//! slow factory never pass max. Its thread is then spawned outside the lock.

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
    /// There is no thread. If there was a first task, the pool has kept it.
    Failed,
    /// There is no thread, and the first task is its submitter's again.
    Refused,
}

impl Machine {
    pub(super) fn add_worker(&mut self, first: Option<Entry>, purpose: Purpose) -> Launch {
        self.termination.hold();
        self.undecided += 1;
        self.workers.add(first, purpose, self.stamp())
    }

    pub(crate) fn prestart(&mut self) -> Option<Launch> {
        (self.state == State::Running && self.workers.threads() < self.config.core_threads)
            .then(|| self.add_worker(None, Purpose::Prestart))
    }

    /// Starts the threads that the growth rule allows for tasks that are already queued.
    pub(super) fn spawn_for_queue(&mut self, fx: &mut Effects) {
        while self.wants_thread_for_queue() {
            fx.push(Effect::Start(self.add_worker(None, Purpose::Queue)));
        }
    }

    /// A free worker that is in user code may stall, so its share of the queue counts as backlog.
    fn wants_thread_for_queue(&self) -> bool {
        let backlog = self.queue.len().saturating_sub(self.available());
        backlog > 0
            && self.new_threads_now() > 0
            && (self.config.growth == Growth::Eager
                || self.is_below_core()
                || backlog > self.capacity())
    }

    #[inline]
    pub(super) fn is_below_core(&self) -> bool {
        self.workers.staying() < self.config.core_threads.max(1)
    }

    /// Called by whoever ran the factory, with `None` if that failed, and otherwise with the
    /// thread's handle if the pool must join it.
    pub(crate) fn launched(
        &mut self,
        launch: Launch,
        thread: Option<Option<JoinHandle<()>>>,
        fx: &mut Effects,
    ) -> Launched {
        self.termination.release(1);
        self.undecided -= 1;
        let (has_thread, handle) = (thread.is_some(), thread.flatten());
        let outcome = match self.workers.spawn(launch) {
            // The thread has come and gone already.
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

    /// Called by the new thread itself. False if its spawn has been counted as failed.
    pub(crate) fn arrive(&mut self, launch: Launch, thread: Thread, fx: &mut Effects) -> bool {
        let is_expected =
            self.workers.spawn(launch).map(|spawn| spawn.thread = Some(thread)).is_some();
        if is_expected {
            self.confirm(launch.slot);
            let is_first = self.workers.threads() == self.workers.starting();
            if let Some(rule) = &mut self.borrowing {
                rule.on_arrival();
                if is_first {
                    rule.on_first_thread((self.clock)());
                }
            }
            // Spawning works, so start the threads that earlier failures left the backlog without.
            self.spawn_for_queue(fx);
        }
        is_expected
    }

    /// The `WorkerThread` was dropped unrun. True if that is news, which the caller logs.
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

    /// Counters never fall, so a thread and its first task are counted only once it exists.
    fn confirm(&mut self, slot: usize) {
        if !self.workers.confirm(slot) {
            return;
        }
        self.counters.largest_threads = self.counters.largest_threads.max(self.workers.confirmed());
        self.counters.accepted +=
            u64::from(matches!(self.workers.state(slot), WorkerState::Starting(Some(_))));
    }

    pub(super) fn first_tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.workers.states().filter_map(|state| match state {
            WorkerState::Starting(first) => first.as_ref().map(|entry| &entry.task),
            _ => None,
        })
    }

    /// Takes its first task from a starting worker.
    pub(super) fn take_first(&mut self, slot: usize) -> Option<TaskRef> {
        let WorkerState::Starting(first) = self.workers.assign(slot, WorkerState::Starting(None))
        else {
            unreachable!("only a starting worker has a first task")
        };
        self.counters.accepted += u64::from(!self.workers.spawn_in(slot).confirmed);
        first.map(|entry| entry.task)
    }

    #[cold]
    fn fail(&mut self, slot: usize, fx: &mut Effects) -> Launched {
        self.counters.spawn_failures += 1;
        let state = self.workers.assign(slot, WorkerState::Gone);
        let spawn = self.workers.vacate(slot);
        let mut outcome = Launched::Failed;
        if let WorkerState::Starting(Some(Entry { task, since })) = state {
            // A stream's turn can have the room of the turn before it.
            let has_room = self.queue_room() > 0 || task.header.is_continuation();
            if self.workers.threads() > 0 && self.state < State::Stop && has_room {
                self.counters.accepted += u64::from(!spawn.confirmed);
                self.leave_limit(&task.header);
                self.enqueue_late(Entry { task, since }, fx);
            } else if spawn.confirmed || spawn.purpose == Purpose::Waiter {
                self.end(task, NO_THREAD, fx);
            } else {
                self.counters.rejected += 1;
                self.let_go(&task.header, fx);
                task.header.set_place(Place::Ended);
                outcome = Launched::Refused;
            }
        }
        // Queued tasks counted on this thread, and must not be left with none (invariant 2). Try
        // one more spawn for them, and refuse them if that fails too.
        if self.workers.threads() == 0 {
            if spawn.purpose == Purpose::Queue {
                while let Some(entry) = self.queue.pop() {
                    self.end(entry.task, NO_THREAD, fx);
                }
            }
            self.spawn_for_queue(fx);
        }
        outcome
    }

    /// Queues a task whose handle is out already, and may be in a worker's `blocking_join`.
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

    /// Lets a worker's thread end, or returns false if it must ask again.
    ///
    /// A borrowed thread stays while a launch is undecided. The lender may refuse that, and only a
    /// thread of its own then keeps it waiting for the pool.
    pub(crate) fn exit(&mut self, slot: usize, fx: &mut Effects) -> bool {
        match &mut self.borrowing {
            Some(_) if self.undecided > 0 => return false,
            Some(rule) => rule.on_exit(),
            None => {}
        }
        self.free_slot(slot, fx);
        true
    }

    pub(super) fn free_slot(&mut self, slot: usize, fx: &mut Effects) {
        let spawn = self.workers.vacate(slot);
        self.termination.keep_for_join(spawn.handle, fx);
        self.rebalance(fx);
    }
}
