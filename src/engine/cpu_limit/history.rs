//! What the CPU limit has learned about one kind of task.
//!
//! A run is *long* once a sample finds it computing after `LONG`. It is *short* if it ends blocked,
//! ends within `LONG`, or takes at most a `FAR_SHORTER`th of the time of its kind's long runs.

use std::time::Duration;

use super::shared::ONE;
use crate::sys::clock::Moment;

/// A run that is shorter than this keeps nobody waiting for longer than a time slice would.
pub(super) const LONG: Duration = Duration::from_millis(2);
/// Identical jobs can differ fourfold, for example through page faults, and must not seem mixed.
const FAR_SHORTER: u32 = 6;
/// A short run adds this much to the balance and a long run subtracts 1, so one short run in eight
/// keeps a kind light with some margin.
pub(super) const SHORT_WEIGHT: i32 = 10;
/// The balance stays within this many runs of zero, so that only recent runs count.
const MEMORY: i32 = 24;
/// Each sample moves `computing` this fraction of the way to its answer.
const LEARNING: u64 = 8;
/// A run that ends this soon has not slept. No sample ever catches such a run.
const INSTANT: Duration = Duration::from_micros(50);

/// What a kind's recent runs say about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Nature {
    /// No run has ended or been found long.
    Untested,
    /// Runs have ended, but none was short or is known to have computed for long.
    Unclear,
    /// Nearly all its runs are long.
    Heavy,
    /// About one run in eight or more is short.
    Light,
    /// As light as a kind can be, and its latest run ended within `LONG`.
    Quick,
}

/// How the limit counts a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RunState {
    /// Not known yet to be long or blocked. A grant counts as such a run.
    Unsampled,
    Long,
    Blocked,
}

pub(super) struct History {
    unsampled: u64,
    blocked: u64,
    /// When each long run in progress began.
    long_runs: Vec<Moment>,
    /// The load of one unsampled run: how often samples find new runs computing, out of `ONE`.
    computing: u64,
    /// Recent short runs against recent long ones. The kind is light while this is above zero.
    balance: i32,
    /// About how long the latest long runs took.
    pub(super) long_length: Duration,
    /// When a run last started or ended.
    pub(super) last_progress: Moment,
    /// How many tasks may start whatever the load.
    pub(super) owed_starts: u8,
    /// How many of the next arrivals may start at once (see `Rule::has_express`).
    pub(super) express_starts: u64,
    /// How long the latest run took, of any length.
    latest_length: Option<Duration>,
}

impl Default for History {
    fn default() -> History {
        History::NEW
    }
}

impl History {
    /// A new kind is taken to compute, and is not light until it has had a short run.
    pub(super) const NEW: History = History {
        unsampled: 0,
        blocked: 0,
        long_runs: Vec::new(),
        computing: ONE,
        balance: 0,
        long_length: Duration::ZERO,
        last_progress: Moment(0),
        owed_starts: 0,
        express_starts: 0,
        latest_length: None,
    };

    pub(super) fn count(&self, state: RunState) -> u64 {
        match state {
            RunState::Unsampled => self.unsampled,
            RunState::Long => self.long_runs.len() as u64,
            RunState::Blocked => self.blocked,
        }
    }

    pub(super) fn unsampled_load(&self) -> u64 {
        self.unsampled * self.computing
    }

    pub(super) fn load(&self) -> u64 {
        self.count(RunState::Long) * ONE + self.unsampled_load()
    }

    pub(super) fn nature(&self) -> Nature {
        if self.balance == MEMORY && self.latest_length < Some(LONG) {
            Nature::Quick
        } else if self.is_light() {
            Nature::Light
        } else if !self.long_runs.is_empty() || !self.long_length.is_zero() {
            Nature::Heavy
        } else if self.has_ended_run() {
            Nature::Unclear
        } else {
            Nature::Untested
        }
    }

    /// Whether the kind is `Light` or `Quick`.
    pub(super) fn is_light(&self) -> bool {
        self.balance > 0
    }

    /// The kind's load if it is heavy, and otherwise 0.
    pub(super) fn heavy_load(&self) -> u64 {
        if self.nature() == Nature::Heavy { self.load() } else { 0 }
    }

    pub(super) fn has_ended_run(&self) -> bool {
        self.latest_length.is_some()
    }

    /// A quick run that blocks several times, such as a write with an `fsync`, spends much of its time
    /// waiting for a CPU after each wake-up. So fewer blocked samples are asked of a quick kind.
    pub(super) fn mostly_blocks(&self) -> bool {
        let threshold = if self.nature() == Nature::Quick { ONE * 3 / 4 } else { ONE / 2 };
        self.computing < threshold
    }

    pub(super) fn add(&mut self, state: RunState, began: Moment) {
        match state {
            RunState::Unsampled => self.unsampled += 1,
            RunState::Long => self.long_runs.push(began),
            RunState::Blocked => self.blocked += 1,
        }
    }

    pub(super) fn remove(&mut self, state: RunState, began: Moment) {
        match state {
            RunState::Unsampled => self.unsampled -= 1,
            RunState::Long => {
                let index = self.long_runs.iter().position(|other| *other == began);
                self.long_runs.swap_remove(index.expect("a long run is listed"));
            }
            RunState::Blocked => self.blocked -= 1,
        }
    }

    fn weigh(&mut self, weight: i32) {
        self.balance = (self.balance + weight).clamp(-MEMORY, MEMORY);
    }

    /// Learns from a sample that moved a run from the state `old` to `new`.
    pub(super) fn learn_from_sample(&mut self, old: RunState, new: RunState, is_computing: bool) {
        let has_turned_long = old != RunState::Long && new == RunState::Long;
        if has_turned_long {
            self.weigh(-1);
        }
        // Only unsampled runs, and blocked runs that have begun to compute, say what a new run does.
        if old != RunState::Unsampled && !has_turned_long {
            return;
        }
        if is_computing {
            self.computing += (ONE - self.computing).div_ceil(LEARNING);
        } else {
            self.computing -= self.computing.div_ceil(LEARNING);
        }
    }

    /// Learns from a run that has ended and been removed. Returns whether the run was short and did
    /// not end blocked.
    pub(super) fn learn_from_end(&mut self, state: RunState, began: Moment, now: Moment) -> bool {
        let length = now.since(began);
        self.latest_length = Some(length);
        // A blocked run counts as short only when it ends, since a task may read a file and then
        // hash it.
        if state == RunState::Blocked {
            self.weigh(SHORT_WEIGHT);
            return false;
        }
        if length < LONG {
            if length < INSTANT {
                self.computing = ONE.min(self.computing + 1);
            }
            self.weigh(SHORT_WEIGHT);
            return true;
        }
        let oldest = self.long_runs.iter().min().map_or(Duration::ZERO, |other| now.since(*other));
        let is_short = length <= oldest.max(self.long_length) / FAR_SHORTER;
        // With many CPUs most runs are never sampled, and are taken to be like those that were.
        let others_computed = !self.long_length.is_zero() && !self.mostly_blocks();
        let has_computed = state == RunState::Long || others_computed;
        if is_short {
            self.weigh(SHORT_WEIGHT);
        } else if has_computed && state == RunState::Unsampled {
            self.weigh(-1);
        }
        if has_computed {
            // One odd run must neither make many others seem short, nor make the kind seem stalled.
            self.long_length = length.max(self.long_length / FAR_SHORTER);
        }
        is_short
    }
}
