//! Building a pool.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use crate::config::{self, PartialConfig};
use crate::engine::{AutoLimit, Engine, Hooks, OnceHook, RegisterMetrics, Setup};
use crate::sys::sync::thread;
use crate::{Config, ConfigError, Growth, Outcome, RejectionPolicy, TaskInfo};
use crate::{ThreadPool, WorkerThread};

#[cfg(feature = "metrics")]
const METRICS: Option<RegisterMetrics> = Some(crate::integrations::metrics::register);
#[cfg(not(feature = "metrics"))]
const METRICS: Option<RegisterMetrics> = None;

/// Configures a [`ThreadPool`], from [`ThreadPool::builder`]. By default the pool has up to one
/// thread for each CPU, and an unbounded queue.
///
/// ```
/// use surgepool::{Growth, ThreadPool};
///
/// let pool = ThreadPool::builder()
///     .name("db")
///     .core_threads(4)
///     .max_threads(16)
///     .queue_capacity(256)
///     .growth(Growth::Eager)
///     .build()?;
/// # Ok::<(), surgepool::ConfigError>(())
/// ```
///
/// Every hook runs outside the pool's locks and may call back into the pool. A panic in
/// [`before_task`](Self::before_task) fails that task. A panic in any other hook is logged and
/// changes nothing else. Setting a hook again replaces it.
#[must_use = "a builder does nothing until `build` is called"]
pub struct Builder {
    partial: PartialConfig,
    setup: Setup,
}

/// The name, the threads and the queue, and building the pool.
impl Builder {
    /// Names the pool in traces and metrics, and its threads `{name}-{n}`. Default: `surgepool`.
    pub fn name(mut self, name: impl Into<String>) -> Builder {
        self.setup.name = name.into();
        self
    }

    /// The most tasks that run at once. Default: `core_threads` if set, else 512 if there is a
    /// `cpu_limit`, else the CPU count.
    pub fn max_threads(mut self, n: usize) -> Builder {
        self.partial.max_threads = Some(n);
        self
    }

    /// The threads that stay when idle. Default: `max_threads`, or 0 if `cpu_limit` is set and
    /// `max_threads` is not.
    pub fn core_threads(mut self, n: usize) -> Builder {
        self.partial.core_threads = Some(n);
        self
    }

    /// How long a thread beyond `core_threads` stays idle before it leaves. Default: 60 s.
    pub fn keep_alive(mut self, time: Duration) -> Builder {
        self.partial.keep_alive = Some(time);
        self
    }

    /// Lets core threads leave after `keep_alive` too. Default: off.
    pub fn core_timeout(mut self, on: bool) -> Builder {
        self.partial.core_timeout = on;
        self
    }

    /// How many tasks may wait for a thread; 0 is a direct hand-off. Default: unbounded.
    ///
    /// Tasks that wait for the CPU limit, for weight or for a paused pool take this room too.
    pub fn queue_capacity(mut self, n: usize) -> Builder {
        self.partial.queue_capacity = Some(n);
        self
    }

    /// What happens to a task that is submitted while the pool is full. Default:
    /// [`RejectionPolicy::Abort`].
    pub fn rejection_policy(mut self, policy: RejectionPolicy) -> Builder {
        self.setup.policy = policy;
        self
    }

    /// When to start a thread rather than queue a task. Default: [`Growth::QueueFirst`] if the
    /// queue is bounded and there is no `cpu_limit`, and otherwise [`Growth::Eager`]. With an
    /// unbounded queue, `QueueFirst` would never grow the pool to `max_threads`.
    pub fn growth(mut self, growth: Growth) -> Builder {
        self.partial.growth = Some(growth);
        self
    }

    /// Takes all the settings of a [`Config`], such as one read from a file. They replace any of
    /// the same settings that were made before this call.
    pub fn config(mut self, config: Config) -> Builder {
        self.partial = config.into();
        self.setup.auto_limit = None;
        self
    }

    /// Builds the pool. It starts no thread and needs no runtime.
    ///
    /// # Errors
    ///
    /// If `max_threads` is 0 or above 2<sup>29</sup> − 1, `core_threads` is above `max_threads`,
    /// `core_timeout` is set with a zero `keep_alive`, `cpu_limit`, `target_delay` or
    /// `weight_limit` is zero, or the name contains a NUL.
    pub fn build(self) -> Result<ThreadPool, ConfigError> {
        let (config, setup) = self.checked()?;
        Ok(ThreadPool::from_engine(Engine::new(config, setup)))
    }

    pub(crate) fn checked(self) -> Result<(Config, Setup), ConfigError> {
        let config = self.partial.checked()?;
        config::check_name(&self.setup.name)?;
        config::check_weight_limit(self.setup.weight_limit)?;
        Ok((config, self.setup))
    }
}

/// Limits on CPU use, waiting time and weight.
impl Builder {
    /// Lets about `n` tasks compute at once. Default: no limit.
    ///
    /// Tasks need not declare whether they compute or block: the pool observes them. While some
    /// tasks are blocked, more start, up to `max_threads`. The limit never holds back a
    /// [kind](crate::KindStats) of work that has no task computing, and lets a kind that mixes short
    /// runs with long ones go up to `4n`. If neither `core_threads` nor `max_threads` is set, they
    /// become 0 and 512.
    ///
    /// The limit needs Linux's `/proc`. Elsewhere it is off, which is logged once. The
    /// [guide](crate::guide::cpu_limit) says what it costs.
    pub fn cpu_limit(mut self, n: usize) -> Builder {
        self.partial.cpu_limit = Some(n);
        self.setup.auto_limit = None;
        self
    }

    /// Sheds load by how long tasks wait, apart from the time for which the pool is
    /// [paused](ThreadPool::pause). Default: off.
    ///
    /// Short bursts are tolerated. The pool becomes overloaded when, throughout a period of 20 ×
    /// `target`, there has always been some task that has waited longer than `target`. From then
    /// until the backlog is gone, a task that has waited over twice `target` is refused as
    /// [`Saturated`](crate::RejectReason::Saturated). The [guide](crate::guide::back_pressure) says
    /// which tasks are never shed.
    pub fn target_delay(mut self, target: Duration) -> Builder {
        self.partial.target_delay = Some(target);
        self
    }

    /// The most that the [weights](crate::TaskBuilder::weight) of the running tasks may add up to.
    /// It must be above zero, and is in a unit of your choice, such as bytes. Default: no limit.
    ///
    /// It cannot be changed later. The [guide](crate::guide::sharing) has the rules.
    ///
    /// ```
    /// let pool = surgepool::ThreadPool::builder().weight_limit(256 << 20).build()?;
    /// let size = 10 << 20;
    /// let buffer = pool.task().weight(size).submit(move || vec![0u8; size as usize].len());
    /// # assert_eq!(buffer.blocking_join()?, 10 << 20);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn weight_limit(mut self, total: u64) -> Builder {
        self.setup.weight_limit = Some(total);
        self
    }

    pub(crate) fn auto_limit(mut self, limit: Arc<AutoLimit>) -> Builder {
        self.partial.cpu_limit = Some(limit.last_value());
        self.setup.auto_limit = Some(limit);
        self
    }

    /// Makes the pools automatic, with one limit of 1 between them.
    #[cfg(surgepool_loom)]
    pub fn as_if_sharing<const N: usize>(builders: [Builder; N]) -> [Builder; N] {
        let limit = AutoLimit::new(|| Ok(1));
        builders.map(|builder| builder.auto_limit(Arc::clone(&limit)))
    }

    /// For the rest of this test, every sample reports a thread as computing rather than blocked.
    #[cfg(surgepool_loom)]
    pub fn as_if_computing(self) -> Builder {
        crate::sys::thread_state::MODELS_COMPUTE.set(true);
        self
    }
}

/// Shutdown and exit.
impl Builder {
    /// Whether delayed tasks that are not yet due still run after
    /// [`shutdown`](ThreadPool::shutdown), and so delay termination. Default: on, except for a
    /// runtime's pool.
    pub fn run_delayed_after_shutdown(mut self, on: bool) -> Builder {
        self.setup.delayed_after_shutdown = Some(on);
        self
    }

    /// Whether a periodic task keeps running after [`shutdown`](ThreadPool::shutdown), until it is
    /// aborted or [`shutdown_now`](ThreadPool::shutdown_now) is called. Default: off.
    pub fn run_periodic_after_shutdown(mut self, on: bool) -> Builder {
        self.setup.periodic_after_shutdown = on;
        self
    }

    /// Lets a runtime's drop, and so the end of `main`, go ahead without waiting for this pool.
    /// Default: off.
    ///
    /// Use it for tasks that never end, and for a task that drops the runtime that submitted it.
    /// Tasks that are unfinished when the process exits are lost. The
    /// [guide](crate::guide::shutdown) says what a drop waits for.
    pub fn daemon(mut self, on: bool) -> Builder {
        self.setup.daemon = on;
        self
    }

    /// Runs once, on the thread that first shuts the pool down, whether gracefully or with
    /// `shutdown_now`.
    pub fn on_shutdown(mut self, f: impl FnOnce() + Send + 'static) -> Builder {
        self.setup.hooks.on_shutdown = Some(OnceHook::new(f));
        self
    }

    /// Runs once, in [`Tidying`](crate::State::Tidying): after every worker has exited and before
    /// any caller that awaits termination is woken.
    pub fn on_terminated(mut self, f: impl FnOnce() + Send + 'static) -> Builder {
        self.setup.hooks.on_terminated = Some(OnceHook::new(f));
        self
    }
}

/// Watching tasks.
impl Builder {
    /// Runs on the worker before each task, inside the task's span.
    ///
    /// If it panics, the task does not run and `after_task` is not called. In every other way the
    /// panic counts as the task's own: the handle gives it, and it ends a periodic task, a stream,
    /// a reader or a writer.
    pub fn before_task(mut self, f: impl Fn(&TaskInfo) + Send + Sync + 'static) -> Builder {
        self.setup.hooks.before_task = Some(Box::new(f));
        self
    }

    /// Runs on the worker after each task, before its handle resolves.
    pub fn after_task(mut self, f: impl Fn(&TaskInfo, Outcome) + Send + Sync + 'static) -> Builder {
        self.setup.hooks.after_task = Some(Box::new(f));
        self
    }

    /// Reports each run that has lasted for `after`: once, with a `WARN` event and a call of `f` on
    /// the timer's thread. Until the run ends it counts in [`Stats::stuck`](crate::Stats::stuck).
    ///
    /// The task is left alone. To interrupt it, give it a [timeout](crate::TaskBuilder::timeout).
    pub fn on_stuck_task(
        mut self,
        after: Duration,
        f: impl Fn(&TaskInfo) + Send + Sync + 'static,
    ) -> Builder {
        self.setup.stuck_after = Some(after);
        self.setup.hooks.on_stuck_task = Some(Box::new(f));
        self
    }

    /// Receives each panic that no handle will report: the task had no handle, or its handle was
    /// dropped unread. Default: a `tracing` error.
    pub fn on_unobserved_panic(
        mut self,
        f: impl Fn(&TaskInfo, &(dyn Any + Send)) + Send + Sync + 'static,
    ) -> Builder {
        self.setup.hooks.on_unobserved_panic = Some(Box::new(f));
        self
    }

    /// Whether to keep the figures of [`ThreadPool::profile`]. Default: while the pool has a
    /// `cpu_limit`, and always for a runtime's pool and the default global pool.
    pub fn profile(mut self, keep: bool) -> Builder {
        self.setup.profile = Some(keep);
        self
    }
}

/// How threads start, wait and stop.
impl Builder {
    /// The stack size of each worker. Default: std's, or 8 MiB for a runtime's pool.
    pub fn stack_size(mut self, bytes: usize) -> Builder {
        self.setup.stack_size = Some(bytes);
        self
    }

    /// Runs on each worker before its first task, which waits for it.
    pub fn on_thread_start(mut self, f: impl Fn() + Send + Sync + 'static) -> Builder {
        self.setup.hooks.on_thread_start = Some(Box::new(f));
        self
    }

    /// Runs on each worker as it leaves.
    pub fn on_thread_stop(mut self, f: impl Fn() + Send + Sync + 'static) -> Builder {
        self.setup.hooks.on_thread_stop = Some(Box::new(f));
        self
    }

    /// Spawns the workers' threads with `f`, which must move the worker to a new thread and
    /// [`run`](WorkerThread::run) it there. The pool joins that thread before it terminates.
    ///
    /// An error, a panic or a dropped worker is a failed spawn. If the worker is running by then it
    /// carries on, but the pool has no handle to join its thread with.
    ///
    /// ```
    /// use surgepool::ThreadPool;
    ///
    /// let builder = ThreadPool::builder().thread_factory(|worker| {
    ///     std::thread::Builder::new().name(worker.name().to_owned()).spawn(|| worker.run())
    /// });
    /// ```
    pub fn thread_factory(
        mut self,
        f: impl Fn(WorkerThread) -> io::Result<thread::JoinHandle<()>> + Send + Sync + 'static,
    ) -> Builder {
        self.setup.hooks.factory = Some(Box::new(f));
        self
    }

    /// Whether threads may spin instead of sleeping while tasks arrive microseconds apart. One idle
    /// worker spins if a CPU is spare, and a caller that has its thread to itself spins briefly
    /// when it polls a handle. Default: on.
    pub fn spin(mut self, on: bool) -> Builder {
        self.setup.spin = on;
        self
    }
}

/// Testing with tokio's paused clock.
impl Builder {
    /// Keeps tokio's paused test clock from jumping ahead while tasks are queued or running, as
    /// `spawn_blocking` does. Default: off.
    ///
    /// A runtime's pool always does this. The queued tasks of a pool that is itself
    /// [paused](ThreadPool::pause) do not hold the clock. The pool's own timers always keep real
    /// time.
    pub fn hold_paused_clock(mut self, on: bool) -> Builder {
        self.setup.hold_paused_clock = on;
        self
    }
}

impl Default for Builder {
    fn default() -> Builder {
        let setup = Setup {
            name: "surgepool".to_owned(),
            policy: RejectionPolicy::Abort,
            stack_size: None,
            delayed_after_shutdown: None,
            periodic_after_shutdown: false,
            spin: true,
            hold_paused_clock: false,
            stuck_after: None,
            profile: None,
            runtime: None,
            daemon: false,
            weight_limit: None,
            auto_limit: None,
            hooks: Hooks::default(),
            metrics: METRICS,
        };
        Builder { partial: PartialConfig::default(), setup }
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("name", &self.setup.name)
            .field("config", &self.partial.complete())
            .field("rejection_policy", &self.setup.policy)
            .finish_non_exhaustive()
    }
}
