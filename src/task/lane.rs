//! A task's membership of a lane.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::sys::contain::contain;
use crate::sys::sync::Mutex;

/// What the machine knows of a key. The same key gets a new id once it has had no tasks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LaneSpec {
    pub(crate) id: u64,
    pub(crate) limit: usize,
    pub(crate) capacity: usize,
}

/// A user's key, which its tasks share.
pub(crate) trait SharedKey: Send + Sync {
    /// Gives up one share. True if there are others.
    fn release(self: Arc<Self>) -> bool;
}

pub(crate) struct Membership {
    pub(crate) lane: LaneSpec,
    /// One more than the slot that the task has, or 0. The pool's lock orders this.
    slot: AtomicUsize,
    /// Other tasks had the key when this one ended.
    is_followed: AtomicBool,
    /// Keeps the key, and so its id, until the closure has ended.
    key: Mutex<Option<Arc<dyn SharedKey>>>,
}

impl Membership {
    pub(crate) fn new(lane: LaneSpec, key: Option<Arc<dyn SharedKey>>) -> Membership {
        let (slot, is_followed) = Default::default();
        Membership { lane, slot, is_followed, key: Mutex::new(key) }
    }

    #[inline]
    pub(crate) fn slot(&self) -> Option<usize> {
        self.slot.load(Relaxed).checked_sub(1)
    }

    #[inline]
    pub(crate) fn set_slot(&self, slot: Option<usize>) {
        self.slot.store(slot.map_or(0, |slot| slot + 1), Relaxed);
    }

    #[inline]
    pub(crate) fn is_followed(&self) -> bool {
        self.is_followed.load(Relaxed)
    }

    /// So that a handle that is kept does not keep the key.
    pub(super) fn drop_key(&self) {
        let Some(key) = self.key.lock().take() else { return };
        contain("a lane key's destructor", || self.is_followed.store(key.release(), Relaxed));
    }
}

/// Only options are cloned, and they have no slot yet.
impl Clone for Membership {
    fn clone(&self) -> Membership {
        Membership::new(self.lane, self.key.lock().clone())
    }
}
