//! `weight_limit` and `weight`.

mod entering;
mod joins;
mod limit;

use surgepool::{Builder, Growth, JoinHandle, ThreadPool};

use crate::support::*;

const LIMIT: u64 = 10;

fn limited(threads: usize) -> Builder {
    sized(threads, threads).weight_limit(LIMIT)
}

/// A pool with threads to spare, for each growth rule.
fn each_growth() -> [Builder; 2] {
    [limited(8).growth(Growth::QueueFirst), limited(8).core_threads(0).growth(Growth::Eager)]
}

/// Keeps `weight` in use until the gate is opened.
#[track_caller]
fn hold(pool: &ThreadPool, weight: u64) -> (Gate, JoinHandle<()>) {
    let gate = Gate::new();
    let handle = pool.task().weight(weight).submit(gate.task());
    gate.await_arrivals(1);
    (gate, handle)
}

/// Checks that the running tasks have this weight, and that `queued` tasks stay in the queue.
#[track_caller]
fn assert_settled(pool: &ThreadPool, running_weight: u64, queued: usize) {
    // A worker that had been woken would take its task in this time.
    let_pass(ms(20));
    let stats = pool.stats();
    assert_eq!((stats.running_weight, stats.queued), (running_weight, queued), "{stats}");
}
