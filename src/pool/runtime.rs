//! The pool that each tokio runtime has.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::runtime::Handle;

use super::{TaskBuilder, ThreadPool, process_wide};
use crate::JoinHandle;
use crate::sys::runtime::{Id, Runtime};
use crate::task::exit::{Origin, OwnPool};
use crate::task::{Options, is_large};

/// The live runtimes that have a pool, oldest pool first.
fn registry() -> MutexGuard<'static, Vec<(Id, ThreadPool)>> {
    static REGISTRY: Mutex<Vec<(Id, ThreadPool)>> = Mutex::new(Vec::new());
    REGISTRY.lock().unwrap_or_else(PoisonError::into_inner)
}

fn find(registry: &[(Id, ThreadPool)], runtime: Id) -> Option<ThreadPool> {
    registry.iter().find(|(id, _)| *id == runtime).map(|(_, pool)| pool.clone())
}

/// The [own pools](ThreadPool::current) of the runtimes that are alive, oldest first. A runtime has
/// no pool until its first call.
///
/// ```
/// for pool in surgepool::task::pools() {
///     println!("{}: {}", pool.name(), pool.stats());
/// }
/// ```
pub fn pools() -> Vec<ThreadPool> {
    let mut pools: Vec<_> = registry().iter().map(|(_, pool)| pool.clone()).collect();
    pools.retain(|pool| !pool.engine().has_lost_runtime());
    pools
}

/// Whether this thread is in a runtime that has a pool.
pub(super) fn has_pool() -> bool {
    Runtime::current().is_some_and(|runtime| find(&registry(), runtime.id()).is_some())
}

thread_local! {
    /// Caches the pool that this thread used last, to avoid the lock in `registry`. A stale entry does
    /// not keep the runtime's resources alive: a pool has only a weak reference to them.
    static LAST: RefCell<Option<(Id, ThreadPool)>> = const { RefCell::new(None) };
}

/// Runs `f` on the current runtime's [own pool](ThreadPool::current): a drop-in replacement for
/// `tokio::task::spawn_blocking` that keeps CPU-heavy tasks from crowding out the runtime or light
/// tasks.
///
/// As with tokio's, dropping the runtime waits for the task, and a task that is submitted after the
/// runtime has shut down is [cancelled](crate::JoinError::is_cancelled).
///
/// # Panics
///
/// Outside a tokio runtime. [`surgepool::spawn_blocking`](crate::spawn_blocking) needs none.
#[track_caller]
pub fn spawn_blocking<F, T>(f: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    let options = Options::here();
    let runtime = Runtime::from(Handle::current());
    if const { is_large::<F, T>() } {
        TaskBuilder::new(&with_pool(&runtime, ThreadPool::clone), options).submit(f)
    } else {
        submit(&runtime, options, f)
    }
}

/// Saves a clone of the pool, at the cost of moving `f` a few more times.
fn submit<F, T>(runtime: &Runtime, options: Options, f: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    with_pool(runtime, |pool| TaskBuilder::new(pool, options).submit(f))
}

/// Using a tokio runtime's own pool.
impl ThreadPool {
    /// The current runtime's own pool, which is made on first use and freed with the runtime.
    ///
    /// It is [adaptive](Self::adaptive), with stacks of 8 MiB or `RUST_MIN_STACK` if that is more.
    /// Its tasks run in that runtime's context whoever submits them, and hold a paused clock. When
    /// the runtime is dropped the pool shuts down: queued tasks run, and scheduled tasks that are
    /// not yet due are cancelled.
    ///
    /// [`task::configure`](crate::task::configure) changes its settings. All runtimes' pools share
    /// one CPU limit.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    #[track_caller]
    pub fn current() -> ThreadPool {
        ThreadPool::of(&Handle::current())
    }

    /// That runtime's [own pool](Self::current). `ThreadPool::of(&handle).submit(f)` replaces
    /// `handle.spawn_blocking(f)`.
    pub fn of(runtime: &Handle) -> ThreadPool {
        with_pool(&Runtime::from(runtime.clone()), ThreadPool::clone)
    }

    /// The own pool of the model runtime that this thread is in.
    #[cfg(surgepool_loom)]
    pub fn of_model_runtime() -> ThreadPool {
        // The threads of a model share `LAST`, which would also outlive the model.
        register(&Runtime::current().expect("the caller is in a runtime"))
    }
}

/// Calls `f` with the runtime's pool. `f` may run user code that calls this function again, so
/// `LAST` may already be borrowed.
fn with_pool<R, F: FnOnce(&ThreadPool) -> R>(runtime: &Runtime, f: F) -> R {
    let id = runtime.id();
    let mut f = Some(f);
    let mut call = |pool: &ThreadPool| f.take().expect("it is called once")(pool);
    let cached = LAST.try_with(|last| match &*last.try_borrow().ok()? {
        Some((last, pool)) if *last == id => Some(call(pool)),
        _ => None,
    });
    match cached {
        Ok(Some(output)) => output,
        _ => call(&look_up(runtime)),
    }
}

fn look_up(runtime: &Runtime) -> ThreadPool {
    let id = runtime.id();
    let known = find(&registry(), id);
    let pool = known.unwrap_or_else(|| register(runtime));
    let previous = LAST.try_with(|last| {
        let mut last = last.try_borrow_mut().ok()?;
        last.replace((id, pool.clone()))
    });
    // Dropping a pool may run user code, so `LAST` must no longer be borrowed.
    drop(previous);
    pool
}

fn register(runtime: &Runtime) -> ThreadPool {
    // Build the pool outside the lock, because building calls user code.
    let origin = Origin::of(runtime.clone());
    let pool = process_wide::runtime_pool(&origin);
    let mut registry = registry();
    if let Some(earlier) = find(&registry, runtime.id()) {
        drop(registry);
        pool.engine().drop_shutdown_hooks();
        return earlier;
    }
    registry.push((runtime.id(), pool.clone()));
    drop(registry);
    if origin.is_dropping() {
        pool.engine().drop_shutdown_hooks();
    }
    origin.set_own_pool(Arc::new(Registered { runtime: runtime.id(), pool: pool.clone() }));
    pool
}

/// A pool that is in the registry until its runtime's drop is over.
struct Registered {
    runtime: Id,
    pool: ThreadPool,
}

impl OwnPool for Registered {
    fn begin_exit(&self) {
        self.pool.engine().begin_exit();
    }

    fn finish_exit(&self) {
        self.pool.shutdown();
        registry().retain(|(id, _)| *id != self.runtime);
    }
}
