//! The rows for weights and shares.

use std::cell::Cell;
use std::sync::Arc;

use surgepool::ThreadPool;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use super::rows::{Kind, Row};
use super::sample::Sample;
use super::services::{Run, style};
use super::workloads::{Pool, Reply, measure};

/// About four tasks fit at once.
const WEIGHT_LIMIT: u32 = 20;
const BACKLOG: u64 = 100_000;

/// From 1 to 8, in turn.
fn next_weight() -> u32 {
    thread_local!(static TURN: Cell<u32> = const { Cell::new(0) });
    1 + TURN.replace(TURN.get() + 1) % 8
}

fn weighted_pool(row: &Row) -> ThreadPool {
    let builder = ThreadPool::builder().max_threads(row.threads);
    builder.weight_limit(WEIGHT_LIMIT.into()).build().unwrap()
}

style!(pub Weighted(ThreadPool = weighted_pool), |pool, f| {
    pool.task().weight(next_weight().into()).run(f)
});

style!(pub AcquireMany(Arc<Semaphore> = |_| Arc::new(Semaphore::new(WEIGHT_LIMIT as usize))), |room, f| {
    async {
        let permit = Arc::clone(room).acquire_many_owned(next_weight()).await.unwrap();
        let task = move || {
            let _permit = permit;
            f()
        };
        spawn_blocking(task).await
    }
});

/// The pool is paused until every key has its tasks waiting, so that each start chooses among all.
pub fn with_shares(row: &Row) -> Sample {
    let Kind::Shares { keys } = row.kind else { panic!("{} has no shares", row.name) };
    measure(row, move |pool: Arc<Run>, scale| async move {
        let lanes = pool.0.lanes(1, usize::MAX).with_shares(|key| 1 + (key % 4) as u32);
        pool.0.pause();
        for task in 0..BACKLOG * scale {
            lanes.task(task % keys).weight(1 + task % 7).execute(|| ()).unwrap();
        }
        pool.0.resume();
        pool.0.idle().await;
        (BACKLOG * scale, Vec::new())
    })
}
