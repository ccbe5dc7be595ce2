//! The twin that reports to the recorder.

use std::time::Duration;

use metrics::{Counter, Gauge, Histogram, Unit};

use crate::Stats;
use crate::sys::contain::contain;

pub(crate) const ENABLED: bool = true;

const RECORDER: &str = "the metrics recorder";

type Series<T> = (&'static str, &'static str, fn(&Stats) -> T);

const GAUGES: [Series<usize>; 7] = [
    ("surgepool_threads", "Worker threads", |s| s.threads),
    ("surgepool_active_threads", "Workers that are running a task", |s| s.active),
    ("surgepool_idle_threads", "Workers that are not running a task", |s| s.idle),
    ("surgepool_queued_tasks", "Tasks waiting for a thread", |s| s.queued),
    ("surgepool_scheduled_tasks", "Tasks waiting for their due time", |s| s.scheduled),
    ("surgepool_waiting_callers", "Callers in line for room", |s| s.waiting),
    ("surgepool_reserved_permits", "Permits held", |s| s.reserved),
];

const COUNTERS: [Series<u64>; 8] = [
    ("surgepool_tasks_accepted_total", "Tasks taken on", |s| s.accepted),
    ("surgepool_tasks_completed_total", "Runs finished, panics included", |s| s.completed),
    ("surgepool_tasks_panicked_total", "Runs that panicked", |s| s.panicked),
    ("surgepool_tasks_cancelled_total", "Tasks cancelled or handed back", |s| s.cancelled),
    ("surgepool_tasks_rejected_total", "Tasks refused", |s| s.rejected),
    ("surgepool_tasks_discarded_total", "Tasks dropped by the policy", |s| s.discarded),
    ("surgepool_tasks_expired_total", "Tasks that timed out unstarted", |s| s.expired),
    ("surgepool_spawn_failures_total", "Threads that failed to start", |s| s.spawn_failures),
];

/// `None` if the recorder panicked while registering.
pub(crate) struct Metrics(Option<Handles>);

struct Handles {
    gauges: [Gauge; GAUGES.len()],
    counters: [Counter; COUNTERS.len()],
    wait: Histogram,
    run: Histogram,
}

impl Metrics {
    pub(crate) fn register(pool: &str) -> Metrics {
        let labels = [("pool", pool.to_owned())];
        let histogram = |name: &'static str, help: &'static str| -> Histogram {
            metrics::describe_histogram!(name, Unit::Seconds, help);
            metrics::histogram!(name, &labels)
        };
        Metrics(contain(RECORDER, || Handles {
            gauges: GAUGES.map(|(name, help, _)| {
                metrics::describe_gauge!(name, help);
                metrics::gauge!(name, &labels)
            }),
            counters: COUNTERS.map(|(name, help, _)| {
                metrics::describe_counter!(name, help);
                metrics::counter!(name, &labels)
            }),
            wait: histogram("surgepool_queue_wait_seconds", "Time spent waiting for a thread"),
            run: histogram("surgepool_task_run_seconds", "Time spent running"),
        }))
    }

    /// Gauges move by differences, which come out right in whatever order threads report them.
    pub(crate) fn record_change(&self, before: &Stats, after: &Stats) {
        self.record(|handles| {
            for (gauge, (_, _, read)) in handles.gauges.iter().zip(GAUGES) {
                if read(after) != read(before) {
                    gauge.increment(read(after) as f64 - read(before) as f64);
                }
            }
            for (counter, (_, _, read)) in handles.counters.iter().zip(COUNTERS) {
                if read(after) != read(before) {
                    counter.increment(read(after) - read(before));
                }
            }
        });
    }

    /// For a task that went into the inbox, bound for the line or the queue.
    pub(crate) fn record_posted(&self, is_waiting: bool) {
        let none = Stats::default();
        let one = match is_waiting {
            true => Stats { waiting: 1, ..none },
            false => Stats { accepted: 1, queued: 1, ..none },
        };
        self.record_change(&none, &one);
    }

    pub(crate) fn record_wait(&self, time: Duration) {
        self.record(|handles| handles.wait.record(time));
    }

    pub(crate) fn record_run(&self, time: Duration) {
        self.record(|handles| handles.run.record(time));
    }

    fn record(&self, f: impl FnOnce(&Handles)) {
        contain(RECORDER, || self.0.as_ref().map(f));
    }
}
