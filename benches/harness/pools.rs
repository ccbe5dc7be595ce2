//! The pools that need no further crate.

use std::sync::Arc;

use surgepool::ThreadPool;
use tokio::sync::Semaphore;

use super::sample::Sample;
use super::workloads::{Kind, Pool, Reply, Row};

/// A named way to take one sample of a row.
#[derive(Clone, Copy)]
pub struct Entrant {
    pub name: &'static str,
    pub enters: fn(&Row) -> bool,
    pub sample: fn(&Row) -> Sample,
}

pub const SURGEPOOL: Entrant = Entrant {
    name: "surgepool",
    enters: |_| true,
    sample: |row| match row.kind {
        Kind::Bounded => row.sample::<BoundedSurge>(),
        _ => row.sample::<Surge>(),
    },
};

pub const TOKIO: Entrant = Entrant {
    name: "spawn_blocking",
    enters: |_| true,
    sample: |row| match row.kind {
        Kind::Bounded => row.sample::<BoundedTokio>(),
        _ => row.sample::<Tokio>(),
    },
};

struct Surge(ThreadPool);

impl Pool for Surge {
    fn new(row: &Row) -> Surge {
        Surge(if row.is_cold() { ThreadPool::new() } else { ThreadPool::fixed(row.threads) })
    }

    fn spawn(&self, f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply {
        self.0.submit(f)
    }
}

/// The workload gives the runtime its thread limit.
struct Tokio;

impl Pool for Tokio {
    fn new(_: &Row) -> Tokio {
        Tokio
    }

    fn spawn(&self, f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply {
        tokio::task::spawn_blocking(f)
    }
}

/// Both bounded pools hold twice as many tasks as they have threads.
struct BoundedSurge(ThreadPool);

impl Pool for BoundedSurge {
    fn new(row: &Row) -> BoundedSurge {
        let builder = ThreadPool::builder().max_threads(row.threads);
        BoundedSurge(builder.queue_capacity(row.threads).build().unwrap())
    }

    fn spawn(&self, f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply {
        self.0.run(f)
    }
}

struct BoundedTokio(Arc<Semaphore>);

impl Pool for BoundedTokio {
    fn new(row: &Row) -> BoundedTokio {
        BoundedTokio(Arc::new(Semaphore::new(2 * row.threads)))
    }

    fn spawn(&self, f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply {
        async move {
            let permit = Arc::clone(&self.0).acquire_owned().await.unwrap();
            let task = move || {
                let _permit = permit;
                f()
            };
            tokio::task::spawn_blocking(task).await
        }
    }
}
