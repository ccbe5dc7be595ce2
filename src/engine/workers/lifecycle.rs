//! The pool's `State`, and what a pool with no tasks left must still wait for before it terminates.

use crate::State;
use crate::engine::effects::{Effect, Effects};
use crate::engine::settings::FixedSettings;
use crate::sys::sync::thread::JoinHandle;

/// Until the pool ends, exited threads are joined this many at a time.
const REAP_AT: usize = 8;

/// Whose tasks the pool accepts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Door {
    /// Anyone's. That is so while the pool is `Running`, and for a runtime's own pool also while the
    /// runtime's drop waits for tasks.
    Open,
    /// Only those of its own running tasks (see `graceful`).
    FollowUps,
    Closed,
}

impl Door {
    pub(crate) fn admits(self, is_follow_up: bool) -> bool {
        self == Door::Open || (self == Door::FollowUps && is_follow_up)
    }
}

pub(crate) struct Lifecycle {
    state: State,
    door: Door,
    delayed_after_shutdown: bool,
    periodic_after_shutdown: bool,
    /// How many operations in progress block termination: shutdown calls, hooks, and drops of tasks
    /// that will not run.
    blockers: usize,
    /// Exited threads that nobody is joining yet.
    exited: Vec<JoinHandle<()>>,
    /// A *reaper* thread is joining the exited threads.
    is_reaping: bool,
    is_terminating: bool,
}

impl Lifecycle {
    pub(crate) fn new(fixed: &FixedSettings) -> Lifecycle {
        Lifecycle {
            state: State::Running,
            door: Door::Open,
            delayed_after_shutdown: fixed.delayed_after_shutdown,
            periodic_after_shutdown: fixed.periodic_after_shutdown,
            blockers: 0,
            exited: Vec::new(),
            is_reaping: false,
            is_terminating: false,
        }
    }

    pub(crate) fn state(&self) -> State {
        self.state
    }

    pub(crate) fn is_running(&self) -> bool {
        self.state == State::Running
    }

    pub(crate) fn door(&self) -> Door {
        self.door
    }

    pub(crate) fn allows_periodic(&self) -> bool {
        self.is_running() || (self.state == State::Shutdown && self.periodic_after_shutdown)
    }

    pub(super) fn allows_delayed(&self) -> bool {
        self.is_running() || (self.state == State::Shutdown && self.delayed_after_shutdown)
    }

    /// Moves on to `state`, unless the pool is past it. Returns the state before.
    pub(crate) fn advance_to(&mut self, state: State) -> State {
        let before = self.state;
        self.state = before.max(state);
        before
    }

    pub(super) fn set_door(&mut self, door: Door) {
        self.door = door;
    }

    pub(crate) fn block_termination(&mut self) {
        self.blockers += 1;
    }

    pub(crate) fn unblock_termination(&mut self, count: usize) {
        self.blockers -= count;
    }

    /// Keeps the thread of a worker that has exited, to be joined.
    pub(super) fn keep_for_join(&mut self, thread: Option<JoinHandle<()>>, fx: &mut Effects) {
        self.exited.extend(thread);
        if self.exited.len() >= REAP_AT && !self.is_reaping {
            self.is_reaping = true;
            fx.push(Effect::Reap);
        }
    }

    /// The next thread for the reaper to join. `None` tells the reaper to exit.
    pub(super) fn next_to_join(&mut self) -> Option<JoinHandle<()>> {
        self.is_reaping = !self.exited.is_empty();
        self.exited.pop()
    }

    /// Takes the next step towards `Terminated`, for a pool whose workers have all exited.
    pub(super) fn finish(&mut self, fx: &mut Effects) {
        if self.blockers > 0 || self.is_reaping || self.is_terminating {
            return;
        }
        if self.exited.is_empty() {
            self.is_terminating = true;
            fx.push(Effect::Terminate);
        } else {
            self.is_reaping = true;
            fx.push(Effect::Reap);
        }
    }

    /// Whether threads are being joined, or `on_terminated` is due or running.
    pub(crate) fn is_finishing(&self) -> bool {
        (self.is_reaping || self.is_terminating) && self.state != State::Terminated
    }
}
