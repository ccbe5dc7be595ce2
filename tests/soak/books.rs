//! What the tasks and the hooks record.

use std::cell::Cell;

use super::*;

/// What happened to one closure.
#[derive(Default)]
pub struct Fate {
    pub runs: AtomicU32,
    pub drops: AtomicU32,
    pub lost_runtime: AtomicBool,
}

/// What a round saw from outside, to hold the stats against.
#[derive(Default)]
pub struct Books {
    /// No shedding, discarding policy, failing factory or timeout while waiting for room.
    pub is_gentle: bool,
    pub before_hooks: AtomicU64,
    pub after_hooks: AtomicU64,
    pub panicked_hooks: AtomicU64,
    pub starts: AtomicU64,
    pub stops: AtomicU64,
    pub factory_failures: AtomicU64,
    pub panics_raised: AtomicU64,
    pub panics_seen: AtomicU64,
    pub series_runs: AtomicU64,
    pub values_made: AtomicU64,
    pub values_dropped: AtomicU64,
    pub keys: [[KeyBooks; KEYS]; 2],
    /// `shutdown_now` has handed tasks back, whose lanes no longer bind them.
    pub is_stopped: AtomicBool,
    pub broken_lanes: AtomicU64,
    pub weight_limit: Option<u64>,
    pub running_weight: AtomicU64,
    pub peak_weight: AtomicU64,
}

#[derive(Default)]
pub struct KeyBooks {
    pub running: AtomicU64,
    /// The number of each submitter's latest task to run.
    pub latest: [AtomicU64; SUBMITTERS],
}

pub fn add(counter: &AtomicU64) {
    counter.fetch_add(1, Relaxed);
}

thread_local!(static IS_HOLDER: Cell<bool> = const { Cell::new(false) });

/// Runs a task that the pool has handed over, and which is therefore outside the weight limit.
pub fn run_as_holder(task: Task) {
    let was_holder = IS_HOLDER.replace(true);
    task.run();
    IS_HOLDER.set(was_holder);
}

/// Wraps a task, to count its weight while the pool runs it.
pub fn weighed(books: Arc<Books>, weight: u64, task: impl FnOnce() + Send) -> impl FnOnce() + Send {
    move || {
        let weight = if IS_HOLDER.get() { 0 } else { weight };
        let others = books.running_weight.fetch_add(weight, SeqCst);
        books.peak_weight.fetch_max(others + weight, SeqCst);
        let _running = OnDrop::new(move || _ = books.running_weight.fetch_sub(weight, SeqCst));
        task()
    }
}
