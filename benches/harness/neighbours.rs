//! The neighbour rows: a light task every 5 ms beside heavy arithmetic, all through one helper.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use tokio::task::JoinSet;

use super::compute::arithmetic;
use super::rows::{Beside, Kind, Row};
use super::sample::{Sample, percentile};
use super::tuning::{beside_a_sleeper, computing, peak};
use super::workloads::{Pool, measure, nap, steadily};

const GAP: Duration = Duration::from_millis(5);
const LIGHT_TASKS: u64 = 400;
const CALLERS: usize = 64;

static IS_OVER: AtomicBool = AtomicBool::new(false);
/// The milliseconds of arithmetic that have been done.
static WORK: AtomicU64 = AtomicU64::new(0);

/// Ends early when the sample does, so that nothing waits for a backlog.
fn heavy(millis: u64) -> u64 {
    let slices = (0..millis).take_while(|_| !IS_OVER.load(Relaxed));
    computing(|| slices.fold(0, |_, _| WORK.fetch_add(arithmetic(1_000), Relaxed)))
}

fn light() -> u64 {
    fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml")).unwrap().len() as u64
}

fn boxed(f: impl FnOnce() -> u64 + Send + 'static) -> Box<dyn FnOnce() -> u64 + Send> {
    Box::new(f)
}

/// One closure type for any length of work.
fn sized(millis: u64) -> impl FnOnce() -> u64 + Send {
    move || if millis == 0 { light() } else { heavy(millis) }
}

async fn of_kind<const KIND: usize>(pool: &impl Pool) {
    pool.spawn(|| heavy(20)).await;
}

/// What the caller with this number does, over and over.
async fn call(pool: &impl Pool, beside: Beside, caller: usize, began: Instant) {
    match beside {
        Beside::Hogs | Beside::ManyHogs => _ = pool.spawn(|| heavy(u64::MAX)).await,
        Beside::BoxedHogs => _ = pool.spawn(boxed(|| heavy(u64::MAX))).await,
        Beside::Sizes => {
            pool.spawn(sized(300)).await;
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        Beside::Backlog | Beside::BacklogWaits => of_kind::<0>(pool).await,
        Beside::Kinds => match caller % 8 {
            0 => of_kind::<0>(pool).await,
            1 => of_kind::<1>(pool).await,
            2 => of_kind::<2>(pool).await,
            3 => of_kind::<3>(pool).await,
            4 => of_kind::<4>(pool).await,
            5 => of_kind::<5>(pool).await,
            6 => of_kind::<6>(pool).await,
            _ => of_kind::<7>(pool).await,
        },
        Beside::Turncoat => {
            let is_heavy = began.elapsed().as_millis() / 500 % 2 == 1;
            pool.spawn(move || if is_heavy { heavy(20) } else { nap(10) }).await;
        }
        Beside::Buffers => {
            let fill = || computing(|| std::hint::black_box(vec![1u8; 33 << 20]).len());
            pool.spawn(move || WORK.fetch_add(fill().min(1) as u64, Relaxed)).await;
        }
    }
}

async fn light_task(pool: Arc<impl Pool>, beside: Beside) -> f64 {
    let arrived = Instant::now();
    match beside {
        Beside::BoxedHogs => _ = pool.spawn(boxed(light)).await,
        Beside::Sizes => _ = pool.spawn(sized(0)).await,
        Beside::BacklogWaits => _ = pool.spawn(|| nap(20)).await,
        _ => _ = pool.spawn(light).await,
    }
    arrived.elapsed().as_nanos() as f64
}

/// The time is for a unit of heavy work, `p50` and `p99` are the light tasks', and `longest` is the
/// runtime's stall.
pub fn neighbours<P: Pool>(row: &Row) -> Sample {
    let Kind::Neighbours(beside) = row.kind else { panic!("{} has no neighbours", row.name) };
    let cpus = thread::available_parallelism().unwrap().get();
    let callers = match beside {
        Beside::Hogs | Beside::BoxedHogs | Beside::Sizes => cpus,
        Beside::ManyHogs => 4 * cpus,
        _ => CALLERS,
    };
    let (report, latencies) = std::sync::mpsc::channel();
    let sample = measure(row, move |pool: Arc<P>, _| {
        let (report, began, mut heavies) = (report.clone(), Instant::now(), JoinSet::new());
        for caller in 0..callers {
            let pool = Arc::clone(&pool);
            heavies.spawn(async move {
                while !IS_OVER.load(Relaxed) {
                    call(&*pool, beside, caller, began).await;
                }
            });
        }
        beside_a_sleeper(async move {
            // On a thread of its own, since a pool that starves the light tasks must still end.
            thread::spawn(|| {
                thread::sleep(GAP * LIGHT_TASKS as u32 + GAP);
                IS_OVER.store(true, Relaxed);
            });
            let request = move || light_task(Arc::clone(&pool), beside);
            report.send(steadily(LIGHT_TASKS, GAP, request).await).unwrap();
            heavies.detach_all();
            WORK.load(Relaxed)
        })
    });
    let mut latencies = latencies.recv().unwrap();
    let [p50, p99] = [50, 99].map(|percent| percentile(&mut latencies, percent));
    Sample { p50, p99, peak: peak(), ..sample }
}
