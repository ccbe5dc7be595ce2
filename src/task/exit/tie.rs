//! One task's holds on its origin.

use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::{Holds, Origin};
use crate::task::{Header, TaskRef, Timing, current};

/// A drop waits for a chain of tasks that each submit the next for this many *generations*, so that
/// an endless chain does not keep the process alive.
const MOST_GENERATIONS: u8 = 16;

const EXIT: u8 = 1;
const CLOCK: u8 = 2;

fn pack(holds: Holds) -> u8 {
    u8::from(holds.exit) * EXIT + u8::from(holds.clock) * CLOCK
}

fn unpack(bits: u8) -> Holds {
    Holds { exit: bits & EXIT != 0, clock: bits & CLOCK != 0 }
}

pub(crate) struct Tie {
    origin: Option<Arc<Origin>>,
    /// The holds that the task has now. Whoever clears a bit releases that hold.
    holds: AtomicU8,
    /// How many submissions lie between this task and one that was made before the drop began.
    generation: AtomicU8,
}

impl Tie {
    pub(crate) fn new(origin: Option<Arc<Origin>>) -> Tie {
        Tie { origin, holds: AtomicU8::new(0), generation: AtomicU8::new(0) }
    }

    pub(crate) fn origin(&self) -> Option<&Arc<Origin>> {
        self.origin.as_ref()
    }

    /// Whether the drop of this runtime waits for the task.
    pub(crate) fn holds_exit_of(&self, origin: &Origin) -> bool {
        let is_ours = self.origin.as_deref().is_some_and(|own| ptr::eq(own, origin));
        is_ours && unpack(self.holds.load(Relaxed)).exit
    }

    /// Takes those of `holds` that the task lacks. No other thread may release them meanwhile.
    pub(crate) fn hold(&self, holds: Holds) {
        let Some(origin) = &self.origin else { return };
        let clock = holds.clock && origin.runtime.is_current_thread();
        let had = self.holds.load(Relaxed);
        let new = pack(Holds { clock, ..holds }) & !had;
        origin.hold(unpack(new));
        self.holds.store(had | new, Relaxed);
    }

    pub(crate) fn release(&self, holds: Holds) {
        drop(self.take(holds));
    }

    /// Moves `holds` out of the task, to be released when the result is dropped.
    pub(crate) fn take(&self, holds: Holds) -> Taken<'_> {
        let mut bits = self.holds.load(Relaxed) & pack(holds);
        if bits != 0 {
            bits &= self.holds.fetch_and(!bits, Relaxed);
        }
        Taken { tie: self, holds: unpack(bits) }
    }
}

impl Drop for Tie {
    fn drop(&mut self) {
        self.release(Holds::BOTH);
    }
}

pub(crate) struct Taken<'a> {
    tie: &'a Tie,
    holds: Holds,
}

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        if let Some(origin) = &self.tie.origin {
            origin.release(self.holds);
        }
    }
}

impl Header {
    /// Takes the holds of a task that is being submitted. Returns false if it is too late for that,
    /// because the task's runtime is being dropped and will not wait for it.
    pub(crate) fn hold_origin(&self) -> bool {
        let holds = self.pool.traits.holds;
        if holds == Holds::NONE {
            return true;
        }
        let Some(origin) = self.tie.origin() else {
            // Either there is no runtime to wait, or the one that the pool belongs to has gone.
            return !self.pool.belongs_to_runtime();
        };
        self.tie.hold(holds);
        let is_in_time = origin.is_guarded() || self.find_guard(origin);
        if !is_in_time {
            self.tie.release(holds);
        }
        is_in_time
    }

    /// Called before a run. A scheduled task took its holds under the pool's lock, and the thread
    /// that did so may not have got round to `ensure_guard` yet.
    pub(crate) fn ensure_guard_if_scheduled(&self) {
        if !self.timing().is_some_and(Timing::is_scheduled) {
            return;
        }
        if let Some(origin) = self.tie.origin().filter(|origin| self.tie.holds_exit_of(origin)) {
            origin.ensure_guard();
        }
    }

    fn find_guard(&self, origin: &Arc<Origin>) -> bool {
        let generation_of = |task: &TaskRef| {
            let tie = &task.header.tie;
            tie.holds_exit_of(origin).then(|| tie.generation.load(Relaxed))
        };
        let Some(parent) = current::find_in_tasks(generation_of) else {
            return origin.ensure_guard();
        };
        if origin.is_dropping() {
            // The turns of a stream or a writer are one piece of work, however many they are.
            let generation = parent + u8::from(!self.is_continuation());
            if generation > MOST_GENERATIONS {
                origin.warn_of_chain(&self.pool.name, &self.info());
                return false;
            }
            self.tie.generation.store(generation, Relaxed);
        }
        // Even if tokio takes no more jobs, the guard that waits for the parent is still there.
        origin.ensure_guard();
        true
    }
}
