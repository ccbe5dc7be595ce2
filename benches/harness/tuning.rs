//! The rows for a pool that tunes itself: mixed work beside a runtime, and goodput under overload.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use surgepool::{Builder, Lanes, ThreadPool, interrupt};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::compute::arithmetic;
use super::rows::{Kind, Mix, Row};
use super::sample::Sample;
use super::services::{empty, style};
use super::workloads::{Done, Pool, Reply, Value, callers, measure, nap, steadily};

const CALLERS: usize = 256;

style!(pub Global(() = |_| ()), |_, f| surgepool::spawn_blocking(f));
style!(pub Task(() = |_| ()), |_, f| surgepool::task::spawn_blocking(f));
style!(pub Unlimited(ThreadPool = |_| ThreadPool::new()), |pool, f| pool.submit(f));
style!(pub PerCpu(ThreadPool = |_| ThreadPool::builder().build().unwrap()), |pool, f| pool.submit(f));

static COMPUTING: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);
static TURN: AtomicUsize = AtomicUsize::new(0);

/// Counts `work` among the tasks that are computing.
pub fn computing<T>(work: impl FnOnce() -> T) -> T {
    PEAK.fetch_max(COMPUTING.fetch_add(1, Relaxed) + 1, Relaxed);
    let output = work();
    COMPUTING.fetch_sub(1, Relaxed);
    output
}

pub fn peak() -> f64 {
    PEAK.load(Relaxed) as f64
}

fn compute(micros: u64) -> u64 {
    computing(|| arithmetic(micros))
}

pub fn mixed<P: Pool>(row: &Row) -> Sample {
    let Kind::Mixed(mix) = row.kind else { panic!("{} is not a mixed row", row.name) };
    let (rounds, task): (u64, fn() -> u64) = match mix {
        Mix::Empty => return empty::<P>(row),
        Mix::Flood => (0, || compute(10_000)),
        Mix::Waits => (10, || nap(10)),
        Mix::Both => (2, || compute(500) * nap(10)),
        Mix::Reads => (1, || nap(1) * compute(1_000)),
        Mix::Either => (2, || match TURN.fetch_add(1, Relaxed) % 16 {
            0 => compute(10_000),
            _ => nap(10),
        }),
    };
    let sample = measure(row, move |pool: Arc<P>, scale| async move {
        PEAK.store(0, Relaxed);
        beside_a_sleeper(callers(&pool, CALLERS, (rounds * scale).max(1), task)).await
    });
    Sample { peak: peak(), ..sample }
}

/// Takes how long each 1 ms sleep lasts on this runtime, while `work` is being done.
pub async fn beside_a_sleeper(work: impl Future<Output = u64>) -> Done {
    let stop = Arc::new(AtomicBool::new(false));
    let is_stopped = Arc::clone(&stop);
    let mut last = Instant::now();
    let sleeper = tokio::spawn(async move {
        let mut sleeps = Vec::new();
        while !is_stopped.load(Relaxed) {
            tokio::time::sleep(Duration::from_millis(1)).await;
            sleeps.push(std::mem::replace(&mut last, Instant::now()).elapsed().as_nanos() as f64);
        }
        sleeps
    });
    let tasks = work.await;
    stop.store(true, Relaxed);
    (tasks, sleeper.await.unwrap())
}

pub const TASK_TIME: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_millis(100);
const LENGTH: Duration = Duration::from_secs(3);

fn threads(row: &Row) -> Builder {
    ThreadPool::builder().max_threads(row.threads)
}

/// 1 if `reply` succeeds before its caller gives up, and otherwise 0.
async fn in_time<E>(reply: impl Future<Output = Result<u64, E>>) -> u64 {
    timeout(PATIENCE, reply).await.ok().and_then(Result::ok).unwrap_or(0)
}

async fn if_room(pool: &ThreadPool, f: impl FnOnce() -> u64 + Send + 'static) -> u64 {
    match pool.try_submit(f) {
        Ok(handle) => in_time(handle.abort_on_drop()).await,
        Err(_) => 0,
    }
}

style!(
    pub Shedding(ThreadPool = |row| threads(row).target_delay(TASK_TIME).build().unwrap()),
    |pool, f| in_time(pool.run(f))
);
style!(
    pub OwnKeys((Lanes<usize>, AtomicUsize) = |row| (Shedding::new(row).0.lanes(1, 1), AtomicUsize::new(0))),
    |(lanes, keys), f| in_time(lanes.task(keys.fetch_add(1, Relaxed)).run(f))
);
style!(pub Impatient(() = |_| ()), |_, f| in_time(spawn_blocking(f)));
style!(pub TimedOut(ThreadPool = |row| threads(row).build().unwrap()), |pool, f| in_time(pool.run(f)));
style!(
    pub LongQueue(ThreadPool = |row| threads(row).queue_capacity(1_000).build().unwrap()),
    |pool, f| if_room(pool, f)
);
style!(
    pub ShortQueue(ThreadPool = |row| threads(row).queue_capacity(8).build().unwrap()),
    |pool, f| if_room(pool, f)
);

/// Counts only the requests that were served in time, and takes their latencies.
pub fn goodput<P: Pool>(row: &Row) -> Sample {
    let Kind::Goodput { percent } = row.kind else { panic!("{} has no load", row.name) };
    let gap = TASK_TIME * 100 / (percent * row.threads as u32);
    let count = LENGTH.div_duration_f64(gap) as u64;
    let sample = measure(row, move |pool: Arc<P>, _| async move {
        let request = move || {
            let (pool, arrived) = (Arc::clone(&pool), Instant::now());
            async move {
                let served = pool.spawn(|| u64::from(interrupt::sleep(TASK_TIME).is_ok())).await;
                (served.value() == 1).then(|| arrived.elapsed().as_nanos() as f64)
            }
        };
        let latencies: Vec<_> = steadily(count, gap, request).await.into_iter().flatten().collect();
        (latencies.len() as u64, latencies)
    });
    Sample { lost: 1.0 - sample.tasks / count as f64, ..sample }
}
