//! A CPU limit that follows the CPUs that the process may use, and that pools can share.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use super::shared::SharedLimit;
use crate::engine::Engine;
use crate::sys::clock::Moment;
use crate::sys::contain::drop_contained;
use crate::sys::cpus::{allowed_cpus, process_cpus, thread_cpus};

/// Counting the CPUs reads several files, so it is done at most this often.
const RECOUNT: Duration = Duration::from_secs(1);

pub(crate) struct AutoLimit {
    limit: Arc<SharedLimit>,
    count: fn() -> io::Result<usize>,
    recount_at: AtomicU64,
    inputs: Mutex<Inputs>,
    pools: Mutex<Vec<Weak<Engine>>>,
}

/// What the limit is made from.
#[derive(Clone, Copy)]
struct Inputs {
    /// `None` until a pool needs the count, so that no file is read while the limit is off.
    cpus: Option<usize>,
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
        let is_pinned = process_cpus().is_ok_and(|cpus| allowed_cpus() < cpus);
        let limit = AutoLimit::new(if is_pinned { thread_cpus } else { process_cpus });
        limit.recount();
        limit
    }

    pub(crate) fn new(count: fn() -> io::Result<usize>) -> Arc<AutoLimit> {
        Arc::new(AutoLimit {
            limit: SharedLimit::new(1),
            count,
            recount_at: AtomicU64::new((Moment::now() + RECOUNT).0),
            inputs: Mutex::new(Inputs { cpus: None, fixed: None }),
            pools: Mutex::default(),
        })
    }

    pub(in crate::engine) fn shared(&self) -> &Arc<SharedLimit> {
        &self.limit
    }

    pub(crate) fn get(&self) -> usize {
        if self.inputs().cpus.is_none() {
            self.recount();
        }
        self.refresh(Moment::now());
        self.limit.get()
    }

    /// Like `get`, but reads no file. It is 1 if the CPUs have not been counted yet.
    pub(crate) fn last_value(&self) -> usize {
        self.limit.get()
    }

    pub(in crate::engine) fn refresh(&self, now: Moment) {
        let due = self.recount_at.load(Relaxed);
        if now.0 >= due && self.recount_at.swap((now + RECOUNT).0, Relaxed) == due {
            self.recount();
        }
    }

    /// A quota that cannot be read for a moment still holds, so a failure keeps the last count.
    fn recount(&self) {
        let cpus = (self.count)().unwrap_or_else(|_| self.cpus());
        self.change(|inputs| inputs.cpus = Some(cpus));
    }

    /// Fixes the limit at a number, or with `None` lets it follow the CPUs again.
    pub(crate) fn fix(&self, n: Option<usize>) {
        self.change(|inputs| inputs.fixed = n);
    }

    pub(in crate::engine) fn is_fixed(&self) -> bool {
        self.inputs().fixed.is_some()
    }

    fn change(&self, change: impl FnOnce(&mut Inputs)) {
        let mut inputs = self.inputs();
        change(&mut inputs);
        self.limit.set(inputs.fixed.or(inputs.cpus).unwrap_or(1));
    }

    fn inputs(&self) -> MutexGuard<'_, Inputs> {
        self.inputs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The last count of the CPUs, or a guess that reads no file.
    pub(in crate::engine) fn cpus(&self) -> usize {
        self.inputs().cpus.unwrap_or_else(allowed_cpus)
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
