//! Reporting a pool's figures to the `metrics` crate's recorder.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError, RwLock, Weak};
use std::time::Duration;

use metrics::{Counter, Gauge, Histogram, Unit};

use crate::Stats;
use crate::engine::Metrics;
use crate::sys::clock::Moment;
use crate::sys::contain::contain;
use crate::task::{ByKind, Kind};

const RECORDER: &str = "the metrics recorder";

type Series<T> = (&'static str, &'static str, fn(&Stats) -> T);

const GAUGES: [Series<usize>; 12] = [
    ("surgepool_threads", "Worker threads", |s| s.threads),
    ("surgepool_active_threads", "Workers that are running a task", |s| s.active),
    ("surgepool_idle_threads", "Workers that are not running a task", |s| s.idle),
    ("surgepool_queued_tasks", "Tasks waiting for a thread", |s| s.queued),
    ("surgepool_scheduled_tasks", "Tasks waiting for their due time", |s| s.scheduled),
    ("surgepool_waiting_callers", "Callers waiting for capacity", |s| s.waiting),
    ("surgepool_reserved_permits", "Permits held", |s| s.reserved),
    ("surgepool_stuck_tasks", "Runs past the threshold of on_stuck_task", |s| s.stuck),
    ("surgepool_blocked_tasks", "Running tasks that the CPU limit found blocked", |s| s.blocked),
    ("surgepool_overloaded", "1 while target_delay sheds", |s| s.overloaded.into()),
    ("surgepool_throttled_tasks", "Queued tasks that only the CPU limit holds", |s| s.throttled),
    ("surgepool_cpu_limit_active", "1 while a CPU limit is on", |s| s.cpu_limit_active.into()),
];

const COUNTERS: [Series<u64>; 9] = [
    ("surgepool_tasks_accepted_total", "Tasks taken on", |s| s.accepted),
    ("surgepool_tasks_completed_total", "Runs finished, panics included", |s| s.completed),
    ("surgepool_tasks_panicked_total", "Runs that panicked", |s| s.panicked),
    ("surgepool_tasks_cancelled_total", "Tasks cancelled or handed back", |s| s.cancelled),
    ("surgepool_tasks_rejected_total", "Tasks refused", |s| s.rejected),
    ("surgepool_tasks_shed_total", "Tasks refused for waiting too long", |s| s.shed),
    ("surgepool_tasks_discarded_total", "Tasks dropped by the policy", |s| s.discarded),
    ("surgepool_tasks_expired_total", "Tasks that timed out unstarted", |s| s.expired),
    ("surgepool_spawn_failures_total", "Threads that failed to start", |s| s.spawn_failures),
];

/// The names and descriptions of the histograms of waits and of runs.
type HistogramNames = [(&'static str, &'static str); 2];

const POOL_HISTOGRAMS: HistogramNames = [
    ("surgepool_queue_wait_seconds", "Time spent waiting for a thread"),
    ("surgepool_task_run_seconds", "Time spent running"),
];

const KIND_HISTOGRAMS: HistogramNames = [
    ("surgepool_kind_wait_seconds", "Time that one kind of work spent waiting to start"),
    ("surgepool_kind_run_seconds", "Time that one kind of work spent running"),
];

/// An exporter may drop an idle time series, after which updates through the old handle are lost.
/// So a change that comes this long after the last registration registers every series again.
const RENEWAL: Duration = Duration::from_secs(1);

struct PoolMetrics {
    totals: Arc<Totals>,
    /// `None` if the recorder panicked while registering.
    handles: RwLock<Option<Arc<Handles>>>,
    renew_at: AtomicU64,
    /// The recorder that `handles` came from.
    recorder: AtomicUsize,
    /// Whether to report each kind's times too.
    is_by_kind: AtomicBool,
}

struct Handles {
    gauges: [Gauge; GAUGES.len()],
    counters: [Counter; COUNTERS.len()],
    pool: Histograms,
    /// A kind's series are registered when it first runs.
    kinds: RwLock<ByKind<Arc<Histograms>>>,
}

struct Histograms {
    wait: Histogram,
    run: Histogram,
}

impl Histograms {
    fn register(names: HistogramNames, labels: &[(&'static str, String)]) -> Histograms {
        let [wait, run] = names.map(|(name, help)| {
            metrics::describe_histogram!(name, Unit::Seconds, help);
            metrics::histogram!(name, labels)
        });
        Histograms { wait, run }
    }
}

/// The summed gauges of all pools that have the same name and recorder, and so share time series.
struct Totals {
    name: String,
    /// The address of the recorder, or 0 until one has been installed.
    recorder: AtomicUsize,
    gauges: [AtomicI64; GAUGES.len()],
    /// Set once the series have been registered again. A series may then have restarted from zero,
    /// so gauges must be set to their totals as well as moved by differences.
    is_renewed: AtomicBool,
}

impl Totals {
    fn shared(name: &str) -> Arc<Totals> {
        static ALL: Mutex<Vec<Weak<Totals>>> = Mutex::new(Vec::new());
        let recorder = current_recorder();
        let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|totals| totals.strong_count() > 0);
        for totals in all.iter().filter_map(Weak::upgrade) {
            if totals.name == name && totals.recorder.load(SeqCst) == recorder {
                return totals;
            }
        }
        let totals = Arc::new(Totals {
            name: name.to_owned(),
            recorder: recorder.into(),
            gauges: Default::default(),
            is_renewed: false.into(),
        });
        all.push(Arc::downgrade(&totals));
        totals
    }

    /// Sets `gauge` to its total. Repeats until the total is unchanged, so that racing threads
    /// cannot leave a stale value.
    fn set(&self, index: usize, gauge: &Gauge) {
        let mut shown = None;
        loop {
            let total = self.gauges[index].load(SeqCst);
            if shown == Some(total) {
                return;
            }
            gauge.set(total as f64);
            shown = Some(total);
        }
    }
}

/// The address of the recorder that this thread would register with, or 0 if there may be none. The
/// facade's no-op recorder has no size, and cannot be told from another such recorder.
fn current_recorder() -> usize {
    metrics::with_recorder(|recorder| {
        if size_of_val(recorder) == 0 {
            return 0;
        }
        std::ptr::from_ref(recorder).addr()
    })
}

impl Handles {
    fn register(pool: &str) -> Arc<Handles> {
        let labels = [("pool", pool.to_owned())];
        Arc::new(Handles {
            gauges: GAUGES.map(|(name, help, _)| {
                metrics::describe_gauge!(name, help);
                metrics::gauge!(name, &labels)
            }),
            counters: COUNTERS.map(|(name, help, _)| {
                metrics::describe_counter!(name, help);
                metrics::counter!(name, &labels)
            }),
            pool: Histograms::register(POOL_HISTOGRAMS, &labels),
            kinds: RwLock::default(),
        })
    }
}

pub(crate) fn register(pool: &str) -> Box<dyn Metrics> {
    Box::new(PoolMetrics {
        totals: Totals::shared(pool),
        recorder: current_recorder().into(),
        is_by_kind: false.into(),
        handles: RwLock::new(contain(RECORDER, || Handles::register(pool))),
        renew_at: AtomicU64::new((Moment::now() + RENEWAL).0),
    })
}

impl Metrics for PoolMetrics {
    /// Gauges move by differences, which come out right in whatever order threads report them.
    fn record_change(&self, before: &Stats, after: &Stats) {
        if before == after {
            return;
        }
        self.record(|handles| {
            for (index, (_, _, read)) in GAUGES.iter().enumerate() {
                let gauge = &handles.gauges[index];
                let step = read(after) as i64 - read(before) as i64;
                if step != 0 {
                    self.totals.gauges[index].fetch_add(step, SeqCst);
                    gauge.increment(step as f64);
                    if self.totals.is_renewed.load(SeqCst) {
                        self.totals.set(index, gauge);
                    }
                }
            }
            for (counter, (_, _, read)) in handles.counters.iter().zip(COUNTERS) {
                if read(after) != read(before) {
                    counter.increment(read(after) - read(before));
                }
            }
        });
    }

    fn set_by_kind(&self, on: bool) {
        self.is_by_kind.store(on, SeqCst);
    }

    fn record_wait(&self, kind: Kind, queued: Duration, in_all: Duration) {
        self.record(|handles| {
            handles.pool.wait.record(queued);
            if let Some(histograms) = self.histograms_of(kind, handles) {
                histograms.wait.record(in_all);
            }
        });
    }

    fn record_run(&self, kind: Kind, time: Duration) {
        self.record(|handles| {
            handles.pool.run.record(time);
            if let Some(histograms) = self.histograms_of(kind, handles) {
                histograms.run.record(time);
            }
        });
    }
}

impl PoolMetrics {
    /// `None` if the pool keeps no profile. Also `None` if the pool's recorder is local to the thread
    /// that built the pool, since no other thread can register a series with that recorder.
    fn histograms_of(&self, kind: Kind, handles: &Handles) -> Option<Arc<Histograms>> {
        if !self.is_by_kind.load(SeqCst) {
            return None;
        }
        let known = handles.kinds.read().unwrap_or_else(PoisonError::into_inner).get(kind).cloned();
        if known.is_some() || current_recorder() != self.recorder.load(SeqCst) {
            return known;
        }
        let labels = [("pool", self.totals.name.clone()), ("kind", kind.label())];
        let new = Arc::new(Histograms::register(KIND_HISTOGRAMS, &labels));
        let mut kinds = handles.kinds.write().unwrap_or_else(PoisonError::into_inner);
        kinds.entry_with(kind, || Arc::clone(&new));
        drop(kinds);
        Some(new)
    }

    fn record(&self, f: impl FnOnce(&Handles)) {
        contain(RECORDER, || {
            self.renew_if_due();
            let handles = self.handles.read().unwrap_or_else(PoisonError::into_inner).clone();
            if let Some(handles) = &handles {
                f(handles);
            }
        });
    }

    /// Every thread that finds the renewal due performs it, so no thread records through old
    /// handles.
    fn renew_if_due(&self) {
        let now = Moment::now();
        let known = self.recorder.load(SeqCst);
        let current = current_recorder();
        // A recorder may be installed after the pool is built. One that was local to the pool's
        // builder cannot be reached from here.
        let is_due =
            if current == known { now.0 >= self.renew_at.load(SeqCst) } else { known == 0 };
        if !is_due {
            return;
        }
        self.totals.recorder.store(current, SeqCst);
        self.totals.is_renewed.store(true, SeqCst);
        let new = Handles::register(&self.totals.name);
        let mut handles = self.handles.write().unwrap_or_else(PoisonError::into_inner);
        let _old = handles.replace(Arc::clone(&new));
        drop(handles);
        self.renew_at.store((now + RENEWAL).0, SeqCst);
        self.recorder.store(current, SeqCst);
        for (index, gauge) in new.gauges.iter().enumerate() {
            self.totals.set(index, gauge);
        }
        // Adding 0 keeps the exporter from dropping a rarely used counter while the pool is in use.
        for counter in &new.counters {
            counter.increment(0);
        }
    }
}
