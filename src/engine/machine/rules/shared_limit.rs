//! The part of a CPU limit that several pools can share.
//!
//! Each pool has its own lock, so they meet only in these counters. Two pools may both take the last
//! free CPU, which costs one task too many for a moment. Light work does not write here.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The load of one computing task.
pub(super) const ONE: u64 = 1 << 10;

#[derive(Debug, Default)]
pub(crate) struct SharedLimit {
    n: AtomicU64,
    /// The load of the long tasks in all the pools.
    load: AtomicU64,
    /// How many pools have throttled tasks.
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
    is_contending: bool,
}

impl Share {
    pub(super) fn new(limit: Arc<SharedLimit>) -> Share {
        Share { limit, load: 0, is_contending: false }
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
    pub(super) fn set_load(&mut self, load: u64) {
        if load != self.load {
            self.limit.load.fetch_add(load.wrapping_sub(self.load), Relaxed);
            self.load = load;
        }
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
        self.limit.contenders.load(Relaxed) > u64::from(self.is_contending)
    }

    /// Returns whether this is a change.
    #[inline]
    pub(super) fn set_contending(&mut self, is_contending: bool) -> bool {
        let step = u64::from(is_contending).wrapping_sub(u64::from(self.is_contending));
        if step != 0 {
            self.limit.contenders.fetch_add(step, Relaxed);
            self.is_contending = is_contending;
        }
        step != 0
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set_load(0);
        self.set_contending(false);
    }
}
