//! The part of a CPU limit that several pools can share.
//!
//! Each pool has its own lock, so they meet only in these counters. Two pools may both take the last
//! free CPU, which costs one task too many for a moment. A light kind's unsampled runs are left
//! out, so short tasks never write here.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The load of one computing task.
pub(super) const ONE: u64 = 1 << 10;

#[derive(Debug, Default)]
pub(crate) struct SharedLimit {
    n: AtomicU64,
    /// The load of all the pools, apart from light kinds' unsampled runs.
    load: AtomicU64,
    /// How many long runs the limit does not hold back, because their kinds have mixed sizes.
    crowd: AtomicU64,
    /// How many pools have throttled tasks or waiters of a kind that is not light.
    contenders: AtomicU64,
}

impl SharedLimit {
    pub(crate) fn new(n: usize) -> Arc<SharedLimit> {
        let limit = Arc::<SharedLimit>::default();
        limit.set(n);
        limit
    }

    pub(crate) fn set(&self, n: usize) {
        // No pool has this many threads, and the cap keeps loads from overflowing.
        self.n.store(n.min(1 << 30) as u64, Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> usize {
        self.n.load(Relaxed) as usize
    }
}

/// One pool's part in a `SharedLimit`.
pub(super) struct Share {
    limit: Arc<SharedLimit>,
    load: u64,
    crowd: u64,
    /// 1 if this pool is one of the `contenders`, and otherwise 0.
    contending: u64,
}

impl Share {
    pub(super) fn new(limit: Arc<SharedLimit>) -> Share {
        Share { limit, load: 0, crowd: 0, contending: 0 }
    }

    #[inline]
    pub(super) fn n(&self) -> u64 {
        self.limit.n.load(Relaxed)
    }

    #[inline]
    pub(super) fn load(&self) -> u64 {
        self.load
    }

    #[inline]
    pub(super) fn others_load(&self) -> u64 {
        self.limit.load.load(Relaxed) - self.load
    }

    #[inline]
    pub(super) fn crowd(&self) -> u64 {
        self.limit.crowd.load(Relaxed)
    }

    /// Tells the other pools of this pool's load and crowd.
    #[inline]
    pub(super) fn publish(&mut self, load: u64, crowd: u64) {
        replace_part(&self.limit.load, &mut self.load, load);
        replace_part(&self.limit.crowd, &mut self.crowd, crowd);
    }

    /// The most tasks that this pool may count. Pools with throttled tasks get equal parts, or the
    /// pool that was first would keep every CPU.
    #[inline]
    pub(super) fn fair_part(&self) -> u64 {
        match self.limit.contenders.load(Relaxed) {
            0 | 1 => self.n(),
            contenders => self.n().div_ceil(contenders),
        }
    }

    #[inline]
    pub(super) fn is_contended(&self) -> bool {
        self.limit.contenders.load(Relaxed) > self.contending
    }

    /// Returns whether this is a change.
    #[inline]
    pub(super) fn set_contending(&mut self, is_contending: bool) -> bool {
        replace_part(&self.limit.contenders, &mut self.contending, u64::from(is_contending))
    }
}

/// Changes one pool's `part` of a `sum`, and returns whether that is a change.
#[inline]
fn replace_part(sum: &AtomicU64, part: &mut u64, new: u64) -> bool {
    let step = new.wrapping_sub(std::mem::replace(part, new));
    if step != 0 {
        sum.fetch_add(step, Relaxed);
    }
    step != 0
}

impl Drop for Share {
    fn drop(&mut self) {
        self.publish(0, 0);
        self.set_contending(false);
    }
}
