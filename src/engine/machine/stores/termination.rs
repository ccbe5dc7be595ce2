//! What a drained pool must still wait for before it terminates.

use std::mem;

use crate::engine::machine::{Effect, Effects};
use crate::sys::sync::thread::JoinHandle;

/// Until the pool ends, exited threads are joined this many at a time.
const REAP_AT: usize = 8;

#[derive(Default)]
pub(crate) struct Termination {
    /// How many operations in progress delay termination: spawns, shutdown calls, hooks, and drops
    /// of tasks that will not run.
    holds: usize,
    /// Exited threads that nobody is joining yet.
    exited: Vec<JoinHandle<()>>,
    is_reaping: bool,
    has_begun: bool,
}

impl Termination {
    pub(crate) fn hold(&mut self) {
        self.holds += 1;
    }

    pub(crate) fn release(&mut self, holds: usize) {
        self.holds -= holds;
    }

    /// Keeps the thread of a worker that has exited, to be joined.
    pub(crate) fn keep_for_join(&mut self, thread: Option<JoinHandle<()>>, fx: &mut Effects) {
        self.exited.extend(thread);
        if self.exited.len() >= REAP_AT && !mem::replace(&mut self.is_reaping, true) {
            fx.push(Effect::Reap);
        }
    }

    pub(crate) fn next_to_join(&mut self) -> Option<JoinHandle<()>> {
        self.is_reaping = !self.exited.is_empty();
        self.exited.pop()
    }

    /// Whether threads are being joined, or the last steps to `Terminated` have begun.
    pub(crate) fn is_under_way(&self) -> bool {
        self.is_reaping || self.has_begun
    }

    /// Takes the next step towards `Terminated`, for a pool whose workers have all exited.
    pub(crate) fn advance(&mut self, fx: &mut Effects) {
        if self.holds > 0 || self.is_reaping {
            return;
        }
        self.is_reaping = !self.exited.is_empty();
        if self.is_reaping {
            fx.push(Effect::Reap);
        } else if !mem::replace(&mut self.has_begun, true) {
            fx.push(Effect::Terminate);
        }
    }
}
