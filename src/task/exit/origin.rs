//! A runtime, with a count of the holds on it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{self, Arc, LazyLock, MutexGuard, PoisonError, Weak};

use crossbeam_utils::CachePadded;

use super::guard::Guard;
use crate::sys::runtime::{Id, Runtime};
use crate::sys::sync::atomic::{AtomicBool, AtomicUsize};
use crate::sys::sync::{IS_MODEL, Mutex};
use crate::task::Owner;

/// What a task keeps its runtime from doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Holds {
    /// From finishing its drop.
    pub(crate) exit: bool,
    /// From advancing its paused clock.
    pub(crate) clock: bool,
}

impl Holds {
    pub(crate) const NONE: Holds = Holds { exit: false, clock: false };
    pub(crate) const EXIT: Holds = Holds { exit: true, clock: false };
    pub(crate) const CLOCK: Holds = Holds { exit: false, clock: true };
    pub(crate) const BOTH: Holds = Holds { exit: true, clock: true };
}

/// A running total for each sort of hold. It may wrap round.
#[derive(Default)]
struct Counts {
    exit: AtomicUsize,
    clock: AtomicUsize,
}

impl Counts {
    fn add(&self, holds: Holds) {
        if holds.exit {
            self.exit.fetch_add(1, SeqCst);
        }
        if holds.clock {
            self.clock.fetch_add(1, SeqCst);
        }
    }
}

/// Reading the releases first can only count too many holds.
fn outstanding(taken: &AtomicUsize, released: &AtomicUsize) -> usize {
    let released = released.load(SeqCst);
    taken.load(SeqCst).wrapping_sub(released)
}

pub(crate) struct Origin {
    pub(crate) runtime: Runtime,
    /// Submitters write the first and workers the second, so each has a cache line of its own.
    taken: CachePadded<Counts>,
    released: CachePadded<Counts>,
    /// A guard is alive and the drop has not begun, so a new hold needs only to be counted.
    pub(super) is_guarded: AtomicBool,
    /// The guard must be woken when a count falls to zero.
    pub(super) is_watched: AtomicBool,
    pub(super) is_dropping: AtomicBool,
    /// A pool's lock may be held when this one is taken, so no pool is called under it.
    pub(super) guard: Mutex<Guard>,
    /// The pools that have had tasks from this runtime.
    pools: Mutex<Vec<Weak<dyn Owner>>>,
}

/// The references here and in `LAST` are weak, because an origin keeps its runtime's files open.
fn registry() -> MutexGuard<'static, HashMap<Id, Weak<Origin>>> {
    static REGISTRY: LazyLock<sync::Mutex<HashMap<Id, Weak<Origin>>>> =
        LazyLock::new(sync::Mutex::default);
    REGISTRY.lock().unwrap_or_else(PoisonError::into_inner)
}

thread_local! {
    /// The origin that this thread looked up last, which saves the registry's lock.
    static LAST: RefCell<Option<(Id, Weak<Origin>)>> = const { RefCell::new(None) };
}

impl Origin {
    pub(crate) fn of(runtime: Runtime) -> Arc<Origin> {
        let id = runtime.id();
        let cached = LAST.try_with(|last| match &*last.borrow() {
            Some((last_id, origin)) if *last_id == id => origin.upgrade(),
            _ => None,
        });
        if let Ok(Some(origin)) = cached {
            return origin;
        }
        let origin = Origin::find_or_register(runtime);
        _ = LAST.try_with(|last| last.replace(Some((id, Arc::downgrade(&origin)))));
        origin
    }

    fn find_or_register(runtime: Runtime) -> Arc<Origin> {
        let mut registry = registry();
        if let Some(origin) = registry.get(&runtime.id()).and_then(Weak::upgrade) {
            return origin;
        }
        let origin = Arc::new(Origin {
            runtime,
            taken: CachePadded::default(),
            released: CachePadded::default(),
            is_guarded: AtomicBool::new(false),
            is_watched: AtomicBool::new(false),
            is_dropping: AtomicBool::new(false),
            guard: Mutex::default(),
            pools: Mutex::default(),
        });
        registry.insert(origin.runtime.id(), Arc::downgrade(&origin));
        drop(registry);
        if IS_MODEL {
            origin.rewrite_initial_values();
        }
        origin.watch_for_drop();
        origin
    }

    /// loom lets a `SeqCst` load see an atomic's initial value after a later `SeqCst` store, which
    /// Rust does not allow. It has no such fault with a value that a `SeqCst` operation wrote.
    fn rewrite_initial_values(&self) {
        for count in
            [&self.taken.exit, &self.taken.clock, &self.released.exit, &self.released.clock]
        {
            count.fetch_add(0, SeqCst);
        }
        for flag in [&self.is_guarded, &self.is_watched, &self.is_dropping] {
            flag.fetch_or(false, SeqCst);
        }
    }

    /// Whether the runtime's drop is known to have begun.
    pub(crate) fn is_dropping(&self) -> bool {
        self.is_dropping.load(SeqCst)
    }

    /// Counts new holds. They take effect once the caller has called `ensure_guard`, which it may
    /// not do under a pool's lock.
    pub(crate) fn hold(&self, holds: Holds) {
        self.taken.add(holds);
    }

    pub(crate) fn release(&self, holds: Holds) {
        self.released.add(holds);
        if holds == Holds::NONE || !self.is_watched.load(SeqCst) {
            return;
        }
        let left = self.holds();
        if (holds.exit && !left.exit) || (holds.clock && !left.clock) {
            self.guard.lock().wake();
        }
    }

    /// The sorts of hold of which there is at least one.
    pub(super) fn holds(&self) -> Holds {
        let clock = outstanding(&self.taken.clock, &self.released.clock);
        Holds { exit: self.exit_holds() > 0, clock: clock > 0 }
    }

    fn exit_holds(&self) -> usize {
        outstanding(&self.taken.exit, &self.released.exit)
    }

    /// Whether every hold on the exit belongs to a task in the queue of a paused pool.
    pub(super) fn has_only_paused_holds(&self) -> bool {
        let paused = || self.pools().iter().map(|pool| pool.paused_holds(self)).sum::<usize>();
        // No lock covers all the counts, so the pools are asked both before and after.
        let before = paused();
        before > 0 && before == self.exit_holds() && before == paused()
    }

    pub(crate) fn add_pool(&self, pool: Weak<dyn Owner>) {
        let mut pools = self.pools.lock();
        // Dropping the dead pools before the list grows keeps it within twice the live ones.
        if pools.len() == pools.capacity() {
            pools.retain(|pool| pool.strong_count() > 0);
            let live = pools.len();
            pools.reserve(live);
        }
        pools.push(pool);
    }

    pub(super) fn pools(&self) -> Vec<Arc<dyn Owner>> {
        self.pools.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        let id = self.runtime.id();
        let mut registry = registry();
        // A later submission may have registered a new origin for this runtime already.
        if registry.get(&id).is_some_and(|origin| origin.strong_count() == 0) {
            registry.remove(&id);
        }
    }
}
