//! The pool that a whole process shares.

use std::sync::OnceLock;

use super::ThreadPool;
use crate::JoinHandle;

static GLOBAL: OnceLock<ThreadPool> = OnceLock::new();

/// Runs `f` on the [`global`] pool: [`task::spawn_blocking`](crate::task::spawn_blocking) for
/// code that has no tokio runtime.
///
/// If the caller is in a runtime, [dropping that runtime](crate::guide::shutdown) waits for the task.
/// Otherwise nothing does, so join the task before `main` returns, or shut the pool down and wait
/// for it to terminate.
///
/// ```
/// let here = surgepool::spawn_blocking(|| std::fs::canonicalize(".")).blocking_join()??;
/// # Ok::<(), std::io::Error>(())
/// ```
#[track_caller]
pub fn spawn_blocking<F, T>(f: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    global().submit(f)
}

/// The process's shared pool: the one given to [`set_global`], or else a
/// [`ThreadPool::adaptive`] that is made on first use, for the CPUs of the whole process. That
/// default pool shares its CPU limit with the runtimes' pools, and
/// [`SURGEPOOL_CPU_LIMIT`](crate::guide::cpu_limit#turning-it-off) applies to it.
///
/// Once it has been shut down it refuses every task, so only `main` should shut it down.
pub fn global() -> &'static ThreadPool {
    if let Some(pool) = GLOBAL.get() {
        return pool;
    }
    // Build the pool outside `get_or_init`: building may call a metrics recorder or a tracing
    // subscriber, which may call `global` again.
    let pool = super::process_wide::global_pool();
    GLOBAL.get_or_init(|| pool)
}

/// Makes `pool` the [`global`] one. Call it at the start of `main`.
///
/// # Errors
///
/// Gives `pool` back if the global pool has been set or used already.
pub fn set_global(pool: ThreadPool) -> Result<(), ThreadPool> {
    GLOBAL.set(pool)
}
