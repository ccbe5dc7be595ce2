//! Random programs that submit work and then shut down gracefully.

use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::{collection, option};
use surgepool::Config;

use crate::lanes::KEYS;
use crate::ops::configs;
use crate::support::HOUR;

/// A time that may or may not pass before the next thing happens.
pub const SHORT: Duration = Duration::from_millis(1);
/// A delay that outlasts every drain.
pub const DISTANT: Duration = HOUR.saturating_mul(2);

/// No piece of work is heavier than this.
pub const WEIGHT_LIMIT: u64 = 10;

/// How a piece of work is given to the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Submit,
    SubmitAndCancel,
    /// Only a follow-up joins, and with no lane or weight, since either could make a deadlock.
    SubmitAndJoin,
    Execute,
    Run,
    Enqueue,
    Schedule(Duration),
}

/// What a piece of work waits for before it submits its follow-ups.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    Nothing,
    Shutdown,
    Interrupt,
    Report,
}

#[derive(Clone, Debug)]
pub struct Work {
    pub way: Way,
    /// An index into `KEYS`.
    pub lane: Option<usize>,
    pub priority: i32,
    pub weight: u64,
    pub timeout: Option<Duration>,
    pub run_timeout: Option<Duration>,
    pub hold: Hold,
    pub follow_ups: Vec<Work>,
}

impl Work {
    pub fn may_expire(&self) -> bool {
        self.timeout.is_some_and(|limit| limit <= SHORT)
    }
}

#[derive(Clone, Debug)]
pub struct Program {
    pub config: Config,
    pub has_weight_limit: bool,
    pub has_shares: bool,
    /// The pool is paused before the early work with this index, or after the last.
    pub pause_at: Option<usize>,
    /// Whether the pool is resumed just before the shutdown.
    pub resumes: bool,
    /// The work that is submitted before the shutdown, each with the time that passes after it.
    pub early: Vec<(Work, Duration)>,
    /// The work that is submitted from outside the pool once the shutdown has begun.
    pub late: Option<Work>,
    pub drain: Duration,
    pub stop: Duration,
}

impl Program {
    pub fn ends_paused(&self) -> bool {
        self.pause_at.is_some() && !self.resumes
    }
}

fn ways(is_follow_up: bool) -> impl Strategy<Value = Way> {
    prop_oneof![
        8 => Just(Way::Submit),
        2 => Just(Way::SubmitAndCancel),
        4 => Just(if is_follow_up { Way::SubmitAndJoin } else { Way::Submit }),
        10 => Just(Way::Execute),
        10 => Just(Way::Run),
        10 => Just(Way::Enqueue),
        6 => select(vec![Duration::ZERO, SHORT, SHORT * 3]).prop_map(Way::Schedule),
        1 => Just(Way::Schedule(DISTANT)),
    ]
}

/// The holds that do not use up an ample wait.
fn holds(drain: Duration, stop: Duration) -> Vec<Hold> {
    let mut holds = vec![Hold::Nothing, Hold::Nothing, Hold::Shutdown, Hold::Shutdown];
    if drain != HOUR {
        holds.push(Hold::Interrupt);
    }
    if drain != HOUR && stop != HOUR {
        holds.push(Hold::Report);
    }
    holds
}

fn works(generation: usize, holds: &[Hold]) -> BoxedStrategy<Work> {
    let follow_ups = if generation < 2 {
        collection::vec(works(generation + 1, holds), 0..3).boxed()
    } else {
        Just(Vec::new()).boxed()
    };
    let limit = || option::weighted(0.2, select(vec![Duration::ZERO, SHORT, HOUR]));
    let lane = option::of(0..KEYS.len());
    let weight = select(vec![0, 0, 1, 4, 6, WEIGHT_LIMIT]);
    let hold = select(holds.to_vec());
    (ways(generation > 0), lane, -1..=1, weight, limit(), limit(), hold, follow_ups)
        .prop_map(|(way, lane, priority, weight, timeout, run_timeout, hold, follow_ups)| {
            let lane = lane.filter(|_| way != Way::SubmitAndJoin);
            let weight = if way == Way::SubmitAndJoin { 0 } else { weight };
            Work { way, lane, priority, weight, timeout, run_timeout, hold, follow_ups }
        })
        .boxed()
}

pub fn programs() -> impl Strategy<Value = Program> {
    let drains = select(vec![Duration::ZERO, SHORT, HOUR, HOUR]);
    let stops = select(vec![SHORT, HOUR]);
    (drains, stops).prop_flat_map(|(drain, stop)| {
        let work = works(0, &holds(drain, stop));
        let pause = select(vec![Duration::ZERO, Duration::ZERO, Duration::ZERO, SHORT]);
        let early = collection::vec((work.clone(), pause), 1..10);
        let late = option::weighted(0.1, work);
        let target_delay = option::weighted(0.2, Just(Duration::from_micros(10)));
        let pause_at = option::weighted(0.3, 0..10usize);
        (configs(), target_delay, early, late, pause_at, any::<[bool; 3]>()).prop_map(
            move |(mut config, target_delay, early, late, pause_at, flags)| {
                config.target_delay = target_delay;
                let [has_weight_limit, has_shares, resumes] = flags;
                let pause_at = pause_at.map(|index| index.min(early.len()));
                Program {
                    config,
                    has_weight_limit,
                    has_shares,
                    pause_at,
                    resumes,
                    early,
                    late,
                    drain,
                    stop,
                }
            },
        )
    })
}
