//! What the machine learns of a worker's thread: that it has started, failed to start, or exited.
//!
//! A worker counts as a thread as soon as the machine decides to start it, so that submitters who
//! race with a slow factory never exceed `max_threads`. The thread is then spawned outside the
//! lock. The *starter*, which is the thread that spawns it, and the new thread both report to the
//! machine, in either order.

use std::sync::Arc;
use std::thread::Thread;

use super::WorkerState;
use crate::engine::effects::Effects;
use crate::engine::machine::Machine;
use crate::engine::queue::Entry;
use crate::error::Unrun;
use crate::sys::sync::thread::JoinHandle;
use crate::task::{Place, WorkerId};
use crate::{RejectReason, State};

const NO_THREAD: Unrun = Unrun::Rejected(RejectReason::SpawnFailed);

/// A worker whose thread is to be spawned. Ids are reused, and serial numbers are not.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Launch {
    pub(crate) worker: WorkerId,
    pub(super) serial: u64,
}

/// What became of a launch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Launched {
    Started,
    /// The spawn failed. If the worker had a first task, the pool has queued or ended that task.
    Failed,
    /// The spawn failed, and the first task goes back to its submitter.
    Refused,
}

/// Why a worker was started, which says what happens to its task if the spawn fails.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// For a task whose submitter learns how the spawn went.
    Newcomer,
    /// For a task that has waited for capacity.
    Waiter,
    /// For the backlog, with no particular first task.
    Backlog,
    Prestart,
}

/// What is known of one worker's thread.
pub(super) struct Spawn {
    pub(super) serial: u64,
    pub(super) purpose: Purpose,
    /// The thread is known to exist, so it and its first task have been counted in the stats.
    pub(super) is_confirmed: bool,
    pub(super) thread: Option<Thread>,
    has_starter_reported: bool,
    /// The `WorkerThread` was dropped without running, before the starter reported.
    is_abandoned: bool,
    handle: Option<JoinHandle<()>>,
}

impl Spawn {
    pub(super) fn new(serial: u64, purpose: Purpose) -> Spawn {
        Spawn {
            serial,
            purpose,
            is_confirmed: false,
            thread: None,
            has_starter_reported: false,
            is_abandoned: false,
            handle: None,
        }
    }
}

impl Machine {
    pub(crate) fn prestart(&mut self) -> Option<Launch> {
        let is_wanted = self.core.workers.threads() < self.core.config.core_threads;
        (self.lifecycle.is_running() && is_wanted)
            .then(|| self.core.workers.add(None, Purpose::Prestart))
    }

    /// The starter's report. `handle` is `None` if the spawn gave an error.
    pub(crate) fn on_spawn_result(
        &mut self,
        launch: Launch,
        handle: Option<JoinHandle<()>>,
        fx: &mut Effects,
    ) -> Launched {
        self.core.workers.starters -= 1;
        let Some(spawn) = self.core.workers.spawn_of(launch) else {
            // The thread has already run and exited.
            self.lifecycle.keep_for_join(handle, fx);
            return Launched::Started;
        };
        // A factory may give an error although its thread is running the worker.
        let exists = spawn.is_confirmed || (handle.is_some() && !spawn.is_abandoned);
        if !exists {
            return self.on_failed_spawn(launch.worker, fx);
        }
        spawn.has_starter_reported = true;
        spawn.handle = handle;
        self.confirm(launch.worker);
        Launched::Started
    }

    /// The new thread's report. Returns false if the spawn has been counted as failed.
    pub(crate) fn on_thread_start(
        &mut self,
        launch: Launch,
        thread: Thread,
        fx: &mut Effects,
    ) -> bool {
        let Some(spawn) = self.core.workers.spawn_of(launch) else { return false };
        spawn.thread = Some(thread);
        self.confirm(launch.worker);
        // Spawning works, so start the threads that earlier failures left the backlog without.
        self.core.start_threads_for_backlog(fx);
        true
    }

    /// A `WorkerThread` was dropped without running. Returns true if this call counted the failure,
    /// which the caller then logs.
    pub(crate) fn on_worker_dropped(&mut self, launch: Launch, fx: &mut Effects) -> bool {
        let Some(spawn) = self.core.workers.spawn_of(launch) else { return false };
        if !spawn.has_starter_reported {
            spawn.is_abandoned = true;
            return false;
        }
        self.on_failed_spawn(launch.worker, fx);
        true
    }

    /// A retired worker's thread is about to end.
    pub(crate) fn on_thread_exit(&mut self, worker: WorkerId, fx: &mut Effects) {
        let spawn = self.core.workers.remove(worker);
        self.cpu_limit.forget_worker(worker);
        self.lifecycle.keep_for_join(spawn.handle, fx);
    }

    /// Counts a thread and its first task in the stats. Counters never fall, so this waits until
    /// the thread is known to exist.
    fn confirm(&mut self, worker: WorkerId) {
        let core = &mut self.core;
        if !core.workers.confirm(worker) {
            return;
        }
        core.counters.largest_threads = core.counters.largest_threads.max(core.workers.confirmed());
        if let WorkerState::Assigned(first) = core.workers.state(worker) {
            let task = Arc::clone(&first.task);
            core.accept(&task);
        }
    }

    fn on_failed_spawn(&mut self, worker: WorkerId, fx: &mut Effects) -> Launched {
        self.core.counters.spawn_failures += 1;
        let state = self.core.workers.set_state(worker, WorkerState::Retired);
        let spawn = self.core.workers.remove(worker);
        let outcome = match state {
            WorkerState::Assigned(first) => self.rehome_first_task(first, &spawn, fx),
            _ => Launched::Failed,
        };
        // The backlog must not be left with no thread (invariant 2). Try one more spawn for it, and
        // refuse its tasks if that spawn fails too.
        if self.core.workers.threads() == 0 {
            if spawn.purpose == Purpose::Backlog && !self.is_paused() {
                while let Some(entry) = self.core.backlog.pop_first() {
                    self.end_unrun(entry.task, NO_THREAD, fx);
                }
            }
            self.core.start_threads_for_backlog(fx);
        }
        outcome
    }

    /// Queues the first task of a worker that failed to start, or else refuses it.
    fn rehome_first_task(&mut self, first: Entry, spawn: &Spawn, fx: &mut Effects) -> Launched {
        let header = &first.task.header;
        // A continuation, such as a stream's next turn, uses the capacity of the turn before it.
        let fits = self.core.room_without_growth() > 0 || header.is_continuation();
        let would_run = self.core.workers.threads() > 0 && self.lifecycle.state() < State::Stop;
        if fits && would_run {
            self.cpu_limit.on_withdrawal(header, &mut self.core);
            self.enqueue_and_wake_joiner(first, fx);
            return Launched::Failed;
        }
        // Only a submitter that is still waiting for the answer can be given its closure back.
        if spawn.is_confirmed || spawn.purpose == Purpose::Waiter {
            self.end_unrun(first.task, NO_THREAD, fx);
            return Launched::Failed;
        }
        self.core.counters.rejected += 1;
        self.let_go(header, fx);
        header.set_place(Place::Ended);
        Launched::Refused
    }
}
