//! The rows of the benchmark. `benches/README.md` describes each.

use super::sample::Sample;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Bare(Bare),
    Service(Service),
    Mixed(Mix),
    Neighbours(Beside),
    /// Arrivals at this share of the pool's capacity.
    Goodput {
        percent: u32,
    },
    Lanes {
        keys: u64,
    },
    Stream {
        buffer: usize,
    },
}

/// What the tasks of an adaptive pool do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mix {
    Flood,
    Waits,
    Both,
    Either,
    Reads,
    Empty,
}

/// The heavy work that light tasks have as neighbours.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Beside {
    Hogs,
    ManyHogs,
    BoxedHogs,
    Sizes,
    Backlog,
    BacklogWaits,
    Kinds,
    Turncoat,
    Buffers,
}

/// Workloads that need only a way to submit, so that every peer can enter.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bare {
    RoundTrip,
    Burst,
    Callers,
    Cpu,
    Io,
    Sparse,
    ColdBurst,
    ColdIo,
    Latency,
}

/// What a service writes, with surgepool and with `spawn_blocking`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Service {
    Everything,
    Bounded,
    Timed,
    Traced,
    Ranked,
    OneThread,
    Map,
    Set,
    Work,
    Busy,
}

pub struct Row {
    pub name: &'static str,
    pub kind: Kind,
    pub threads: usize,
    /// How many times faster than `spawn_blocking` surgepool aims to be.
    pub target: Option<f64>,
    /// The same against the best of the other entrants.
    pub peer_target: Option<f64>,
}

const fn service(name: &'static str, kind: Service, target: f64) -> Row {
    Row { name, kind: Kind::Service(kind), threads: 4, target: Some(target), peer_target: None }
}

const fn bare(name: &'static str, kind: Bare, threads: usize) -> Row {
    Row { name, kind: Kind::Bare(kind), threads, target: None, peer_target: None }
}

const fn mixed(name: &'static str, mix: Mix, target: Option<f64>) -> Row {
    Row { name, kind: Kind::Mixed(mix), threads: 512, target, peer_target: None }
}

const fn beside(name: &'static str, beside: Beside) -> Row {
    Row { name, kind: Kind::Neighbours(beside), threads: 512, target: Some(0.9), peer_target: None }
}

const fn goodput(name: &'static str, percent: u32) -> Row {
    Row { name, kind: Kind::Goodput { percent }, threads: 4, target: None, peer_target: None }
}

const fn flow(name: &'static str, kind: Kind, target: f64, peer_target: f64) -> Row {
    Row { name, kind, threads: 4, target: Some(target), peer_target: Some(peer_target) }
}

pub const ROWS: &[Row] = &[
    beside("hogs", Beside::Hogs),
    beside("many-hogs", Beside::ManyHogs),
    beside("boxed-hogs", Beside::BoxedHogs),
    beside("sizes", Beside::Sizes),
    beside("backlog", Beside::Backlog),
    beside("backlog-waits", Beside::BacklogWaits),
    beside("kinds", Beside::Kinds),
    beside("turncoat", Beside::Turncoat),
    beside("buffers", Beside::Buffers),
    service("everything", Service::Everything, 3.0),
    service("bounded", Service::Bounded, 3.0),
    service("timed", Service::Timed, 1.5),
    service("traced", Service::Traced, 1.5),
    service("ranked", Service::Ranked, 1.5),
    service("one-thread", Service::OneThread, 1.5),
    service("map", Service::Map, 1.5),
    service("set", Service::Set, 1.5),
    service("work", Service::Work, 1.0),
    service("busy", Service::Busy, 1.0),
    mixed("flood", Mix::Flood, Some(0.95)),
    mixed("waits", Mix::Waits, Some(0.9)),
    mixed("both", Mix::Both, Some(0.85)),
    mixed("either", Mix::Either, Some(0.85)),
    mixed("reads", Mix::Reads, None),
    Row { peer_target: Some(0.9), ..mixed("empty", Mix::Empty, Some(1.5)) },
    goodput("load/0.7", 70),
    goodput("load/1.2", 120),
    goodput("load/2", 200),
    goodput("load/10", 1_000),
    flow("lanes/1", Kind::Lanes { keys: 1 }, 1.5, 0.5),
    flow("lanes/10000", Kind::Lanes { keys: 10_000 }, 1.5, 0.5),
    flow("stream/64", Kind::Stream { buffer: 64 }, 1.5, 1.0),
    flow("stream/1024", Kind::Stream { buffer: 1_024 }, 1.5, 1.0),
    bare("round-trip/4", Bare::RoundTrip, 4).aiming(1.5, 1.0),
    bare("burst/4", Bare::Burst, 4).aiming(1.5, 1.0),
    bare("burst/64", Bare::Burst, 64).aiming(1.5, 1.0),
    bare("service/4", Bare::Callers, 4).aiming(1.5, 1.0),
    bare("service/64", Bare::Callers, 64).aiming(1.5, 1.0),
    bare("cpu/4", Bare::Cpu, 4).aiming(1.1, 1.0),
    bare("cpu/64", Bare::Cpu, 64).aiming(1.5, 0.95),
    bare("io/64", Bare::Io, 64).aiming(0.95, 0.95),
    bare("sparse/4", Bare::Sparse, 4).aiming(0.9, 0.9),
    bare("cold-burst/512", Bare::ColdBurst, 512),
    bare("cold-io/512", Bare::ColdIo, 512),
    bare("latency/4", Bare::Latency, 4),
];

impl Row {
    const fn aiming(self, target: f64, peer_target: f64) -> Row {
        Row { target: Some(target), peer_target: Some(peer_target), ..self }
    }

    pub fn is_cold(&self) -> bool {
        matches!(
            self.kind,
            Kind::Bare(Bare::ColdBurst | Bare::ColdIo)
                | Kind::Mixed(Mix::Flood)
                | Kind::Neighbours(_)
                | Kind::Goodput { .. }
        )
    }

    /// Rows whose samples take seconds take fewer, and count no allocations.
    pub fn most_samples(&self) -> Option<usize> {
        match self.kind {
            Kind::Goodput { .. } => Some(1),
            Kind::Mixed(mix) if mix != Mix::Empty => Some(3),
            Kind::Neighbours(_) => Some(3),
            _ => None,
        }
    }

    /// The figure that the row is judged by, in nanoseconds.
    pub fn figure(&self, sample: &Sample) -> f64 {
        match self.kind {
            Kind::Bare(Bare::Sparse) => sample.cpu,
            Kind::Bare(Bare::Latency) | Kind::Service(Service::Busy) => sample.p50,
            _ => sample.wall,
        }
    }
}
