//! The pool that each tokio runtime has.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::runtime::{Handle, Id};

use super::{TaskBuilder, ThreadPool, process_wide};
use crate::JoinHandle;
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
    registry().iter().map(|(_, pool)| pool.clone()).collect()
}

thread_local! {
    /// Caches the pool that this thread used last, to avoid the lock in `registry`. A stale entry does
    /// not keep the runtime's resources alive: a pool drops its `Handle` when it terminates.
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
    let (options, runtime) = (Options::here(), Handle::current());
    if const { is_large::<F, T>() } {
        TaskBuilder::new(&ThreadPool::of(&runtime), options).submit(f)
    } else {
        submit(&runtime, options, f)
    }
}

/// Saves a clone of the pool, at the cost of moving `f` a few more times.
#[inline]
fn submit<F, T>(runtime: &Handle, options: Options, f: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    with_pool(runtime, |pool| TaskBuilder::new(pool, options).submit(f))
}

impl ThreadPool {
    /// The current runtime's own pool, which is made on first use and freed with the runtime.
    ///
    /// It is [adaptive](Self::adaptive), and **borrows its workers** from the runtime's blocking
    /// threads. So the runtime's stack size, thread names, hooks and `max_blocking_threads` apply,
    /// and the pool's tasks run in that runtime's context whoever submits them. When the runtime
    /// shuts down the pool does too: queued tasks run, and scheduled tasks that are not yet due are
    /// cancelled. So is a due task for which the runtime will no longer lend a thread.
    ///
    /// [`task::configure`](crate::task::configure) changes its settings.
    ///
    /// All runtimes' pools share one CPU limit. Workers come and go within milliseconds, unless they
    /// run long tasks, so a [`WorkerLocal`](crate::WorkerLocal) value that is costly to make belongs
    /// on a pool of your own.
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
        with_pool(runtime, ThreadPool::clone)
    }
}

/// Calls `f` with the runtime's pool. `f` may run user code that calls this function again, so
/// `LAST` may already be borrowed.
#[inline]
fn with_pool<R, F: FnOnce(&ThreadPool) -> R>(runtime: &Handle, f: F) -> R {
    let (id, mut f) = (runtime.id(), Some(f));
    let mut call = |pool: &ThreadPool| f.take().expect("it is called once")(pool);
    let cached = LAST.try_with(|last| match &*last.try_borrow().ok()? {
        Some((last, pool)) if *last == id => Some(call(pool)),
        _ => None,
    });
    cached.ok().flatten().unwrap_or_else(|| call(&look_up(runtime)))
}

#[cold]
fn look_up(runtime: &Handle) -> ThreadPool {
    let id = runtime.id();
    let known = find(&registry(), id);
    let pool = known.unwrap_or_else(|| register(runtime));
    let replace =
        |last: &RefCell<Option<_>>| Some(last.try_borrow_mut().ok()?.replace((id, pool.clone())));
    drop(LAST.try_with(replace));
    pool
}

fn register(runtime: &Handle) -> ThreadPool {
    // Build the pool outside the lock, because building calls user code.
    let (id, pool) = (runtime.id(), process_wide::runtime_pool(runtime));
    let mut registry = registry();
    if let Some(earlier) = find(&registry, id) {
        drop(registry);
        pool.engine().drop_shutdown_hooks();
        return earlier;
    }
    registry.push((id, pool.clone()));
    drop(registry);
    let has_lived = Arc::new(AtomicBool::new(false));
    let sentinel = Sentinel { runtime: id, pool: pool.clone(), has_lived: Arc::clone(&has_lived) };
    runtime.spawn(async move {
        let _sentinel = sentinel;
        std::future::pending::<()>().await;
    });
    has_lived.store(true, Relaxed);
    pool
}

/// Shuts a runtime's pool down when dropped. An async task that never completes owns the sentinel,
/// so the runtime drops it on shutdown. tokio offers no other notice of a shutdown.
struct Sentinel {
    runtime: Id,
    pool: ThreadPool,
    /// False if `spawn` drops the sentinel at once, because the runtime has shut down already.
    has_lived: Arc<AtomicBool>,
}

impl Drop for Sentinel {
    fn drop(&mut self) {
        if !self.has_lived.load(Relaxed) {
            self.pool.engine().drop_shutdown_hooks();
        }
        // The pool stays registered meanwhile, since `on_shutdown` may look it up.
        self.pool.engine().leave_runtime();
        registry().retain(|(id, _)| *id != self.runtime);
    }
}
