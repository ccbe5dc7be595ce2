//! Building a pool.

use std::any::Any;
use std::time::Duration;
use std::{fmt, io};

use tokio::runtime::Handle;

use crate::config::{self, PartialConfig};
use crate::engine::{Engine, Hooks, OnceHook, Setup};
use crate::sys::sync::thread;
use crate::{Config, ConfigError, Growth, Outcome, RejectionPolicy, TaskInfo};
use crate::{ThreadPool, WorkerThread};

/// Configures a [`ThreadPool`].
///
/// Every hook runs outside the pool's locks and may call back into the pool. A panic in one is
/// logged and changes nothing else. Setting a hook again replaces it.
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
#[must_use = "a builder does nothing until `build` is called"]
pub struct Builder {
    partial: PartialConfig,
    setup: Setup,
}

impl Builder {
    /// Names the pool in traces and metrics, and its threads `{name}-{n}`. Default: `surgepool`.
    pub fn name(mut self, name: impl Into<String>) -> Builder {
        self.setup.name = name.into();
        self
    }

    /// The threads that stay when idle. Default: `max_threads`, or 0 with a `cpu_limit` alone.
    pub fn core_threads(mut self, n: usize) -> Builder {
        self.partial.core_threads = Some(n);
        self
    }

    /// The most tasks that run at once. Default: `core_threads` if set, else 512 with a `cpu_limit`,
    /// else the CPU count.
    pub fn max_threads(mut self, n: usize) -> Builder {
        self.partial.max_threads = Some(n);
        self
    }

    /// How long a thread above core stays idle before it leaves. Default: 60 s.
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
    pub fn queue_capacity(mut self, n: usize) -> Builder {
        self.partial.queue_capacity = Some(n);
        self
    }

    /// When to start a thread rather than queue. Default: [`Growth::Eager`] with an unbounded queue,
    /// where the other never reaches max, or with a `cpu_limit`. Otherwise [`Growth::QueueFirst`].
    pub fn growth(mut self, growth: Growth) -> Builder {
        self.partial.growth = Some(growth);
        self
    }

    /// Lets about `n` tasks compute at once. Up to `max_threads`, more start while some are
    /// blocked, and a kind of work with nothing computing never waits. Tasks declare nothing. If neither core nor max is set, they are 0 and
    /// 512. Default: no limit.
    ///
    /// It needs Linux's `/proc`. Elsewhere the limit is off, which is logged once. The
    /// [guide](crate::guide::sizing) says what it costs.
    pub fn cpu_limit(mut self, n: usize) -> Builder {
        self.partial.cpu_limit = Some(n);
        self
    }

    /// Whether to keep the figures of [`ThreadPool::profile`], which costs a look at the clock for
    /// each task. Default: while the pool has a `cpu_limit`.
    pub fn profile(mut self, keep: bool) -> Builder {
        self.setup.profile = Some(keep);
        self
    }

    /// Sheds load by how long tasks wait. Default: off.
    ///
    /// A burst may wait. But once some task or other has been waiting longer than `target`
    /// throughout 20 × `target`, a task that has waited over twice `target` is refused as
    /// [`Saturated`](crate::RejectReason::Saturated), until the backlog is gone. The
    /// [guide](crate::guide::back_pressure) says which tasks are spared.
    pub fn target_delay(mut self, target: Duration) -> Builder {
        self.partial.target_delay = Some(target);
        self
    }

    /// Replaces all the settings of a [`Config`], such as one read from a file, including any that
    /// were set before this call.
    pub fn config(mut self, config: Config) -> Builder {
        self.partial = config.into();
        self
    }

    /// What a full pool does with one more task. Default: [`RejectionPolicy::Abort`].
    pub fn rejection_policy(mut self, policy: RejectionPolicy) -> Builder {
        self.setup.policy = policy;
        self
    }

    /// The stack size of each worker. Default: std's.
    pub fn stack_size(mut self, bytes: usize) -> Builder {
        self.setup.stack_size = Some(bytes);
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

    /// Runs on the worker before each task, inside the task's span.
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
    /// The task is left alone. To interrupt one, give it a [timeout](crate::TaskBuilder::timeout).
    pub fn on_stuck_task(
        mut self,
        after: Duration,
        f: impl Fn(&TaskInfo) + Send + Sync + 'static,
    ) -> Builder {
        self.setup.stuck_after = Some(after);
        self.setup.hooks.on_stuck_task = Some(Box::new(f));
        self
    }

    /// Receives each panic that no handle will report: the task had none, or it was dropped
    /// unread. Default: a `tracing` error.
    pub fn on_unobserved_panic(
        mut self,
        f: impl Fn(&TaskInfo, &(dyn Any + Send)) + Send + Sync + 'static,
    ) -> Builder {
        self.setup.hooks.on_unobserved_panic = Some(Box::new(f));
        self
    }

    /// Runs once, on the thread that first shuts the pool down, in either way.
    pub fn on_shutdown(mut self, f: impl FnOnce() + Send + 'static) -> Builder {
        self.setup.hooks.on_shutdown = Some(OnceHook::new(f));
        self
    }

    /// Runs once, in [`Tidying`](crate::State::Tidying): after every worker has exited and before
    /// any waiter wakes.
    pub fn on_terminated(mut self, f: impl FnOnce() + Send + 'static) -> Builder {
        self.setup.hooks.on_terminated = Some(OnceHook::new(f));
        self
    }

    /// Whether delayed tasks that are not yet due still run after
    /// [`shutdown`](ThreadPool::shutdown), and so delay termination. Default: on.
    pub fn run_delayed_after_shutdown(mut self, on: bool) -> Builder {
        self.setup.delayed_after_shutdown = on;
        self
    }

    /// Whether a series goes on after [`shutdown`](ThreadPool::shutdown), until it is aborted or
    /// [`shutdown_now`](ThreadPool::shutdown_now) is called. Default: off.
    pub fn run_periodic_after_shutdown(mut self, on: bool) -> Builder {
        self.setup.periodic_after_shutdown = on;
        self
    }

    /// Whether threads may wait actively while tasks come microseconds apart: one worker spins if
    /// a CPU is spare, and a lone caller spins briefly in `poll`. Default: on.
    pub fn spin(mut self, on: bool) -> Builder {
        self.setup.spin = on;
        self
    }

    /// Keeps tokio's paused test clock from jumping ahead while tasks are queued or running, as
    /// `spawn_blocking` does. Default: off.
    ///
    /// It works by keeping one `spawn_blocking` task alive on each current-thread runtime that has
    /// tasks in the pool, so dropping that runtime waits for them. The pool's own timers always
    /// keep real time.
    pub fn hold_paused_clock(mut self, on: bool) -> Builder {
        self.setup.hold_paused_clock = on;
        self
    }

    pub(crate) fn borrow_threads(mut self, runtime: Handle) -> Builder {
        (self.setup.runtime, self.setup.borrows) = (Some(runtime), true);
        self
    }

    /// Follows the rules for borrowed threads, on threads that loom can see.
    #[cfg(surgepool_loom)]
    pub fn as_if_borrowing(mut self) -> Builder {
        self.setup.borrows = true;
        self
    }

    /// For the rest of this test, readings find every thread computing rather than blocked.
    #[cfg(surgepool_loom)]
    pub fn as_if_computing(self) -> Builder {
        crate::sys::thread_state::MODELS_COMPUTE.set(true);
        self
    }

    /// Builds the pool. It starts no thread and needs no runtime.
    ///
    /// # Errors
    ///
    /// If max is 0 or above 2<sup>29</sup> − 1, core is above max, `core_timeout` is set with a
    /// zero `keep_alive`, `cpu_limit` or `target_delay` is zero, or the name contains a NUL.
    pub fn build(self) -> Result<ThreadPool, ConfigError> {
        let config = self.partial.checked()?;
        config::check_name(&self.setup.name)?;
        Ok(ThreadPool::from_engine(Engine::new(config, self.setup)))
    }
}

impl Default for Builder {
    fn default() -> Builder {
        let setup = Setup {
            name: "surgepool".to_owned(),
            policy: RejectionPolicy::Abort,
            stack_size: None,
            delayed_after_shutdown: true,
            periodic_after_shutdown: false,
            spin: true,
            hold_paused_clock: false,
            stuck_after: None,
            profile: None,
            runtime: None,
            borrows: false,
            hooks: Hooks::default(),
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
