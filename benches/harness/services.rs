//! The service rows: each as a service writes it with surgepool, and with `spawn_blocking`.

use std::hint::spin_loop;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use surgepool::{TaskSet, ThreadPool};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::timeout;
use tracing::{Instrument, Span, info_span};

use super::compute::arithmetic;
use super::rows::{Kind, Row, Service};
use super::sample::Sample;
use super::sharing::{AcquireMany, Weighted};
use super::workloads::{Done, Pool, Reply, Value, callers, measure};

const LIMIT: Duration = Duration::from_secs(30);
const QUEUE: usize = 12;
const CALLERS: usize = 64;
const SET: u64 = 1_000;

/// Defines a `Pool` that holds a `$state` and submits with `$body`.
macro_rules! style {
    ($visibility:vis $name:ident($state:ty = $make:expr), |$it:pat_param, $f:ident| $body:expr) => {
        $visibility struct $name(pub(super) $state);

        impl Pool for $name {
            fn new(row: &Row) -> $name {
                let make: fn(&Row) -> $state = $make;
                $name(make(row))
            }

            fn spawn(&self, $f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply {
                let $it = &self.0;
                $body
            }
        }
    };
}

pub(super) use style;

style!(pub Run(ThreadPool = pool), |pool, f| pool.run(f));
style!(RunTimed(ThreadPool = pool), |pool, f| pool.task().timeout(LIMIT).run(f));
style!(RunRanked(ThreadPool = pool), |pool, f| pool.task().priority(1).run(f));
style!(RunTraced(ThreadPool = pool), |pool, f| pool.run(f).instrument(info_span!("request")));
style!(RunEverything(ThreadPool = pool), |pool, f| {
    pool.task().name("job").timeout(LIMIT).run(f).instrument(info_span!("request"))
});
style!(Submit(ThreadPool = pool), |pool, f| pool.submit(f));

// The runtime has the thread limit.
style!(pub Tokio(() = |_| ()), |_, f| spawn_blocking(f));
style!(TokioTimed(() = |_| ()), |_, f| async { timeout(LIMIT, spawn_blocking(f)).await.unwrap() });
style!(TokioTraced(() = |_| ()), |_, f| {
    async { spawn_blocking(in_current_span(f)).await }.instrument(info_span!("request"))
});
style!(TokioBounded(Arc<Semaphore> = semaphore), |room, f| behind(room, f));
style!(TokioEverything(Arc<Semaphore> = semaphore), |room, f| {
    async { timeout(LIMIT, behind(room, in_current_span(f))).await.unwrap() }
        .instrument(info_span!("request"))
});

fn pool(row: &Row) -> ThreadPool {
    let builder = ThreadPool::builder().max_threads(row.threads);
    let is_bounded = matches!(
        row.kind,
        Kind::Service(Service::Everything | Service::Bounded | Service::Enqueue)
    );
    if is_bounded { builder.queue_capacity(QUEUE) } else { builder }.build().unwrap()
}

fn semaphore(row: &Row) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(row.threads + QUEUE))
}

/// The task holds the permit, so that a caller that gives up does not lift the limit.
pub async fn behind(room: &Arc<Semaphore>, f: impl FnOnce() -> u64 + Send + 'static) -> u64 {
    let permit = Arc::clone(room).acquire_owned().await.unwrap();
    let task = move || {
        let _permit = permit;
        f()
    };
    spawn_blocking(task).await.unwrap()
}

fn in_current_span(f: impl FnOnce() -> u64 + Send) -> impl FnOnce() -> u64 + Send {
    let span = Span::current();
    move || span.in_scope(f)
}

pub fn with_surgepool(row: &Row, kind: Service) -> Sample {
    match kind {
        Service::Everything => traced::<RunEverything>(row),
        Service::Traced => traced::<RunTraced>(row),
        Service::Timed => empty::<RunTimed>(row),
        Service::Ranked => empty::<RunRanked>(row),
        Service::Weighted => empty::<Weighted>(row),
        Service::Bounded | Service::OneThread => empty::<Run>(row),
        Service::Enqueue => measure(row, |pool: Arc<Run>, scale| async move {
            let tasks = 20_000 * scale;
            for _ in 0..tasks {
                pool.0.enqueue(|| ()).await.unwrap();
            }
            pool.0.idle().await;
            (tasks, Vec::new())
        }),
        Service::Work => work::<Run>(row),
        Service::Busy => measure(row, busy::<Submit>),
        Service::Map => measure(row, |pool: Arc<Run>, scale| async move {
            sum(pool.0.map(stream::iter(0..20_000 * scale), CALLERS, |_| 1)).await
        }),
        Service::Set => measure(row, |pool: Arc<Run>, scale| async move {
            let mut done = 0;
            for _ in 0..20 * scale {
                let mut set = TaskSet::new();
                (0..SET).for_each(|_| drop(set.submit(&pool.0, || 1)));
                while let Some(result) = set.join_next().await {
                    done += result.value();
                }
            }
            (done, Vec::new())
        }),
    }
}

pub fn with_tokio(row: &Row, kind: Service) -> Sample {
    match kind {
        Service::Everything => traced::<TokioEverything>(row),
        Service::Traced => traced::<TokioTraced>(row),
        Service::Timed => empty::<TokioTimed>(row),
        Service::Bounded => empty::<TokioBounded>(row),
        Service::Weighted => empty::<AcquireMany>(row),
        Service::Ranked | Service::OneThread => empty::<Tokio>(row),
        Service::Enqueue => {
            let all = u32::try_from(row.threads + QUEUE).unwrap();
            measure(row, move |room: Arc<TokioBounded>, scale| async move {
                let tasks = 20_000 * scale;
                for _ in 0..tasks {
                    let permit = Arc::clone(&room.0).acquire_owned().await.unwrap();
                    spawn_blocking(move || drop(permit));
                }
                drop(room.0.acquire_many(all).await);
                (tasks, Vec::new())
            })
        }
        Service::Work => work::<Tokio>(row),
        Service::Busy => measure(row, busy::<Tokio>),
        Service::Map => measure(row, |_: Arc<Tokio>, scale| {
            sum(stream::iter(0..20_000 * scale).map(|_| spawn_blocking(|| 1)).buffered(CALLERS))
        }),
        Service::Set => measure(row, |_: Arc<Tokio>, scale| async move {
            let mut done = 0;
            for _ in 0..20 * scale {
                let mut set = JoinSet::new();
                (0..SET).for_each(|_| drop(set.spawn_blocking(|| 1)));
                while let Some(result) = set.join_next().await {
                    done += result.value();
                }
            }
            (done, Vec::new())
        }),
    }
}

pub fn empty<P: Pool>(row: &Row) -> Sample {
    measure(row, |pool: Arc<P>, scale| async move {
        (callers(&pool, CALLERS, 300 * scale, || 1).await, Vec::new())
    })
}

fn traced<P: Pool>(row: &Row) -> Sample {
    tracing::subscriber::set_global_default(tracing_subscriber::registry()).unwrap();
    empty::<P>(row)
}

fn work<P: Pool>(row: &Row) -> Sample {
    measure(row, |pool: Arc<P>, scale| async move {
        (callers(&pool, CALLERS, 20 * scale, || arithmetic(50)).await, Vec::new())
    })
}

pub async fn sum(results: impl futures::Stream<Item: Value>) -> Done {
    (results.fold(0, |sum, result| std::future::ready(sum + result.value())).await, Vec::new())
}

/// With an endless loop on each CPU, submits a task every 100 µs, and takes how long each waits
/// to start. `P` must start its task when it is submitted, not when it is polled.
async fn busy<P: Pool>(pool: Arc<P>, scale: u64) -> Done {
    let (runtime, (report, waits)) = (Handle::current(), oneshot::channel::<Vec<f64>>());
    let submit = move || {
        let _entered = runtime.enter();
        let arrive = |_| {
            thread::sleep(Duration::from_micros(100));
            let submitted = Instant::now();
            pool.spawn(move || submitted.elapsed().as_nanos() as u64)
        };
        let replies: Vec<_> = (0..400 * scale).map(arrive).collect();
        replies.into_iter().map(|reply| runtime.block_on(reply).value() as f64).collect()
    };
    thread::spawn(move || {
        let stop = AtomicBool::new(false);
        thread::scope(|scope| {
            for _ in 0..thread::available_parallelism().unwrap().get() {
                scope.spawn(|| {
                    while !stop.load(Relaxed) {
                        spin_loop();
                    }
                });
            }
            report.send(submit()).unwrap();
            stop.store(true, Relaxed);
        });
    });
    (400 * scale, waits.await.unwrap())
}
