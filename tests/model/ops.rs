//! The operations and configurations that a case is made of.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use surgepool::{Config, Growth};

use crate::lanes::KEYS;
use crate::model::Policy;
use crate::support::HOUR;

/// How many kinds of task a case may use.
pub const KINDS: usize = 3;

#[derive(Clone, Copy, Debug)]
pub enum Op {
    Submit(i32),
    TrySubmit(i32),
    SubmitOverdue,
    ScheduleNow(i32),
    ScheduleDistant,
    Finish(Index),
    Cancel(Index),
    Run(i32),
    DropRun(Index),
    Enqueue(i32),
    DropEnqueuer(Index),
    /// A key and a priority.
    SubmitToLane(usize, i32),
    RunInLane(usize, i32),
    EnqueueInLane(usize, i32),
    ScheduleInLane(usize),
    Reserve,
    DropReserver(Index),
    SpendPermit,
    DropPermit,
    Configure(Config),
    SetPolicy(Policy),
    Prestart,
    Overload,
    Pause,
    Resume,
    Shutdown,
    ShutdownNow,
}

impl Op {
    /// Whether it brings a newcomer that a full pool refuses or keeps waiting.
    pub fn needs_capacity(self) -> bool {
        use Op::*;
        matches!(
            self,
            Submit(_)
                | TrySubmit(_)
                | SubmitOverdue
                | Run(_)
                | Enqueue(_)
                | Reserve
                | SubmitToLane(..)
                | RunInLane(..)
                | EnqueueInLane(..)
        )
    }
}

/// An operation, with the task or permit that it makes or acts on.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub op: Op,
    pub id: usize,
    pub kind: usize,
}

pub fn configs() -> impl Strategy<Value = Config> {
    let capacity = select(vec![None, Some(0), Some(1), Some(2), Some(4)]);
    let growth = select(vec![Growth::Eager, Growth::QueueFirst]);
    let cpus = select(vec![None, Some(1), Some(2)]);
    (0..3usize, 0..3usize, capacity, growth, cpus).prop_map(
        |(core, extra, capacity, growth, cpus)| {
            let mut config = Config::default();
            (config.core_threads, config.max_threads) = (core, (core + extra).max(1));
            (config.queue_capacity, config.growth, config.keep_alive) = (capacity, growth, HOUR);
            // Elsewhere the pool cannot sample threads, and ignores the limit.
            config.cpu_limit = cpus.filter(|_| cfg!(target_os = "linux"));
            config
        },
    )
}

pub fn ops() -> impl Strategy<Value = Op> {
    use Policy::*;
    prop_oneof![
        40 => select(vec![0, 0, 0, 1, -1]).prop_map(Op::Submit),
        10 => (-1..=1).prop_map(Op::TrySubmit),
        4 => Just(Op::SubmitOverdue),
        10 => (-1..=1).prop_map(Op::ScheduleNow),
        4 => Just(Op::ScheduleDistant),
        50 => any::<Index>().prop_map(Op::Finish),
        10 => any::<Index>().prop_map(Op::Cancel),
        20 => select(vec![0, 0, 1, -1]).prop_map(Op::Run),
        6 => any::<Index>().prop_map(Op::DropRun),
        15 => select(vec![0, 0, 1, -1]).prop_map(Op::Enqueue),
        6 => any::<Index>().prop_map(Op::DropEnqueuer),
        20 => (0..KEYS.len(), -1..=1).prop_map(|(key, priority)| Op::SubmitToLane(key, priority)),
        20 => (0..KEYS.len(), -1..=1).prop_map(|(key, priority)| Op::RunInLane(key, priority)),
        15 => (0..KEYS.len(), -1..=1).prop_map(|(key, priority)| Op::EnqueueInLane(key, priority)),
        5 => (0..KEYS.len()).prop_map(Op::ScheduleInLane),
        16 => Just(Op::Reserve),
        4 => any::<Index>().prop_map(Op::DropReserver),
        10 => Just(Op::SpendPermit),
        5 => Just(Op::DropPermit),
        10 => configs().prop_map(Op::Configure),
        8 => select(vec![Abort, CallerRuns, Discard, DiscardOldest, DiscardOldest]).prop_map(Op::SetPolicy),
        3 => Just(Op::Prestart),
        3 => Just(Op::Overload),
        4 => Just(Op::Pause),
        16 => Just(Op::Resume),
        1 => Just(Op::Shutdown),
        1 => Just(Op::ShutdownNow),
    ]
}
