//! Small and large jobs from one closure, beside file reads from another: `[ROW...] [--samples=N]`.
//!
//! Latencies are in milliseconds from when a job was due, so a starved client flatters no entrant.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{array, thread};

use futures::future::join_all;
use surgepool::ThreadPool;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinSet;

mod common;
use common::*;

const LARGE_CALLERS: usize = 24;
const LARGE_MILLIS: u64 = 100;
const SMALL_GAP: Duration = Duration::from_millis(40);
const READ_GAP: Duration = Duration::from_millis(10);
/// Jobs that are due this early count only towards the slowest.
const SETTLING: Duration = Duration::from_secs(4);
const LENGTH: Duration = Duration::from_secs(7);

#[derive(Clone, Copy, PartialEq)]
enum Entrant {
    Tokio,
    /// With a permit for each CPU around the jobs, but not around the reads.
    Semaphore,
    Surgepool,
    /// With a named kind for each size.
    Kinds,
}

const ENTRANTS: [(&str, Entrant); 4] = [
    ("tokio", Entrant::Tokio),
    ("tokio with a semaphore", Entrant::Semaphore),
    ("surgepool", Entrant::Surgepool),
    ("surgepool with named kinds", Entrant::Kinds),
];

#[derive(Clone, Copy)]
enum Arrivals {
    /// One every `SMALL_GAP`.
    Open,
    /// From one client, each as soon as the last is done.
    Closed,
}

/// A name, the milliseconds of a small job, and how those jobs arrive.
const ROWS: [(&str, u64, Arrivals); 3] = [
    ("open/2ms", 2, Arrivals::Open),
    ("closed/2ms", 2, Arrivals::Closed),
    ("open/10ms", 10, Arrivals::Open),
];

static PERMITS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(cpus()));
static IS_OVER: AtomicBool = AtomicBool::new(false);
static RUNNING: AtomicU64 = AtomicU64::new(0);
static PEAK: AtomicU64 = AtomicU64::new(0);
/// In milliseconds. Jobs that share the CPUs end in bunches, so counting their ends is too coarse.
static LARGE_WORK: AtomicU64 = AtomicU64::new(0);

/// Ends early when the sample does, so that nothing waits for a backlog.
fn work(millis: u64) {
    PEAK.fetch_max(RUNNING.fetch_add(1, Relaxed) + 1, Relaxed);
    for _ in (0..millis).take_while(|_| !IS_OVER.load(Relaxed)) {
        compute::arithmetic(1_000);
        LARGE_WORK.fetch_add((millis == LARGE_MILLIS).into(), Relaxed);
    }
    RUNNING.fetch_sub(1, Relaxed);
}

/// Both sizes share a closure and a line, so only a name can tell them apart before they run.
async fn job(entrant: Entrant, millis: u64) {
    let f = move || work(millis);
    match entrant {
        Entrant::Tokio => blocking(false, f).await,
        Entrant::Semaphore => {
            let _permit = PERMITS.acquire().await.unwrap();
            blocking(false, f).await
        }
        Entrant::Surgepool => blocking(true, f).await,
        Entrant::Kinds => {
            let kind = if millis == LARGE_MILLIS { "large" } else { "small" };
            ThreadPool::current().task().kind(kind).submit(f).await.unwrap()
        }
    }
}

async fn latency(due: Instant, request: impl Future) -> f64 {
    request.await;
    due.elapsed().as_secs_f64() * 1e3
}

/// The latencies of the requests that were due before `SETTLING`, and of those that were due after.
type Latencies = [Vec<f64>; 2];

/// Requests come from a thread of their own, since tokio's timer would add up to a millisecond.
/// They go on until the sample is over, so that the last measured ones meet the same load.
async fn open_loop<F: Future<Output: Send> + Send + 'static>(
    start: Instant,
    gap: Duration,
    request: impl Fn() -> F + Send + 'static,
) -> Latencies {
    let (runtime, (report, measured)) = (Handle::current(), oneshot::channel());
    let count = move |time: Duration| time.as_nanos().div_ceil(gap.as_nanos()) as usize;
    thread::spawn(move || {
        let arrive = |offset: Duration| {
            thread::sleep(offset.saturating_sub(start.elapsed()));
            runtime.spawn(latency(start + offset, request()))
        };
        let mut requests = (0..).map(|n| arrive(gap * n)).take_while(|_| !IS_OVER.load(Relaxed));
        drop(report.send(requests.by_ref().take(count(LENGTH)).collect::<Vec<_>>()));
        requests.for_each(drop);
    });
    let mut times = join_all(measured.await.unwrap()).await.into_iter().map(Result::unwrap);
    [times.by_ref().take(count(SETTLING)).collect(), times.collect()]
}

async fn closed_loop(start: Instant, entrant: Entrant, millis: u64) -> Latencies {
    let mut phases = Latencies::default();
    for (times, end) in phases.iter_mut().zip([SETTLING, LENGTH]) {
        while times.is_empty() || start.elapsed() < end {
            times.push(latency(Instant::now(), job(entrant, millis)).await);
        }
    }
    phases
}

/// The most jobs that ran at once, and the large jobs done in a second.
async fn watch(start: Instant) -> (f64, f64) {
    tokio::time::sleep_until((start + SETTLING).into()).await;
    PEAK.store(RUNNING.load(Relaxed), Relaxed);
    let (settled, before) = (Instant::now(), LARGE_WORK.load(Relaxed));
    tokio::time::sleep_until((start + LENGTH).into()).await;
    let jobs = (LARGE_WORK.load(Relaxed) - before) as f64 / LARGE_MILLIS as f64;
    (PEAK.load(Relaxed) as f64, jobs / settled.elapsed().as_secs_f64())
}

/// The figures of one line of the table.
#[tokio::main]
async fn sample(entrant: Entrant, millis: u64, arrivals: Arrivals) -> [f64; 7] {
    let (start, is_ours) = (Instant::now(), matches!(entrant, Entrant::Surgepool | Entrant::Kinds));
    let caller = |_| async move {
        while !IS_OVER.load(Relaxed) {
            job(entrant, LARGE_MILLIS).await;
        }
    };
    let large: JoinSet<()> = (0..LARGE_CALLERS).map(caller).collect();
    let small = match arrivals {
        Arrivals::Open => tokio::spawn(open_loop(start, SMALL_GAP, move || job(entrant, millis))),
        Arrivals::Closed => tokio::spawn(closed_loop(start, entrant, millis)),
    };
    let reads = open_loop(start, READ_GAP, move || blocking(is_ours, read_file));
    let (small, reads, (peak, rate)) = tokio::join!(small, reads, watch(start));
    IS_OVER.store(true, Relaxed);
    large.join_all().await;
    let small = small.unwrap();
    let slowest = small.concat().into_iter().fold(0.0, f64::max);
    let [[a, b], [c, d]] = [small, reads]
        .map(|[_, settled]| [50, 98].map(|percent| percentile(settled.iter().copied(), percent)));
    [a, b, slowest, c, d, peak, rate]
}

fn main() {
    if let Some((row, entrant)) = asked_sample() {
        let (_, millis, arrivals) = ROWS.into_iter().find(|(name, ..)| *name == row).unwrap();
        let (_, entrant) = ENTRANTS.into_iter().find(|(name, _)| *name == entrant).unwrap();
        return sample(entrant, millis, arrivals).iter().for_each(|figure| println!("{figure}"));
    }
    create_files();
    print!("| Row | Entrant | Small p50 | Small p98 | Slowest small | Read p50 | Read p98 ");
    println!("| Jobs at once | Large jobs a second |\n|---|---|--:|--:|--:|--:|--:|--:|--:|");
    let names = ENTRANTS.map(|(name, _)| name);
    for (row, ..) in ROWS.into_iter().filter(|(row, ..)| is_chosen(row)) {
        let turns = in_turns(samples(5), &names, |name| figures_in_fresh_process(row, name));
        for (index, name) in names.into_iter().enumerate() {
            let [a, b, slowest, c, d, peak, rate] =
                array::from_fn(|at| median(turns.iter().map(|turn| turn[index][at])));
            print!("| {row} | {name} | {a:.1} | {b:.1} | {slowest:.0} | {c:.1} | {d:.1} ");
            println!("| {peak:.0} | {rate:.1} |");
        }
    }
}
