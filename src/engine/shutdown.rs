//! Shutting down, and the last steps to `Terminated`.

use super::Engine;
use super::lender::Lender;
use super::machine::{Inbox, Machine};
use crate::State;
use crate::sys::contain::{dispose, log};
use crate::sys::sync::thread;
use crate::task::Task;

impl Engine {
    pub(crate) fn shutdown(&self) {
        let before = self.decide(Machine::shutdown);
        self.announce(before, State::Shutdown);
    }

    pub(crate) fn shutdown_now(&self) -> Vec<Task> {
        let (before, unrun) = self.decide(Machine::shutdown_now);
        self.announce(before, State::Stop);
        unrun.into_iter().map(Task::new).collect()
    }

    /// Logs the change of state and calls `on_shutdown`. Only then does it release the shutdown's
    /// hold on termination, so `on_shutdown` always precedes `on_terminated`.
    fn announce(&self, before: State, after: State) {
        if before < after {
            self.log_state(after);
        }
        if let (State::Running, Some(hook)) = (before, &self.hooks.on_shutdown) {
            hook.call("the on_shutdown hook");
        }
        self.decide(|m, fx| m.release_holds(1, fx));
    }

    /// Starts the *reaper*, a short-lived thread that joins exited workers. Only a join proves that
    /// a thread's locals have been destroyed, but a worker cannot join itself and an async caller
    /// must not block.
    pub(super) fn start_reaper(&self) {
        if !self.spawn_helper("reaper", Engine::reap) {
            // The OS refused the thread, so join here. The pool may then terminate before this
            // thread has exited.
            self.reap();
        }
    }

    fn reap(&self) {
        while let Some(exited) = self.decide(Machine::next_to_join) {
            if exited.thread().id() != thread::current().id() {
                // A factory's own code may have panicked after the worker returned.
                exited.join().unwrap_or_else(dispose);
            }
        }
    }

    pub(super) fn terminate(&self) {
        self.machine.lock().enter(State::Tidying);
        self.log_state(State::Tidying);
        *self.inbox.lock() = Inbox::default();
        self.lender.iter().for_each(Lender::release_runtime);
        self.auto_limit.iter().for_each(|auto| auto.remove_pool(&self.me));
        if let Some(hook) = &self.hooks.on_terminated {
            hook.call("the on_terminated hook");
        }
        // Logged first, so that a caller who sees `Terminated` finds the log event too.
        self.log_state(State::Terminated);
        self.machine.lock().enter(State::Terminated);
        self.terminated.notify_waiters();
    }

    fn log_state(&self, state: State) {
        log!(debug, pool = self.shared.name, ?state, "state changed");
    }
}
