//! The names of the time series, and the recorder's handles to them.

use std::sync::{Arc, RwLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use metrics::{Counter, Gauge, Histogram, Unit};

use crate::Stats;
use crate::stats::Figures;
use crate::sys::clock::Moment;
use crate::task::ByKind;

/// A name, a description, and how to read the value.
type Series<From, T> = (&'static str, &'static str, fn(&From) -> T);

/// The gauges that count something, and so can move by differences.
pub(super) const LEVELS: [Series<Figures, u64>; 15] = [
    ("surgepool_threads", "Worker threads", |f| f.stats.threads as u64),
    ("surgepool_max_threads", "The most worker threads allowed", |f| f.max_threads as u64),
    ("surgepool_active_threads", "Workers that are running a task", |f| f.stats.active as u64),
    ("surgepool_idle_threads", "Workers that are not running a task", |f| f.stats.idle as u64),
    ("surgepool_queued_tasks", "Tasks waiting for a thread", |f| f.stats.queued as u64),
    ("surgepool_scheduled_tasks", "Tasks waiting for their due time", |f| f.stats.scheduled as u64),
    ("surgepool_waiting_callers", "Callers waiting for capacity", |f| f.stats.waiting as u64),
    ("surgepool_reserved_permits", "Permits held", |f| f.stats.reserved as u64),
    ("surgepool_stuck_tasks", "Runs past the threshold of on_stuck_task", |f| f.stats.stuck as u64),
    ("surgepool_blocked_tasks", "Running tasks that the CPU limit found blocked", |f| {
        f.stats.blocked as u64
    }),
    ("surgepool_overloaded", "1 while target_delay sheds", |f| f.stats.overloaded.into()),
    ("surgepool_throttled_tasks", "Queued tasks that only the CPU limit holds", |f| {
        f.stats.throttled as u64
    }),
    ("surgepool_cpu_limit_active", "1 while a CPU limit is on", |f| {
        f.stats.cpu_limit_active.into()
    }),
    ("surgepool_paused", "1 while the pool is paused", |f| f.is_paused.into()),
    ("surgepool_running_weight", "The sum of the weights of the running tasks", |f| {
        f.stats.running_weight.min(MOST_EXACT)
    }),
];

/// A gauge is an `f64`, so above this its differences would not add up.
const MOST_EXACT: u64 = 1 << f64::MANTISSA_DIGITS;

const QUEUE_CAPACITY: (&str, &str) =
    ("surgepool_queue_capacity", "The most tasks that may be queued, or infinity");

const OLDEST_WAIT: (&str, &str) = (
    "surgepool_oldest_wait_timestamp_seconds",
    "The Unix time at which the oldest unstarted task began to wait, or 0 if there is none",
);

pub(super) const COUNTERS: [Series<Stats, u64>; 11] = [
    ("surgepool_tasks_accepted_total", "Tasks taken on", |s| s.accepted),
    ("surgepool_tasks_completed_total", "Runs finished, panics included", |s| s.completed),
    ("surgepool_tasks_panicked_total", "Runs that panicked", |s| s.panicked),
    ("surgepool_tasks_cancelled_total", "Tasks cancelled or handed back", |s| s.cancelled),
    ("surgepool_tasks_rejected_total", "Tasks refused", |s| s.rejected),
    ("surgepool_tasks_shed_total", "Tasks refused for waiting too long", |s| s.shed),
    ("surgepool_tasks_discarded_total", "Tasks dropped by the policy", |s| s.discarded),
    ("surgepool_tasks_expired_total", "Tasks that timed out unstarted", |s| s.expired),
    ("surgepool_tasks_timed_out_total", "Runs that a time limit interrupted", |s| s.timed_out),
    ("surgepool_tasks_run_by_caller_total", "Tasks that CallerRuns ran", |s| s.run_by_caller),
    ("surgepool_spawn_failures_total", "Threads that failed to start", |s| s.spawn_failures),
];

/// The names and descriptions of the histograms of waits and of runs.
type HistogramNames = [(&'static str, &'static str); 2];

const POOL_HISTOGRAMS: HistogramNames = [
    ("surgepool_queue_wait_seconds", "Time spent waiting for a thread"),
    ("surgepool_task_run_seconds", "Time spent running"),
];

pub(super) const KIND_HISTOGRAMS: HistogramNames = [
    ("surgepool_kind_wait_seconds", "Time that one kind of work spent waiting to start"),
    ("surgepool_kind_run_seconds", "Time that one kind of work spent running"),
];

pub(super) struct Handles {
    pub(super) levels: [Gauge; LEVELS.len()],
    pub(super) queue_capacity: Gauge,
    pub(super) oldest_wait: Gauge,
    pub(super) counters: [Counter; COUNTERS.len()],
    pub(super) pool: Histograms,
    /// A kind's series are registered when it first runs.
    pub(super) kinds: RwLock<ByKind<Arc<Histograms>>>,
    /// The Unix time of `Moment(0)`. Each registration works it out afresh, because the wall clock
    /// may have been set.
    clock_start: Duration,
}

impl Handles {
    pub(super) fn register(pool: &str) -> Handles {
        let labels = [("pool", pool.to_owned())];
        let gauge = |(name, help)| register_gauge(name, help, pool);
        let unix_now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let clock_start = unix_now.saturating_sub(Moment::now().since(Moment(0)));
        Handles {
            levels: LEVELS.map(|(name, help, _)| gauge((name, help))),
            queue_capacity: gauge(QUEUE_CAPACITY),
            oldest_wait: gauge(OLDEST_WAIT),
            counters: COUNTERS.map(|(name, help, _)| {
                metrics::describe_counter!(name, help);
                metrics::counter!(name, &labels)
            }),
            pool: Histograms::register(POOL_HISTOGRAMS, &labels),
            kinds: RwLock::default(),
            clock_start,
        }
    }

    pub(super) fn unix_time(&self, moment: Moment) -> f64 {
        (self.clock_start + moment.since(Moment(0))).as_secs_f64()
    }
}

pub(super) fn register_gauge(name: &'static str, help: &'static str, pool: &str) -> Gauge {
    metrics::describe_gauge!(name, help);
    metrics::gauge!(name, "pool" => pool.to_owned())
}

pub(super) struct Histograms {
    pub(super) wait: Histogram,
    pub(super) run: Histogram,
}

impl Histograms {
    pub(super) fn register(names: HistogramNames, labels: &[(&'static str, String)]) -> Histograms {
        let [wait, run] = names.map(|(name, help)| {
            metrics::describe_histogram!(name, Unit::Seconds, help);
            metrics::histogram!(name, labels)
        });
        Histograms { wait, run }
    }
}
