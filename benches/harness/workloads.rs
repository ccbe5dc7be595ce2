//! The rows. Callers are tasks on a multi-thread runtime with its default number of workers.

use std::fmt::Debug;
use std::hint::black_box;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio::time::MissedTickBehavior;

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    RoundTrip,
    Burst,
    Service,
    Cpu,
    Io,
    Sparse,
    ColdBurst,
    ColdIo,
    Bounded,
    Latency,
}

pub struct Row {
    pub name: &'static str,
    pub kind: Kind,
    pub threads: usize,
}

const fn row(name: &'static str, kind: Kind, threads: usize) -> Row {
    Row { name, kind, threads }
}

pub const ROWS: [Row; 13] = [
    row("round-trip/4", Kind::RoundTrip, 4),
    row("burst/4", Kind::Burst, 4),
    row("burst/64", Kind::Burst, 64),
    row("service/4", Kind::Service, 4),
    row("service/64", Kind::Service, 64),
    row("cpu/4", Kind::Cpu, 4),
    row("cpu/64", Kind::Cpu, 64),
    row("io/64", Kind::Io, 64),
    row("sparse/4", Kind::Sparse, 4),
    row("cold-burst/512", Kind::ColdBurst, 512),
    row("cold-io/512", Kind::ColdIo, 512),
    row("bounded/4", Kind::Bounded, 4),
    row("latency/4", Kind::Latency, 4),
];

const BURST: u64 = 10_000;

impl Row {
    pub fn is_cold(&self) -> bool {
        matches!(self.kind, Kind::ColdBurst | Kind::ColdIo)
    }

    /// The figure that the row is judged by, in nanoseconds.
    pub fn figure(&self, sample: &Sample) -> f64 {
        match self.kind {
            Kind::Sparse => sample.cpu,
            Kind::Latency => sample.p50,
            _ => sample.wall,
        }
    }

    pub fn sample<P: Pool>(&self) -> Sample {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .max_blocking_threads(self.threads)
            .enable_time()
            .build()
            .unwrap();
        let pool = Arc::new(P::new(self));
        let (kind, threads, is_cold) = (self.kind, self.threads, self.is_cold());
        let measure = async move {
            if !is_cold {
                // Start every thread, then let caches, queues and heuristics settle.
                callers(&pool, threads, 2, || nap(5)).await;
                work(kind, &pool, 1).await;
            }
            let meter = Meter::start();
            let (tasks, mut latencies) = work(kind, &pool, 5).await;
            let sample = meter.stop(tasks);
            Sample {
                p50: percentile(&mut latencies, 50),
                p99: percentile(&mut latencies, 99),
                ..sample
            }
        };
        runtime.block_on(runtime.spawn(measure)).unwrap()
    }
}

/// Returns the tasks run and, for the latency row, how long each took.
async fn work<P: Pool>(kind: Kind, pool: &Arc<P>, scale: u64) -> (u64, Vec<f64>) {
    let tasks = match kind {
        Kind::RoundTrip => callers(pool, 1, 2_000 * scale, || 1).await,
        Kind::Burst => bursts(&**pool, 2 * scale).await,
        Kind::Service => callers(pool, 64, 300 * scale, || 1).await,
        Kind::Cpu => callers(pool, 64, 60 * scale, arithmetic).await,
        Kind::Io => callers(pool, 256, 6 * scale, || nap(1)).await,
        Kind::Sparse => sparse(&**pool, 60 * scale).await,
        Kind::ColdBurst => bursts(&**pool, 1).await,
        Kind::ColdIo => callers(pool, 512, 10, || nap(1)).await,
        Kind::Bounded => callers(pool, 64, 100 * scale, || 1).await,
        Kind::Latency => return (600 * scale, arrivals(pool, 600 * scale).await),
    };
    (tasks, Vec::new())
}

/// Every task returns 1, so the sum of the results is the count.
async fn callers<P: Pool>(pool: &Arc<P>, callers: usize, each: u64, task: fn() -> u64) -> u64 {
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

/// 10,000 requests a second from a thread of their own, whether or not earlier ones are done.
async fn arrivals<P: Pool>(pool: &Arc<P>, tasks: u64) -> Vec<f64> {
    let (pool, runtime) = (Arc::clone(pool), Handle::current());
    let (done, requests) = tokio::sync::oneshot::channel::<Vec<JoinHandle<f64>>>();
    thread::spawn(move || {
        let start = Instant::now();
        let arrive = |n: u64| -> JoinHandle<f64> {
            thread::sleep(Duration::from_micros(100 * n).saturating_sub(start.elapsed()));
            let pool = Arc::clone(&pool);
            runtime.spawn(async move {
                let submitted = Instant::now();
                pool.spawn(arithmetic).await;
                submitted.elapsed().as_nanos() as f64
            })
        };
        done.send((0..tasks).map(arrive).collect())
    });
    let mut latencies: Vec<f64> = Vec::new();
    for request in requests.await.unwrap() {
        latencies.push(request.await.unwrap());
    }
    latencies
}

/// About 15 µs on the machine in `benches/README.md`.
fn arithmetic() -> u64 {
    let mut x = black_box(1u64);
    for _ in 0..6_000 {
        x = (x ^ (x >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    }
    black_box(x);
    1
}

fn nap(millis: u64) -> u64 {
    thread::sleep(Duration::from_millis(millis));
    1
}
