//! Shutting down, and the last steps to `Terminated`.

use std::sync::Arc;

use super::Engine;
use super::machine::{Effects, Machine};
use super::worker::join_all;
use crate::State;
use crate::clock::Moment;
use crate::contain::log;
use crate::sync::Mutex;
use crate::sync::thread::{self, JoinHandle};
use crate::task::{Task, TaskRef};

impl Engine {
    pub(crate) fn shutdown(&self) {
        let now: Moment = Moment::now();
        let before: State = self.decide(|m: &mut Machine, fx: &mut Effects| m.shutdown(now, fx));
        self.announce(before, State::Shutdown);
    }

    pub(crate) fn shutdown_now(&self) -> Vec<Task> {
        let (before, unrun): (State, Vec<TaskRef>) = self.decide(Machine::shutdown_now);
        self.announce(before, State::Stop);
        unrun.into_iter().map(Task::new).collect()
    }

    /// Termination is held back until this is done, so `on_shutdown` precedes `on_terminated`.
    fn announce(&self, before: State, after: State) {
        if before < after {
            self.log_state(after);
        }
        if let (State::Running, Some(hook)) = (before, &self.hooks.on_shutdown) {
            hook.call("the on_shutdown hook");
        }
        self.decide(Machine::release_hold);
    }

    /// Only a join shows that a thread's locals have been destroyed. A worker cannot join itself
    /// and an async caller must not block, so a short-lived thread does it.
    pub(super) fn terminate(&self, threads: Vec<JoinHandle<()>>) {
        if threads.is_empty() {
            return self.tidy();
        }
        let shared: Arc<Mutex<Vec<JoinHandle<()>>>> = Arc::new(Mutex::new(threads));
        let theirs: Arc<Mutex<Vec<JoinHandle<()>>>> = Arc::clone(&shared);
        let reap = move |engine: &Engine| {
            let threads: Vec<JoinHandle<()>> = std::mem::take(&mut *theirs.lock());
            join_all(threads);
            engine.tidy();
        };
        if !self.spawn_helper("reaper", reap) {
            // With no thread to be had, ending a little early beats never ending.
            let mut threads: Vec<JoinHandle<()>> = std::mem::take(&mut *shared.lock());
            threads.retain(|other: &JoinHandle<()>| other.thread().id() != thread::current().id());
            join_all(threads);
            self.tidy();
        }
    }

    fn tidy(&self) {
        self.machine.lock().enter(State::Tidying);
        self.log_state(State::Tidying);
        if let Some(hook) = &self.hooks.on_terminated {
            hook.call("the on_terminated hook");
        }
        // Logged first, so that whoever sees the state finds the event too.
        self.log_state(State::Terminated);
        self.machine.lock().enter(State::Terminated);
        self.terminated.notify_waiters();
    }

    fn log_state(&self, state: State) {
        log!(debug, pool = self.link.name, ?state, "state changed");
    }
}
