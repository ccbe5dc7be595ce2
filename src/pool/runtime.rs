//! The pool that each tokio runtime has.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::runtime::{Handle, Id};

use super::{TaskBuilder, ThreadPool, preset, process_wide};
use crate::JoinHandle;
use crate::config::THREAD_LIMIT;
use crate::task::{Options, is_large};

/// The longest that an idle worker keeps its borrowed thread before returning it to tokio.
const KEEP_ALIVE: Duration = Duration::from_millis(5);

fn pools() -> MutexGuard<'static, HashMap<Id, ThreadPool>> {
    static POOLS: LazyLock<Mutex<HashMap<Id, ThreadPool>>> = LazyLock::new(Mutex::default);
    POOLS.lock().unwrap_or_else(PoisonError::into_inner)
}

thread_local! {
    /// Caches the pool that this thread used last, to avoid the lock in `pools`. A stale entry does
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
    /// shuts down the pool does too: accepted tasks run, and those that are not yet due are
    /// cancelled.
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
    let known = pools().get(&id).cloned();
    let pool = known.unwrap_or_else(|| register(runtime));
    let replace =
        |last: &RefCell<Option<_>>| Some(last.try_borrow_mut().ok()?.replace((id, pool.clone())));
    drop(LAST.try_with(replace));
    pool
}

fn register(runtime: &Handle) -> ThreadPool {
    // Build the pool outside the lock, because building calls the user's metrics recorder.
    let (id, new) = (runtime.id(), build(runtime));
    let pool = pools().entry(id).or_insert_with(|| new.clone()).clone();
    if std::ptr::eq(&**pool.engine(), &**new.engine()) {
        let sentinel = Sentinel(id, new);
        runtime.spawn(async move {
            let _sentinel = sentinel;
            std::future::pending::<()>().await;
        });
    }
    pool
}

fn build(runtime: &Handle) -> ThreadPool {
    // The runtime's own limit on threads applies, whether that is above 512 or below.
    let builder = process_wide().name("runtime").max_threads(THREAD_LIMIT).keep_alive(KEEP_ALIVE);
    preset(builder.run_delayed_after_shutdown(false).borrow_threads(runtime.clone()))
}

/// Shuts a runtime's pool down when dropped. An async task that never completes owns the sentinel,
/// so the runtime drops it on shutdown. tokio offers no other notice of a shutdown.
struct Sentinel(Id, ThreadPool);

impl Drop for Sentinel {
    fn drop(&mut self) {
        pools().remove(&self.0);
        self.1.engine().leave_runtime();
    }
}
