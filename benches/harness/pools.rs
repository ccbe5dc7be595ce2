//! The entrants that need no other crate: surgepool, `spawn_blocking`, and surgepool set up in
//! other ways.

use surgepool::ThreadPool;

use super::flows;
use super::neighbours::neighbours;
use super::rows::{Kind, Mix, Row};
use super::sample::Sample;
use super::services;
use super::sharded::SHARDED;
use super::sharing;
use super::tuning::{self, goodput, mixed};
use super::workloads::{self, Pool, Reply};

/// A named way to take one sample of a row.
#[derive(Clone, Copy)]
pub struct Entrant {
    pub name: &'static str,
    pub enters: fn(&Row) -> bool,
    pub sample: fn(&Row) -> Sample,
}

const SURGEPOOL: Entrant = Entrant {
    name: "surgepool",
    enters: |_| true,
    sample: |row| match row.kind {
        Kind::Bare(_) => workloads::bare::<Surge>(row),
        Kind::Service(kind) => services::with_surgepool(row, kind),
        Kind::Mixed(_) => mixed::<tuning::Task>(row),
        Kind::Neighbours(_) => neighbours::<tuning::Task>(row),
        Kind::Goodput { .. } => goodput::<tuning::Shedding>(row),
        Kind::Lanes { .. } => services::empty::<flows::InLanes>(row),
        Kind::Shares { .. } => sharing::with_shares(row),
        Kind::Stream { .. } => flows::streamed(row),
    },
};

const TOKIO: Entrant = Entrant {
    name: "spawn_blocking",
    enters: |row| !matches!(row.kind, Kind::Shares { .. }),
    sample: |row| match row.kind {
        Kind::Bare(_) => workloads::bare::<services::Tokio>(row),
        Kind::Service(kind) => services::with_tokio(row, kind),
        Kind::Mixed(_) => mixed::<services::Tokio>(row),
        Kind::Neighbours(_) => neighbours::<services::Tokio>(row),
        Kind::Goodput { .. } => goodput::<tuning::Impatient>(row),
        Kind::Lanes { .. } => services::empty::<flows::PerKey>(row),
        Kind::Shares { .. } => unreachable!("it does not enter"),
        Kind::Stream { .. } => flows::sent(row),
    },
};

/// surgepool comes first, and `spawn_blocking` second.
pub const OWN: &[Entrant] = &[
    SURGEPOOL,
    TOKIO,
    Entrant { name: SHARDED, ..TOKIO },
    Entrant {
        name: "global()",
        enters: |row| matches!(row.kind, Kind::Mixed(_) | Kind::Neighbours(_)),
        sample: |row| match row.kind {
            Kind::Mixed(_) => mixed::<tuning::Global>(row),
            _ => neighbours::<tuning::Global>(row),
        },
    },
    Entrant {
        name: "new()",
        enters: |row| matches!(row.kind, Kind::Mixed(mix) if mix != Mix::Empty),
        sample: mixed::<tuning::Unlimited>,
    },
    Entrant {
        name: "fixed(cpus)",
        enters: |row| row.kind == Kind::Mixed(Mix::Empty),
        sample: mixed::<tuning::PerCpu>,
    },
    Entrant { name: "a key each", enters: has_load, sample: goodput::<tuning::OwnKeys> },
    Entrant { name: "timeout alone", enters: has_load, sample: goodput::<tuning::TimedOut> },
    Entrant { name: "queue of 1,000", enters: has_load, sample: goodput::<tuning::LongQueue> },
    Entrant { name: "queue of 8", enters: has_load, sample: goodput::<tuning::ShortQueue> },
    Entrant {
        name: "no lanes",
        enters: |row| matches!(row.kind, Kind::Lanes { .. }),
        sample: services::empty::<services::Run>,
    },
    Entrant {
        name: "produce",
        enters: |row| matches!(row.kind, Kind::Stream { .. }),
        sample: flows::produced,
    },
];

fn has_load(row: &Row) -> bool {
    matches!(row.kind, Kind::Goodput { .. })
}

struct Surge(ThreadPool);

impl Pool for Surge {
    fn new(row: &Row) -> Surge {
        Surge(if row.is_cold() { ThreadPool::new() } else { ThreadPool::fixed(row.threads) })
    }

    fn spawn(&self, f: impl FnOnce() -> u64 + Send + 'static) -> impl Reply {
        self.0.submit(f)
    }
}
