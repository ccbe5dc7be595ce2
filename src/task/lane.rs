//! A task's membership of a lane.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::sys::contain::drop_contained;
use crate::sys::sync::Mutex;

/// What the machine knows of a key. The same key gets a new id once it has had no tasks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LaneSpec {
    pub(crate) id: u64,
    pub(crate) limit: usize,
    pub(crate) capacity: usize,
}

pub(crate) struct Membership {
    pub(crate) lane: LaneSpec,
    /// The task counts against the lane's limit. The pool's lock orders this flag.
    has_slot: AtomicBool,
    /// Keeps the key, and so its id, until the closure has ended.
    key: Mutex<Option<Arc<dyn Send + Sync>>>,
}

impl Membership {
    pub(crate) fn new(lane: LaneSpec, key: Option<Arc<dyn Send + Sync>>) -> Membership {
        Membership { lane, has_slot: AtomicBool::new(false), key: Mutex::new(key) }
    }

    #[inline]
    pub(crate) fn has_slot(&self) -> bool {
        self.has_slot.load(Relaxed)
    }

    #[inline]
    pub(crate) fn set_slot(&self, has_slot: bool) {
        self.has_slot.store(has_slot, Relaxed);
    }

    /// So that a handle that is kept does not keep the key.
    pub(super) fn drop_key(&self) {
        let key = self.key.lock().take();
        drop_contained(key);
    }
}

/// Only options are cloned, and they have no slot yet.
impl Clone for Membership {
    fn clone(&self) -> Membership {
        Membership::new(self.lane, self.key.lock().clone())
    }
}
