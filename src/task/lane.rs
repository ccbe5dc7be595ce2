//! A task's membership of a lane.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::sys::clock::Moment;
use crate::sys::contain::contain;
use crate::sys::sync::Mutex;

/// A lane as the engine sees it: an id in place of the user's key, and the lane's limits. A key
/// gets a new id when it is used again after all of its tasks have completed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LaneSpec {
    pub(crate) id: u64,
    pub(crate) limit: usize,
    pub(crate) capacity: usize,
    /// Identifies the `Lanes` and its clones.
    pub(crate) group: u64,
    /// The key's share, or 0 if the `Lanes` has no shares.
    pub(crate) share: u32,
}

/// A user's lane key with its type erased. All the tasks of that key share it.
type SharedKey = Arc<dyn Send + Sync>;

pub(crate) struct Membership {
    pub(crate) lane: LaneSpec,
    /// The index of the lane slot that the task has, plus one, or 0 for none. The pool's lock
    /// orders accesses.
    slot: AtomicUsize,
    /// When the task began to wait for its slot, or zero if it did not.
    waiting_since: AtomicU64,
    /// The task's number among the tasks with shares in its backlog, or 0 if it is not among them.
    serial: AtomicU64,
    /// Keeps the key alive, and so keeps its id the same, until the task completes.
    key: Mutex<Option<SharedKey>>,
}

impl Membership {
    pub(crate) fn new(lane: LaneSpec, key: Option<SharedKey>) -> Membership {
        Membership {
            lane,
            slot: AtomicUsize::new(0),
            waiting_since: AtomicU64::new(0),
            serial: AtomicU64::new(0),
            key: Mutex::new(key),
        }
    }

    pub(crate) fn serial(&self) -> Option<u64> {
        Some(self.serial.load(Relaxed)).filter(|serial| *serial > 0)
    }

    pub(crate) fn set_serial(&self, serial: Option<u64>) {
        self.serial.store(serial.unwrap_or(0), Relaxed);
    }

    pub(crate) fn slot(&self) -> Option<usize> {
        self.slot.load(Relaxed).checked_sub(1)
    }

    pub(crate) fn set_slot(&self, slot: Option<usize>) {
        self.slot.store(slot.map_or(0, |slot| slot + 1), Relaxed);
    }

    pub(super) fn waiting_since(&self) -> Option<Moment> {
        match self.waiting_since.load(Relaxed) {
            0 => None,
            since => Some(Moment(since)),
        }
    }

    pub(crate) fn set_waiting_since(&self, since: Moment) {
        self.waiting_since.store(since.0, Relaxed);
    }

    /// Releases the key when the task completes, so that a long-lived handle does not keep it
    /// alive.
    pub(super) fn drop_key(&self) {
        let Some(key) = self.key.lock().take() else { return };
        contain("a lane key's destructor", || drop(key));
    }
}

/// A `Membership` is cloned only as part of `Options`, before there is a task, so there is no slot
/// to copy.
impl Clone for Membership {
    fn clone(&self) -> Membership {
        Membership::new(self.lane, self.key.lock().clone())
    }
}
