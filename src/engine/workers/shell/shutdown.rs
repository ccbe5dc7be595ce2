//! Shutting down, and the last steps to `Terminated`.

use std::sync::atomic::Ordering::Relaxed;

use crate::engine::Engine;
use crate::engine::machine::Machine;
use crate::engine::queue::Backlog;
use crate::sys::clock::Moment;
use crate::sys::contain::{dispose, log};
use crate::sys::notify::until;
use crate::sys::sync::thread;
use crate::task::{Place, Task};
use crate::{ShutdownReport, State};

impl Engine {
    pub(crate) fn state(&self) -> State {
        self.machine.lock().lifecycle.state()
    }

    /// Whether the pool has shut down. This takes no lock, so it can miss a call in progress.
    pub(crate) fn has_shut_down(&self) -> bool {
        self.has_shut_down.load(Relaxed)
    }

    pub(crate) fn shutdown(&self) {
        self.note_callers_runtime();
        let before = self.decide(Machine::shutdown);
        self.announce_shutdown(before, State::Shutdown);
    }

    pub(crate) fn shutdown_now(&self) -> Vec<Task> {
        self.note_callers_runtime();
        let mut unrun = Vec::new();
        let before = self.decide(|m, fx| m.shutdown_now(&mut unrun, fx));
        self.announce_shutdown(before, State::Stop);
        unrun.into_iter().map(Task::new).collect()
    }

    pub(crate) fn begin_drain(&self, ends: Moment) {
        self.note_callers_runtime();
        let before = self.decide(|m, fx| m.begin_drain(ends, fx));
        self.announce_shutdown(before, State::Shutdown);
    }

    pub(crate) fn stop_after_drain(&self) {
        let before = self.decide(Machine::stop_after_drain);
        self.announce_shutdown(before, State::Stop);
    }

    pub(crate) fn drain_report(&self) -> ShutdownReport {
        self.machine.lock().drain_report()
    }

    pub(crate) fn end_drain(&self) {
        self.decide(Machine::end_drain);
    }

    pub(crate) async fn terminated(&self) {
        until(&self.terminated, || self.state() == State::Terminated).await;
    }

    /// Logs the change of state and calls `on_shutdown`. Only then does it let the pool terminate,
    /// so `on_shutdown` always precedes `on_terminated`.
    pub(in crate::engine) fn announce_shutdown(&self, before: State, after: State) {
        self.has_shut_down.store(true, Relaxed);
        if before < after {
            self.log_state(after);
        }
        if let (State::Running, Some(hook)) = (before, &self.hooks.on_shutdown) {
            hook.call("the on_shutdown hook");
        }
        self.decide(|m, _| m.lifecycle.unblock_termination(1));
    }

    /// Starts the reaper, a short-lived thread that joins exited workers. Only a join proves that a
    /// thread's locals have been destroyed, but a worker cannot join itself and an async caller
    /// must not block.
    pub(in crate::engine) fn start_reaper(&self) {
        if !self.spawn_helper("reaper", Engine::reap) {
            // The OS refused the thread, so join here. The pool may then terminate before this
            // thread has exited.
            self.reap();
        }
    }

    fn reap(&self) {
        while let Some(exited) = self.decide(|m, _| m.lifecycle.next_to_join()) {
            if exited.thread().id() != thread::current().id() {
                // A factory's own code may have panicked after the worker returned.
                exited.join().unwrap_or_else(dispose);
            }
        }
    }

    pub(in crate::engine) fn terminate(&self) {
        let mut machine = self.machine.lock();
        machine.lifecycle.advance_to(State::Tidying);
        // A handle may keep the pool alive for long after this, so free the backlog's memory now.
        machine.core.backlog = Backlog::new(Place::Queued);
        drop(machine);
        self.log_state(State::Tidying);
        if let Some(auto) = &self.auto_limit {
            auto.remove_pool(&self.me);
        }
        if let Some(hook) = &self.hooks.on_terminated {
            hook.call("the on_terminated hook");
        }
        // Logged first, so that a caller who sees `Terminated` finds the log event too.
        self.log_state(State::Terminated);
        self.decide(|m, _| m.lifecycle.advance_to(State::Terminated));
        self.terminated.notify_waiters();
    }

    fn log_state(&self, state: State) {
        log!(debug, pool = self.shared.name, ?state, "state changed");
    }
}
