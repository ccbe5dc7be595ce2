//! The pool that each tokio runtime has.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::runtime::{Handle, Id, RuntimeFlavor};

use super::{TaskBuilder, ThreadPool, preset, shared};
use crate::JoinHandle;
use crate::config::THREAD_LIMIT;
use crate::task::{Options, current};

/// How long an idle worker keeps its thread, at most.
const KEEP_ALIVE: Duration = Duration::from_millis(5);
/// The same on a runtime whose clock can be paused, since a borrowed thread holds that still.
const PAUSABLE_KEEP_ALIVE: Duration = Duration::from_millis(1);

fn pools() -> MutexGuard<'static, HashMap<Id, ThreadPool>> {
    static POOLS: LazyLock<Mutex<HashMap<Id, ThreadPool>>> = LazyLock::new(Mutex::default);
    POOLS.lock().unwrap_or_else(PoisonError::into_inner)
}

thread_local! {
    /// The pool that this thread used last. Once its runtime has gone, it holds nothing of that.
    static LAST: RefCell<Option<(Id, ThreadPool)>> = const { RefCell::new(None) };
}

/// Runs `f` on the current runtime's [own pool](ThreadPool::current): a stand-in for
/// `tokio::task::spawn_blocking` that keeps CPU work from crowding out the runtime, or light work.
///
/// As with tokio's, dropping the runtime waits for the task, and one that comes after the runtime
/// has shut down is [cancelled](crate::JoinError::is_cancelled).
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
    with_pool(&runtime, |pool| TaskBuilder::new(pool, options).submit(f))
}

impl ThreadPool {
    /// The current runtime's own pool, which is made on first use and freed with the runtime.
    ///
    /// It is [adaptive](Self::adaptive), and **borrows its workers** from the runtime's blocking
    /// threads. So the runtime's stack size, thread names, hooks and `max_blocking_threads` apply, and
    /// its tasks run in that runtime's context whoever submits them. When the runtime shuts down the
    /// pool does too: accepted tasks run, and those that are not yet due are cancelled.
    ///
    /// Workers come and go within milliseconds, so a [`WorkerLocal`](crate::WorkerLocal) value that
    /// is costly to make belongs on a pool of your own.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    #[track_caller]
    pub fn current() -> ThreadPool {
        ThreadPool::of(&Handle::current())
    }

    /// That runtime's [own pool](Self::current). `ThreadPool::of(&handle).submit(f)` stands in for
    /// `handle.spawn_blocking(f)`.
    pub fn of(runtime: &Handle) -> ThreadPool {
        with_pool(runtime, ThreadPool::clone)
    }
}

/// `f` may run user code, which may come back here.
#[inline]
fn with_pool<R, F: FnOnce(&ThreadPool) -> R>(runtime: &Handle, f: F) -> R {
    let (id, mut f) = (runtime.id(), Some(f));
    let mut call = |pool: &ThreadPool| f.take().expect("it is called once")(pool);
    let cached = LAST.try_with(|last| match &*last.try_borrow().ok()? {
        Some((last, pool)) if *last == id && !pool.engine().has_lost_runtime() => Some(call(pool)),
        _ => None,
    });
    cached.ok().flatten().unwrap_or_else(|| call(&look_up(runtime)))
}

#[cold]
fn look_up(runtime: &Handle) -> ThreadPool {
    let id = runtime.id();
    let known = pools().get(&id).cloned();
    let pool = known.unwrap_or_else(|| register(runtime));
    // A worker stays with its own pool: if it joins a task that gets no thread it must run that
    // inline, which it cannot do for another pool.
    let is_own_worker =
        || current::with_task(|task| task.header.pool.traits.lender) == Some(Some(id));
    if pool.engine().has_lost_runtime() && !is_own_worker() {
        // A runtime drops its async tasks before it closes its blocking pool, and their destructors
        // may still have work for that. This pool asks it afresh, and ends with its last handle.
        return build(runtime);
    }
    let replace =
        |last: &RefCell<Option<_>>| Some(last.try_borrow_mut().ok()?.replace((id, pool.clone())));
    drop(LAST.try_with(replace));
    pool
}

fn register(runtime: &Handle) -> ThreadPool {
    // Built outside the lock, since that calls the metrics recorder.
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
    let is_pausable = runtime.runtime_flavor() == RuntimeFlavor::CurrentThread;
    let keep_alive = if is_pausable { PAUSABLE_KEEP_ALIVE } else { KEEP_ALIVE };
    // The runtime's own limit on threads applies, whether that is above 512 or below.
    let builder = shared().name("runtime").max_threads(THREAD_LIMIT).keep_alive(keep_alive);
    preset(builder.run_delayed_after_shutdown(false).borrow_threads(runtime.clone()))
}

/// Kept by a task that never ends. tokio has no other way to hear of a runtime's shutdown.
struct Sentinel(Id, ThreadPool);

impl Drop for Sentinel {
    fn drop(&mut self) {
        pools().remove(&self.0);
        self.1.engine().lose_runtime();
    }
}
