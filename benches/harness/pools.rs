//! The two entrants of every row: surgepool and `spawn_blocking`.

use surgepool::ThreadPool;

use super::rows::{Kind, Row};
use super::sample::Sample;
use super::services;
use super::workloads::{self, Pool, Reply};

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
        Kind::Bare(_) => workloads::bare::<Surge>(row),
        Kind::Service(kind) => services::with_surgepool(row, kind),
    },
};

pub const TOKIO: Entrant = Entrant {
    name: "spawn_blocking",
    enters: |_| true,
    sample: |row| match row.kind {
        Kind::Bare(_) => workloads::bare::<services::Tokio>(row),
        Kind::Service(kind) => services::with_tokio(row, kind),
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
