//! The peers, each used as its documentation shows.

use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use qubit_executor::service::ExecutorService;
use tokio::sync::oneshot;

use crate::harness::pools::Entrant;
use crate::harness::rows::{Kind, Row};
use crate::harness::sample::Sample;
use crate::harness::workloads::{self, Pool, Reply};
use crate::harness::{flows, services};

pub const PEERS: &[Entrant] = &[
    peer::<Blocking>("blocking"),
    peer::<rayon::ThreadPool>("rayon"),
    peer::<threadpool::ThreadPool>("threadpool"),
    peer::<rusty_pool::ThreadPool>("rusty_pool"),
    peer::<affinitypool::Threadpool>("affinitypool"),
    peer::<qubit_thread_pool::FixedThreadPool>("qubit-thread-pool"),
    Entrant {
        name: "Unblock",
        enters: |row| matches!(row.kind, Kind::Stream { .. }),
        sample: unblocked,
    },
];

const fn peer<P: Pool>(name: &'static str) -> Entrant {
    Entrant {
        name,
        enters: |row| !row.is_cold() && matches!(row.kind, Kind::Bare(_)),
        sample: workloads::bare::<P>,
    }
}

/// For pools with no awaitable result.
fn with_oneshot(
    f: impl FnOnce() -> u64 + Send + 'static,
) -> (impl FnOnce() + Send + 'static, impl Reply) {
    let (sender, receiver) = oneshot::channel::<u64>();
    (move || sender.send(f()).unwrap(), receiver)
}

struct Blocking;

impl Pool for Blocking {
    fn new(row: &Row) -> Blocking {
        blocking::set_max_blocking_threads(NonZero::new(row.threads).unwrap());
        Blocking
    }

    fn spawn(&self, f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply {
        blocking::unblock(f)
    }
}

fn unblocked(row: &Row) -> Sample {
    let buffer = flows::buffer(row);
    workloads::measure(row, move |_: Arc<Blocking>, scale| {
        services::sum(blocking::Unblock::with_capacity(buffer, flows::items(scale)))
    })
}

impl Pool for rayon::ThreadPool {
    fn new(row: &Row) -> Self {
        rayon::ThreadPoolBuilder::new().num_threads(row.threads).build().unwrap()
    }

    fn spawn(&self, f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply {
        let (task, result) = with_oneshot(f);
        rayon::ThreadPool::spawn(self, task);
        result
    }
}

impl Pool for threadpool::ThreadPool {
    fn new(row: &Row) -> Self {
        threadpool::ThreadPool::new(row.threads)
    }

    fn spawn(&self, f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply {
        let (task, result) = with_oneshot(f);
        self.execute(task);
        result
    }
}

impl Pool for rusty_pool::ThreadPool {
    fn new(row: &Row) -> Self {
        rusty_pool::ThreadPool::new(row.threads, row.threads, Duration::from_secs(60))
    }

    fn spawn(&self, f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply {
        self.evaluate(f).receiver
    }
}

impl Pool for affinitypool::Threadpool {
    fn new(row: &Row) -> Self {
        affinitypool::Threadpool::new(row.threads)
    }

    fn spawn(&self, f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply {
        affinitypool::Threadpool::spawn(self, f)
    }
}

impl Pool for qubit_thread_pool::FixedThreadPool {
    fn new(row: &Row) -> Self {
        qubit_thread_pool::FixedThreadPool::builder().pool_size(row.threads).build().unwrap()
    }

    fn spawn(&self, f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply {
        // Its tasks are `FnMut`, and fallible.
        let mut f = Some(f);
        let task = move || f.take().map(|f| f()).ok_or(());
        self.submit_callable(task).unwrap().into_future()
    }
}
