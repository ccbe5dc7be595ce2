//! The settings that can change while a pool runs.

use std::error::Error;
use std::fmt;
use std::time::Duration;

/// The highest `max_threads`. It is the limit of Java's `ThreadPoolExecutor`, so that Java
/// configurations carry over.
pub(crate) const THREAD_LIMIT: usize = (1 << 29) - 1;

/// The default `max_threads` of a pool that sizes itself, the same as tokio's
/// `max_blocking_threads`.
pub(crate) const ELASTIC_MAX: usize = 512;

/// When a pool starts a thread rather than queue a task.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(rename_all = "snake_case"))]
pub enum Growth {
    /// Java's order. Below `core_threads`, start a thread even if others are idle. Otherwise queue
    /// the task. If the queue is full, start a thread up to `max_threads`, which runs the new task
    /// ahead of the queue. With an unbounded queue the pool never grows beyond `core_threads`, or
    /// one thread if that is 0.
    QueueFirst,
    /// Use an idle thread if there is one. Otherwise start a thread, up to `max_threads`, and only
    /// then queue the task.
    Eager,
}

/// The settings that can change while a pool runs: its sizes, its growth rule, and its limits apart
/// from the [weight limit](crate::Builder::weight_limit).
///
/// Read it with [`ThreadPool::config`](crate::ThreadPool::config), change its fields and pass it
/// to [`ThreadPool::set_config`](crate::ThreadPool::set_config). `Config::default()` has the
/// [`Builder`](crate::Builder)'s defaults. Unlike the builder's methods, assigning one field leaves
/// the others as they are: after lowering `max_threads`, lower `core_threads` too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// Threads that stay when idle, unless `core_timeout` is set. At most `max_threads`.
    pub core_threads: usize,
    /// The most tasks that run at once: from 1 to 2<sup>29</sup> − 1.
    pub max_threads: usize,
    /// How long a thread beyond `core_threads` stays idle before it leaves.
    pub keep_alive: Duration,
    /// Whether core threads leave after `keep_alive` too. Needs a `keep_alive` above zero.
    pub core_timeout: bool,
    /// How many tasks may wait for a thread. `None` is unbounded, and 0 a direct hand-off.
    pub queue_capacity: Option<usize>,
    /// When to start a thread rather than queue.
    pub growth: Growth,
    /// About how many tasks may compute at once: see [`cpu_limit`](crate::Builder::cpu_limit).
    /// Above zero.
    pub cpu_limit: Option<usize>,
    /// How long tasks should wait: see [`target_delay`](crate::Builder::target_delay). Above zero.
    pub target_delay: Option<Duration>,
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        let Config { core_threads: core, max_threads: max, .. } = *self;
        let fault = if max == 0 || max > THREAD_LIMIT {
            Fault::Max(max)
        } else if core > max {
            Fault::CoreAboveMax { core, max }
        } else if self.core_timeout && self.keep_alive.is_zero() {
            Fault::ZeroKeepAlive
        } else if self.cpu_limit == Some(0) {
            Fault::ZeroCpuLimit
        } else if self.target_delay == Some(Duration::ZERO) {
            Fault::ZeroTargetDelay
        } else {
            return Ok(());
        };
        Err(ConfigError(fault))
    }
}

impl Default for Config {
    fn default() -> Config {
        PartialConfig::default().complete()
    }
}

/// A `Config` whose unset values have yet to get their defaults, which depend on the values that
/// are set.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PartialConfig {
    pub(crate) core_threads: Option<usize>,
    pub(crate) max_threads: Option<usize>,
    pub(crate) keep_alive: Option<Duration>,
    pub(crate) core_timeout: bool,
    pub(crate) queue_capacity: Option<usize>,
    pub(crate) growth: Option<Growth>,
    pub(crate) cpu_limit: Option<usize>,
    pub(crate) target_delay: Option<Duration>,
}

impl PartialConfig {
    /// Fills in the defaults and validates the result. If `max_threads` is invalid only because it
    /// defaulted to `core_threads`, the error names `core_threads`, which the user set.
    pub(crate) fn checked(self) -> Result<Config, ConfigError> {
        let config = self.complete();
        match config.check() {
            Err(ConfigError(Fault::Max(core))) if self.max_threads.is_none() => {
                Err(ConfigError(Fault::MaxFromCore(core)))
            }
            checked => checked.map(|()| config),
        }
    }

    pub(crate) fn complete(mut self) -> Config {
        let has_size = self.core_threads.is_some() || self.max_threads.is_some();
        if self.cpu_limit.is_some() && !has_size {
            self.core_threads = Some(0);
            self.max_threads = Some(ELASTIC_MAX);
        }
        let max_threads =
            self.max_threads.or(self.core_threads).unwrap_or_else(crate::sys::sync::cpus);
        let default_growth = if self.queue_capacity.is_some() && self.cpu_limit.is_none() {
            Growth::QueueFirst
        } else {
            Growth::Eager
        };
        Config {
            core_threads: self.core_threads.unwrap_or(max_threads),
            max_threads,
            keep_alive: self.keep_alive.unwrap_or(Duration::from_secs(60)),
            core_timeout: self.core_timeout,
            queue_capacity: self.queue_capacity,
            growth: self.growth.unwrap_or(default_growth),
            cpu_limit: self.cpu_limit,
            target_delay: self.target_delay,
        }
    }
}

impl From<Config> for PartialConfig {
    fn from(config: Config) -> PartialConfig {
        PartialConfig {
            core_threads: Some(config.core_threads),
            max_threads: Some(config.max_threads),
            keep_alive: Some(config.keep_alive),
            core_timeout: config.core_timeout,
            queue_capacity: config.queue_capacity,
            growth: Some(config.growth),
            cpu_limit: config.cpu_limit,
            target_delay: config.target_delay,
        }
    }
}

/// An invalid setting. The message names it, and its value or where to set it instead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError(Fault);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Fault {
    Max(usize),
    MaxFromCore(usize),
    ZeroWeightLimit,
    CoreAboveMax { core: usize, max: usize },
    ZeroKeepAlive,
    ZeroCpuLimit,
    ZeroTargetDelay,
    NulInName(String),
    NotForRuntime(&'static str),
    PoolExists,
}

/// The error for a setting that a runtime's pool cannot have.
pub(crate) fn not_for_runtime(setting: &'static str) -> ConfigError {
    ConfigError(Fault::NotForRuntime(setting))
}

/// The error for a call of `configure` from a runtime that has its pool already.
pub(crate) fn pool_exists() -> ConfigError {
    ConfigError(Fault::PoolExists)
}

pub(crate) fn check_name(name: &str) -> Result<(), ConfigError> {
    if name.contains('\0') {
        return Err(ConfigError(Fault::NulInName(name.to_owned())));
    }
    Ok(())
}

pub(crate) fn check_weight_limit(limit: Option<u64>) -> Result<(), ConfigError> {
    if limit == Some(0) {
        return Err(ConfigError(Fault::ZeroWeightLimit));
    }
    Ok(())
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Fault::Max(max) => {
                write!(f, "max_threads is {max}, but must be from 1 to {THREAD_LIMIT}")
            }
            Fault::ZeroWeightLimit => f.write_str("weight_limit is 0, but must be above zero"),
            Fault::MaxFromCore(core) => write!(
                f,
                "core_threads is {core} and max_threads, which is not set, followed it: \
                 max_threads is {core}, but must be from 1 to {THREAD_LIMIT}"
            ),
            Fault::CoreAboveMax { core, max } => {
                write!(f, "core_threads is {core}, but must not exceed max_threads ({max})")
            }
            Fault::ZeroKeepAlive => {
                f.write_str("keep_alive is 0s, but must be above zero when core_timeout is true")
            }
            Fault::ZeroCpuLimit => f.write_str("cpu_limit is 0, but must be above zero or unset"),
            Fault::ZeroTargetDelay => {
                f.write_str("target_delay is 0s, but must be above zero or unset")
            }
            Fault::NulInName(name) => write!(f, "name is {name:?}, but must not contain a NUL"),
            Fault::NotForRuntime(setting) => write!(
                f,
                "{setting} cannot apply to a runtime's pool, which ends with its runtime: set it \
                 on a pool of your own, from ThreadPool::builder"
            ),
            Fault::PoolExists => f.write_str(
                "this runtime's pool exists already: call configure before the first task, or \
                 change the pool with ThreadPool::current().set_config",
            ),
        }
    }
}

impl Error for ConfigError {}
