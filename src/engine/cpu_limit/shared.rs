//! The part of a CPU limit that several pools can share.
//!
//! Each pool has its own lock, so they meet only in these counters. A pool reads them once in each
//! transition. Two pools may both take the last free CPU, which costs one task too many for a
//! moment. A light kind's unsampled runs are left out, so short tasks never write here.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The load of one computing task.
pub(super) const ONE: u64 = 1 << 10;
/// No pool has this many threads, and the cap keeps loads from overflowing.
const HIGHEST_LIMIT: usize = 1 << 30;

#[derive(Debug, Default)]
pub(crate) struct SharedLimit {
    limit: AtomicU64,
    /// The load of all the pools, apart from light kinds' unsampled runs.
    load: AtomicU64,
    /// How many long runs the limit does not throttle, because their kinds have mixed sizes.
    crowd: AtomicU64,
    /// How many pools have throttled tasks or waiters of a kind that is not light.
    contenders: AtomicU64,
}

impl SharedLimit {
    pub(super) fn new(limit: usize) -> Arc<SharedLimit> {
        let shared = Arc::<SharedLimit>::default();
        shared.set(limit);
        shared
    }

    pub(super) fn set(&self, limit: usize) {
        self.limit.store(limit.min(HIGHEST_LIMIT) as u64, Relaxed);
    }

    pub(crate) fn get(&self) -> usize {
        self.limit.load(Relaxed) as usize
    }
}

/// What one pool, or several together, add to each counter.
#[derive(Clone, Copy, Default)]
pub(super) struct Part {
    pub(super) load: u64,
    pub(super) crowd: u64,
    pub(super) contenders: u64,
}

/// One pool's view of a `SharedLimit`.
pub(super) struct Share {
    shared: Arc<SharedLimit>,
    /// The limit, as of the last `refresh`.
    pub(super) limit: u64,
    /// The other pools' part, as of the last `refresh`.
    pub(super) others: Part,
    own: Part,
}

impl Share {
    pub(super) fn new(shared: Arc<SharedLimit>) -> Share {
        let mut share = Share { shared, limit: 0, others: Part::default(), own: Part::default() };
        share.refresh();
        share
    }

    pub(super) fn refresh(&mut self) {
        self.limit = self.shared.limit.load(Relaxed);
        self.others = Part {
            load: self.shared.load.load(Relaxed) - self.own.load,
            crowd: self.shared.crowd.load(Relaxed) - self.own.crowd,
            contenders: self.shared.contenders.load(Relaxed) - self.own.contenders,
        };
    }

    pub(super) fn latest_limit(&self) -> usize {
        self.shared.get()
    }

    pub(super) fn own(&self) -> Part {
        self.own
    }

    /// Tells the other pools of this pool's part.
    pub(super) fn publish(&mut self, part: Part) {
        replace_part(&self.shared.load, self.own.load, part.load);
        replace_part(&self.shared.crowd, self.own.crowd, part.crowd);
        replace_part(&self.shared.contenders, self.own.contenders, part.contenders);
        self.own = part;
    }

    /// The most tasks that this pool may count. Pools with throttled tasks get equal parts, or the
    /// pool that was first would keep every CPU.
    pub(super) fn fair_part(&self) -> u64 {
        match self.own.contenders + self.others.contenders {
            0 | 1 => self.limit,
            contenders => self.limit.div_ceil(contenders),
        }
    }
}

fn replace_part(sum: &AtomicU64, old: u64, new: u64) {
    if new != old {
        sum.fetch_add(new.wrapping_sub(old), Relaxed);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.publish(Part::default());
    }
}
