//! Shutting down, and the last steps to `Terminated`.

use std::sync::atomic::Ordering::SeqCst;

use super::Engine;
use super::machine::{Inbox, Machine};
use crate::State;
use crate::sys::contain::{dispose, log};
use crate::sys::runtime::Runtime;
use crate::sys::sync::thread;
use crate::task::exit::Origin;
use crate::task::{Task, current};

impl Engine {
    pub(crate) fn shutdown(&self) {
        self.note_caller();
        let before = self.decide(Machine::shutdown);
        self.announce(before, State::Shutdown);
    }

    pub(crate) fn shutdown_now(&self) -> Vec<Task> {
        self.note_caller();
        let (before, unrun) = self.decide(Machine::shutdown_now);
        self.announce(before, State::Stop);
        unrun.into_iter().map(Task::new).collect()
    }

    /// Shuts a runtime's own pool down, because that runtime is being dropped.
    pub(crate) fn begin_exit(&self) {
        self.has_lost_runtime.store(true, SeqCst);
        if !self.shared.traits.holds.exit {
            return self.shutdown();
        }
        self.note_caller();
        let before = self.decide(Machine::begin_exit);
        self.announce(before, State::Shutdown);
    }

    /// Has the caller's runtime wait for the workers to leave, even if it has submitted no task.
    fn note_caller(&self) {
        let may_wait = self.shared.traits.holds.exit && !current::is_worker_of(&self.shared);
        if !may_wait || !self.machine.lock().has_workers() {
            return;
        }
        let origin = match &self.shared.runtime {
            Some(own) => own.upgrade(),
            None => Runtime::current().map(Origin::of),
        };
        self.decide(|m, _| m.note_origin(origin.as_ref(), &self.shared));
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
        self.auto_limit.iter().for_each(|auto| auto.remove_pool(&self.me));
        if let Some(hook) = &self.hooks.on_terminated {
            hook.call("the on_terminated hook");
        }
        // Logged first, so that a caller who sees `Terminated` finds the log event too.
        self.log_state(State::Terminated);
        self.decide(|m, _| m.enter(State::Terminated));
        self.terminated.notify_waiters();
    }

    fn log_state(&self, state: State) {
        log!(debug, pool = self.shared.name, ?state, "state changed");
    }
}
