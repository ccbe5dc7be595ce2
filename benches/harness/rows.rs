//! The rows of the benchmark, and what each one does.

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
    /// Every key has a share, and tasks waiting. tokio has nothing like it.
    Shares {
        keys: u64,
    },
    Stream {
        buffer: usize,
    },
}

/// What the tasks of an adaptive pool do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mix {
    /// 10 ms of arithmetic, once for each caller.
    Flood,
    /// A 10 ms sleep.
    Waits,
    /// 0.5 ms of arithmetic, and then that sleep.
    Both,
    /// One task in 16 computes for 10 ms, and the rest sleep.
    Either,
    /// A 1 ms sleep, and then 1 ms of arithmetic.
    Reads,
    Empty,
}

/// The heavy work beside which a light task reads a small file every 5 ms.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Beside {
    /// One endless task for each CPU.
    Hogs,
    /// Four endless tasks for each CPU.
    ManyHogs,
    /// As `Hogs`, but every closure is boxed, so that light and heavy tasks are one kind.
    BoxedHogs,
    /// One closure for both. Each CPU's caller computes for 300 ms and rests for 200.
    Sizes,
    /// 64 callers of 20 ms tasks.
    Backlog,
    /// As `Backlog`, and the light task sleeps for 20 ms.
    BacklogWaits,
    /// As `Backlog`, over eight closure types.
    Kinds,
    /// 64 callers of one closure, which changes every 500 ms between sleeping and computing.
    Turncoat,
    /// 64 callers that each fill a fresh 33 MB buffer.
    Buffers,
}

/// Workloads that need only a way to submit, so that every peer can enter.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bare {
    /// One caller submits an empty task and awaits it, over and over.
    RoundTrip,
    /// One caller submits 10,000 empty tasks, and then awaits them all.
    Burst,
    /// 64 callers of empty tasks.
    Callers,
    /// 64 callers of about 10 µs of arithmetic.
    Cpu,
    /// 256 callers of a 1 ms sleep.
    Io,
    /// An empty task every millisecond. The figure is CPU time.
    Sparse,
    /// `Burst` and `Io` on a pool that has no threads yet.
    ColdBurst,
    ColdIo,
    /// 10,000 arrivals a second of the `Cpu` task. The figure is the median latency.
    Latency,
}

/// What a service writes, with surgepool and with `spawn_blocking`. The tasks are empty, from 64
/// callers, unless a variant says otherwise.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Service {
    /// `Bounded`, `Timed` and `Traced` together.
    Everything,
    /// A queue of 12, against a semaphore.
    Bounded,
    /// One loop of `enqueue` into a queue of 12, against a semaphore.
    Enqueue,
    /// With a 30 s timeout.
    Timed,
    /// In a span.
    Traced,
    /// With a priority.
    Ranked,
    /// With weights, against `acquire_many`.
    Weighted,
    /// On a current-thread runtime.
    OneThread,
    /// One `map`, against `buffered`.
    Map,
    /// `TaskSet`s of 1,000, against `JoinSet`s.
    Set,
    /// Tasks of about 50 µs.
    Work,
    /// A task every 100 µs while every CPU is busy. The figure is the median wait to start.
    Busy,
}

pub struct Row {
    pub name: &'static str,
    pub kind: Kind,
    pub threads: usize,
}

const fn service(name: &'static str, kind: Service) -> Row {
    Row { name, kind: Kind::Service(kind), threads: 4 }
}

const fn bare(name: &'static str, kind: Bare, threads: usize) -> Row {
    Row { name, kind: Kind::Bare(kind), threads }
}

const fn mixed(name: &'static str, mix: Mix) -> Row {
    Row { name, kind: Kind::Mixed(mix), threads: 512 }
}

const fn beside(name: &'static str, beside: Beside) -> Row {
    Row { name, kind: Kind::Neighbours(beside), threads: 512 }
}

const fn goodput(name: &'static str, percent: u32) -> Row {
    Row { name, kind: Kind::Goodput { percent }, threads: 4 }
}

const fn flow(name: &'static str, kind: Kind) -> Row {
    Row { name, kind, threads: 4 }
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
    service("everything", Service::Everything),
    service("bounded", Service::Bounded),
    service("enqueue", Service::Enqueue),
    service("timed", Service::Timed),
    service("traced", Service::Traced),
    service("ranked", Service::Ranked),
    service("weighted/4", Service::Weighted),
    Row { name: "weighted/512", kind: Kind::Service(Service::Weighted), threads: 512 },
    service("one-thread", Service::OneThread),
    service("map", Service::Map),
    service("set", Service::Set),
    service("work", Service::Work),
    service("busy", Service::Busy),
    mixed("flood", Mix::Flood),
    mixed("waits", Mix::Waits),
    mixed("both", Mix::Both),
    mixed("either", Mix::Either),
    mixed("reads", Mix::Reads),
    mixed("empty", Mix::Empty),
    goodput("load/0.7", 70),
    goodput("load/1.2", 120),
    goodput("load/2", 200),
    goodput("load/10", 1_000),
    flow("lanes/1", Kind::Lanes { keys: 1 }),
    flow("lanes/10000", Kind::Lanes { keys: 10_000 }),
    flow("shares/100", Kind::Shares { keys: 100 }),
    flow("shares/100000", Kind::Shares { keys: 100_000 }),
    flow("stream/64", Kind::Stream { buffer: 64 }),
    flow("stream/1024", Kind::Stream { buffer: 1_024 }),
    bare("round-trip/4", Bare::RoundTrip, 4),
    bare("burst/4", Bare::Burst, 4),
    bare("burst/64", Bare::Burst, 64),
    bare("service/4", Bare::Callers, 4),
    bare("service/64", Bare::Callers, 64),
    bare("cpu/4", Bare::Cpu, 4),
    bare("cpu/64", Bare::Cpu, 64),
    bare("io/64", Bare::Io, 64),
    bare("sparse/4", Bare::Sparse, 4),
    bare("cold-burst/512", Bare::ColdBurst, 512),
    bare("cold-io/512", Bare::ColdIo, 512),
    bare("latency/4", Bare::Latency, 4),
];

impl Row {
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
