//! The public face of a pool: making one, configuring it and looking at it.

mod enqueue;
mod global;
mod keys;
mod lanes;
mod pause;
mod permit;
pub(crate) mod process_wide;
pub(crate) mod runtime;
mod schedule;
mod shutdown;
mod submit;
mod task_builder;
mod weak;

use std::cmp::Reverse;
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

pub use global::{global, set_global, spawn_blocking};
pub use lanes::Lanes;
pub use permit::Permit;
pub use shutdown::ShutdownReport;
pub use task_builder::TaskBuilder;
pub(crate) use task_builder::submit_without_policy;
pub use weak::WeakThreadPool;

use crate::config::{ELASTIC_MAX, THREAD_LIMIT};
use crate::engine::{AutoLimit, Engine};
use crate::task::{Flag, Options};
use crate::{Builder, Config, ConfigError, KindStats, RejectionPolicy, Stats, TaskInfo};

/// A pool of threads for blocking work.
///
/// This is a cheap shared handle. Dropping the last one is [`shutdown`](Self::shutdown): it never
/// blocks, and accepted tasks still run. The pool belongs to no runtime and may outlive several,
/// unless it is a [runtime's own](Self::current), which shuts down with its runtime instead.
///
/// [Dropping a tokio runtime](crate::guide::shutdown) waits for the tasks that were submitted from it,
/// unless the pool is a [daemon](Builder::daemon).
#[derive(Clone)]
pub struct ThreadPool {
    handle: Arc<ShutdownOnDrop>,
}

/// Shuts the pool down when the last `ThreadPool` is dropped. Workers and permits hold the engine
/// directly, so they do not keep the pool running.
struct ShutdownOnDrop(Arc<Engine>);

impl Drop for ShutdownOnDrop {
    fn drop(&mut self) {
        self.0.shutdown();
    }
}

impl ThreadPool {
    /// The limits of tokio's blocking pool: up to 512 threads that leave after 10 s idle, and an
    /// unbounded queue.
    pub fn new() -> ThreadPool {
        preset(like_tokio())
    }

    /// [`new`](Self::new), with an automatic [CPU limit](crate::guide::cpu_limit) that follows the CPU
    /// count. Long tasks take turns, and light work does not wait for them. It suits any mix of
    /// work.
    pub fn adaptive() -> ThreadPool {
        preset(like_tokio().auto_limit(AutoLimit::unshared()))
    }

    /// Up to `threads` threads that stay, started as they are needed, and an unbounded queue.
    ///
    /// # Panics
    ///
    /// If `threads` is 0 or above 2<sup>29</sup> − 1.
    #[track_caller]
    pub fn fixed(threads: usize) -> ThreadPool {
        preset(ThreadPool::builder().max_threads(threads))
    }

    /// One thread, which runs tasks of equal priority strictly in order.
    pub fn single() -> ThreadPool {
        ThreadPool::fixed(1)
    }

    /// A thread for every task that finds none idle, each leaving after 60 s idle. Nothing queues.
    pub fn cached() -> ThreadPool {
        preset(ThreadPool::builder().core_threads(0).max_threads(THREAD_LIMIT).queue_capacity(0))
    }

    /// Starts configuring a pool.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn from_engine(engine: Arc<Engine>) -> ThreadPool {
        ThreadPool { handle: Arc::new(ShutdownOnDrop(engine)) }
    }

    #[inline]
    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.handle.0
    }

    /// Prepares `options` for the tasks of a `map`, stream, reader or writer, which are never shed
    /// once it has begun. If the pool sheds, other tasks may overtake them. Those other tasks would
    /// otherwise be shed for a delay that they did not cause.
    pub(crate) fn giving_way_if_shedding(&self, mut options: Options) -> Options {
        if self.engine().has_target_delay() {
            options.set(Flag::GivesWay);
        }
        options
    }

    /// The pool's [name](Builder::name).
    pub fn name(&self) -> &str {
        &self.engine().shared.name
    }

    /// The current settings.
    pub fn config(&self) -> Config {
        self.engine().config()
    }

    /// Changes all settings at once, for idle threads too.
    ///
    /// Raising `core_threads` starts threads for queued tasks. Lowering `max_threads` retires the
    /// excess threads as they finish their tasks, even if more are queued. Lowering
    /// `queue_capacity` drops no task. Changing an automatic `cpu_limit` makes it an explicit limit,
    /// for this pool's own tasks. Turning it off and then back to its old value does not.
    ///
    /// # Errors
    ///
    /// As for [`Builder::build`]. Nothing changes then.
    pub fn set_config(&self, config: Config) -> Result<(), ConfigError> {
        config.check()?;
        self.engine().set_config(config);
        Ok(())
    }

    /// Changes what happens to a task that is submitted while the pool is full.
    pub fn set_rejection_policy(&self, policy: RejectionPolicy) {
        self.engine().set_policy(policy);
    }

    /// Starts one core thread ahead of need. False if there are enough, the pool is shut down, or
    /// the spawn failed.
    pub fn prestart_core_thread(&self) -> bool {
        self.engine().prestart()
    }

    /// Starts the missing core threads, and returns how many it started.
    pub fn prestart_all_core_threads(&self) -> usize {
        // Bounded, because with `core_timeout` threads may leave as fast as they are started.
        let most = self.config().core_threads;
        let mut started = 0;
        while started < most && self.prestart_core_thread() {
            started += 1;
        }
        started
    }

    /// The gauges and counters, all from one instant.
    pub fn stats(&self) -> Stats {
        self.engine().stats()
    }

    /// How long the oldest accepted task that has not started has waited, in the queue or in a
    /// [lane](crate::Lanes). It is zero if there is none. A scheduled task waits from its due time.
    ///
    /// It grows while the pool is stalled, when no counter moves, so it suits a health check. Poll
    /// it as often as you like: all the calls together look at each waiting task only once.
    ///
    /// ```
    /// # let pool = surgepool::ThreadPool::new();
    /// let is_healthy = pool.oldest_wait() < std::time::Duration::from_secs(5);
    /// # assert!(is_healthy);
    /// ```
    pub fn oldest_wait(&self) -> Duration {
        self.engine().oldest_wait()
    }

    /// The tasks waiting for a thread, in run order, and then those waiting in lanes. Holds the
    /// pool's lock while it copies them.
    pub fn queued_tasks(&self) -> Vec<TaskInfo> {
        self.engine().queued_tasks()
    }

    /// The tasks that workers are running.
    pub fn running_tasks(&self) -> Vec<TaskInfo> {
        self.engine().running_tasks()
    }

    /// What each kind of work has cost, most run time first. It is empty unless the pool
    /// [keeps a profile](Builder::profile). Holds the pool's lock while it counts the queue.
    ///
    /// ```
    /// let pool = surgepool::ThreadPool::adaptive();
    /// pool.submit(|| 2 + 2).blocking_join().unwrap();
    /// for kind in pool.profile() {
    ///     println!("{kind}");
    /// }
    /// ```
    pub fn profile(&self) -> Vec<KindStats> {
        let mut kinds = self.engine().profile();
        kinds.sort_by_key(|kind| Reverse(kind.run_time));
        kinds
    }

    /// Waits for a moment when nothing is queued or running. Tasks that are not yet due do not
    /// count. If a task of this pool waits for this future, it never resolves.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn idle(&self) {
        self.engine().idle().await;
    }
}

fn like_tokio() -> Builder {
    let builder = ThreadPool::builder().core_threads(0).max_threads(ELASTIC_MAX);
    builder.keep_alive(Duration::from_secs(10))
}

#[track_caller]
fn preset(builder: Builder) -> ThreadPool {
    match builder.build() {
        Ok(pool) => pool,
        Err(error) => panic!("{error}"),
    }
}

impl Default for ThreadPool {
    /// [`ThreadPool::new`].
    fn default() -> ThreadPool {
        ThreadPool::new()
    }
}

// A panic never leaves a pool half changed.
impl UnwindSafe for ThreadPool {}
impl RefUnwindSafe for ThreadPool {}

impl fmt::Debug for ThreadPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ThreadPool")
            .field("name", &self.name())
            .field("state", &self.state())
            .field("config", &self.config())
            .field("stats", &self.stats())
            .finish()
    }
}
