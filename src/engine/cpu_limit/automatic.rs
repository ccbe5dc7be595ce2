//! A CPU limit that follows the CPUs that the process may use, and that pools can share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};
use std::time::Duration;

use super::shared::SharedLimit;
use crate::engine::Engine;
use crate::sys::clock::Moment;
use crate::sys::contain::drop_contained;
use crate::sys::cpus::process_cpus;
use crate::sys::sync::cpus;

/// Counting the CPUs reads several files, so it is done at most this often.
const RECOUNT: Duration = Duration::from_secs(1);

pub(crate) struct AutoLimit {
    limit: Arc<SharedLimit>,
    count: fn() -> usize,
    recount_at: AtomicU64,
    inputs: Mutex<Inputs>,
    pools: Mutex<Vec<Weak<Engine>>>,
}

/// What the limit is made from.
#[derive(Clone, Copy)]
struct Inputs {
    cpus: usize,
    /// The number that the operator has chosen instead of the CPU count.
    fixed: Option<usize>,
}

impl AutoLimit {
    /// The limit of the runtimes' pools and the default global pool.
    pub(crate) fn process_wide() -> Arc<AutoLimit> {
        static SHARED: LazyLock<Arc<AutoLimit>> = LazyLock::new(|| AutoLimit::new(process_cpus));
        Arc::clone(&SHARED)
    }

    /// A limit for one pool. If this thread is pinned, the pool's threads will be too.
    pub(crate) fn unshared() -> Arc<AutoLimit> {
        AutoLimit::new(if cpus() < process_cpus() { cpus } else { process_cpus })
    }

    pub(crate) fn new(count: fn() -> usize) -> Arc<AutoLimit> {
        let recount_at = AtomicU64::new((Moment::now() + RECOUNT).0);
        let inputs = Inputs { cpus: count(), fixed: None };
        let limit = SharedLimit::new(inputs.cpus);
        let pools = Mutex::default();
        Arc::new(AutoLimit { limit, count, recount_at, inputs: Mutex::new(inputs), pools })
    }

    pub(in crate::engine) fn shared(&self) -> &Arc<SharedLimit> {
        &self.limit
    }

    pub(crate) fn get(&self) -> usize {
        self.refresh(Moment::now());
        self.limit.get()
    }

    pub(in crate::engine) fn refresh(&self, now: Moment) {
        let due = self.recount_at.load(Relaxed);
        if now.0 >= due && self.recount_at.swap((now + RECOUNT).0, Relaxed) == due {
            let cpus = (self.count)();
            self.change(|inputs| inputs.cpus = cpus);
        }
    }

    /// Fixes the limit at a number, or with `None` lets it follow the CPUs again.
    pub(crate) fn fix(&self, n: Option<usize>) {
        self.change(|inputs| inputs.fixed = n);
    }

    fn change(&self, change: impl FnOnce(&mut Inputs)) {
        let mut inputs = self.inputs.lock().unwrap_or_else(PoisonError::into_inner);
        change(&mut inputs);
        self.limit.set(inputs.fixed.unwrap_or(inputs.cpus));
    }

    pub(in crate::engine) fn cpus(&self) -> usize {
        self.inputs.lock().unwrap_or_else(PoisonError::into_inner).cpus
    }

    pub(in crate::engine) fn add_pool(&self, pool: &Arc<Engine>) {
        self.pools.lock().unwrap_or_else(PoisonError::into_inner).push(Arc::downgrade(pool));
    }

    /// Called when a pool terminates, since even a weak reference keeps the pool's allocation.
    pub(in crate::engine) fn remove_pool(&self, pool: &Weak<Engine>) {
        self.pools.lock().unwrap_or_else(PoisonError::into_inner).retain(|p| !p.ptr_eq(pool));
    }

    /// Has each pool make a transition, in which it finds that it must sample its runs. A pool that
    /// throttles nothing would otherwise go on counting a run that has blocked.
    pub(in crate::engine) fn alert_pools(&self) {
        let pools = self.pools.lock().unwrap_or_else(PoisonError::into_inner).clone();
        for pool in pools.iter().filter_map(Weak::upgrade) {
            pool.decide(|_, _| ());
            drop_contained(pool);
        }
    }
}
