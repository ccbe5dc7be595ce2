//! What every row does with a pool, and the bare rows. Callers are tasks on a multi-thread runtime,
//! unless `--current-thread` is given.

use std::fmt::Debug;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Handle};
use tokio::task::JoinHandle;
use tokio::time::MissedTickBehavior;

use super::compute::multiply;
use super::rows::{Bare, Kind, Row, Service};
use super::sample::{Meter, Sample, percentile};

/// A pool's own future, with no adapter that some pools would pay for and others not.
pub trait Reply: Future<Output: Value> + Send {}

impl<F: Future<Output: Value> + Send> Reply for F {}

pub trait Value: Send {
    fn value(self) -> u64;
}

impl Value for u64 {
    fn value(self) -> u64 {
        self
    }
}

impl<E: Debug + Send> Value for Result<u64, E> {
    fn value(self) -> u64 {
        self.unwrap()
    }
}

pub trait Pool: Send + Sync + 'static {
    fn new(row: &Row) -> Self;

    /// Every workload awaits the result.
    fn spawn(&self, f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply;
}

const BURST: u64 = 10_000;

/// How many tasks a workload ran and, where the row wants them, their latencies in nanoseconds.
pub type Done = (u64, Vec<f64>);

/// Warms `P` up, unless the row is cold, and measures `work`. Its second argument scales its length.
pub fn measure<P: Pool, Fut: Future<Output = Done> + Send>(
    row: &Row,
    work: impl Fn(Arc<P>, u64) -> Fut + Send + 'static,
) -> Sample {
    let is_asked_for = std::env::args().any(|arg| arg == "--current-thread");
    let mut builder = if is_asked_for || row.kind == Kind::Service(Service::OneThread) {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    let runtime = builder.max_blocking_threads(row.threads).enable_time().build().unwrap();
    let (pool, threads, is_cold) = (Arc::new(P::new(row)), row.threads, row.is_cold());
    let measure = async move {
        if !is_cold {
            // Start every thread, then let caches, queues and heuristics settle.
            callers(&pool, threads, 2, || nap(5)).await;
            work(Arc::clone(&pool), 1).await;
        }
        let meter = Meter::start();
        let (tasks, mut latencies) = work(Arc::clone(&pool), 5).await;
        let sample = meter.stop(tasks);
        let [p50, p99, longest] = [50, 99, 100].map(|percent| percentile(&mut latencies, percent));
        Sample { p50, p99, longest, ..sample }
    };
    let sample = runtime.block_on(runtime.spawn(measure)).unwrap();
    // After an overload, tokio would first run the tasks whose callers have given up.
    runtime.shutdown_background();
    sample
}

/// One sample of a bare row.
pub fn bare<P: Pool>(row: &Row) -> Sample {
    let Kind::Bare(kind) = row.kind else { panic!("{} is not a bare row", row.name) };
    measure(row, move |pool: Arc<P>, scale| async move {
        let tasks = match kind {
            Bare::RoundTrip => callers(&pool, 1, 2_000 * scale, || 1).await,
            Bare::Burst => bursts(&*pool, 2 * scale).await,
            Bare::Callers => callers(&pool, 64, 300 * scale, || 1).await,
            Bare::Cpu => callers(&pool, 64, 60 * scale, short_arithmetic).await,
            Bare::Io => callers(&pool, 256, 6 * scale, || nap(1)).await,
            Bare::Sparse => sparse(&*pool, 60 * scale).await,
            Bare::ColdBurst => bursts(&*pool, 1).await,
            Bare::ColdIo => callers(&pool, 512, 10, || nap(1)).await,
            Bare::Latency => return (600 * scale, arrivals(pool, 600 * scale).await),
        };
        (tasks, Vec::new())
    })
}

/// Every task returns 1, so the sum of the results is the count.
pub async fn callers<P: Pool>(pool: &Arc<P>, callers: usize, each: u64, task: fn() -> u64) -> u64 {
    let caller = |_: usize| -> JoinHandle<u64> {
        let pool = Arc::clone(pool);
        tokio::spawn(async move {
            let mut done: u64 = 0;
            for _ in 0..each {
                done += pool.spawn(task).await.value();
            }
            done
        })
    };
    let mut done: u64 = 0;
    for caller in (0..callers).map(caller).collect::<Vec<JoinHandle<u64>>>() {
        done += caller.await.unwrap();
    }
    assert_eq!(done, callers as u64 * each);
    done
}

async fn bursts<P: Pool>(pool: &P, count: u64) -> u64 {
    let mut done: u64 = 0;
    for _ in 0..count {
        for result in (0..BURST).map(|_| pool.spawn(|| 1)).collect::<Vec<_>>() {
            done += result.await.value();
        }
    }
    assert_eq!(done, count * BURST);
    done
}

async fn sparse<P: Pool>(pool: &P, tasks: u64) -> u64 {
    let mut ticks = tokio::time::interval(Duration::from_millis(1));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut done: u64 = 0;
    for _ in 0..tasks {
        ticks.tick().await;
        done += pool.spawn(|| 1).await.value();
    }
    done
}

/// The latencies of 10,000 requests a second.
async fn arrivals<P: Pool>(pool: Arc<P>, tasks: u64) -> Vec<f64> {
    let request = move || {
        let pool = Arc::clone(&pool);
        async move {
            let submitted = Instant::now();
            pool.spawn(short_arithmetic).await;
            submitted.elapsed().as_nanos() as f64
        }
    };
    steadily(tasks, Duration::from_micros(100), request).await
}

/// Spawns a request every `gap` from a thread of its own, whether or not earlier ones are done.
pub async fn steadily<Fut: Future<Output: Send> + Send + 'static>(
    count: u64,
    gap: Duration,
    request: impl Fn() -> Fut + Send + 'static,
) -> Vec<Fut::Output> {
    let (runtime, (done, requests)) = (Handle::current(), tokio::sync::oneshot::channel());
    thread::spawn(move || {
        let start = Instant::now();
        let arrive = |n| {
            thread::sleep((gap * n as u32).saturating_sub(start.elapsed()));
            runtime.spawn(request())
        };
        drop(done.send((0..count).map(arrive).collect::<Vec<_>>()));
    });
    let mut outputs = Vec::new();
    for request in requests.await.unwrap() {
        outputs.push(request.await.unwrap());
    }
    outputs
}

/// The task of the cpu and latency rows.
fn short_arithmetic() -> u64 {
    multiply(6_000)
}

pub fn nap(millis: u64) -> u64 {
    thread::sleep(Duration::from_millis(millis));
    1
}
