//! What the CPU limit has learned about one kind of task.
//!
//! A run's *length* is the CPU time that it used, so a quota or a busy machine does not change it.
//! A run is *short* if it ends blocked, if its length is under `LONG`, or if that is at most a
//! `FAR_SHORTER`th of the length of its kind's long runs.
//!
//! A run in progress has no length yet. It counts as *long* once a sample finds it computing `LONG`
//! after it began.

use std::time::Duration;

use super::shared::ONE;
use crate::sys::clock::Moment;

/// A run that is shorter than this keeps nobody waiting for longer than a time slice would.
pub(super) const LONG: Duration = Duration::from_millis(2);
/// Identical jobs can differ fourfold in length, for example through page faults. This is higher,
/// so that the faster ones do not count as short.
const FAR_SHORTER: u32 = 6;
/// A short run adds this much to the balance and a long run subtracts 1, so one short run in eight
/// keeps a kind light with some margin.
pub(super) const SHORT_WEIGHT: i32 = 10;
/// The balance stays within this many runs of zero, so that only recent runs count.
const MEMORY: i32 = 24;
/// Each finding moves `computing` towards 0 or `ONE`, by the distance divided by this.
const LEARNING: u64 = 8;
/// A run that ends this soon has not slept. No sample ever catches such a run.
const INSTANT: Duration = Duration::from_micros(50);
/// A *brief* run is shorter than this. It is seldom preempted, and many at once do no harm.
const BRIEF: Duration = Duration::from_micros(250);
/// If this many brief runs in a row spend most of their time off the CPU, they have blocked.
const SLEEPERS: u8 = 16;
/// One run in this many of a quick kind is timed, because that takes two system calls.
const TIME_EVERY: u8 = 8;

/// What a kind's recent runs say about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Nature {
    /// No run has ended or been found long.
    Untested,
    /// Nearly all its runs are long.
    Heavy,
    /// About one run in eight or more is short.
    Light,
    /// As light as a kind can be, and its latest timed run ended within `LONG` or was brief.
    Quick,
}

/// How the limit counts a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RunState {
    /// Not known yet to be long or blocked. A grant counts as such a run.
    Unsampled,
    /// Samples have seen it use this much CPU time.
    Long(Duration),
    Blocked,
}

impl RunState {
    pub(super) fn is_long(self) -> bool {
        matches!(self, RunState::Long(_))
    }
}

/// How long a run took.
#[derive(Clone, Copy)]
pub(super) struct Times {
    pub(super) on_clock: Duration,
    /// `None` if the run was not timed.
    pub(super) on_cpu: Option<Duration>,
}

pub(super) struct History {
    unsampled: u64,
    blocked: u64,
    /// The CPU time that each long run in progress has been seen to use.
    long_runs: Vec<Duration>,
    /// The load of one unsampled run: how often new runs are found computing, out of `ONE`.
    computing: u64,
    /// Recent short runs against recent long ones. The kind is light while this is above zero.
    balance: i32,
    /// About the length of the latest long runs.
    pub(super) long_length: Duration,
    /// When a run last started or ended.
    pub(super) last_progress: Moment,
    /// The CPU time that the long runs have been seen to use since then.
    pub(super) used_since_progress: Duration,
    /// How many tasks may start whatever the load.
    pub(super) owed_starts: u8,
    /// How many of the next arrivals may start at once (see `Rule::has_express`).
    pub(super) express_starts: u64,
    /// The length of the latest run that was timed.
    latest_length: Option<Duration>,
    /// Whether the latest timed run ended within `LONG`, or was brief.
    was_quick: bool,
    /// How many runs have begun since the last that was timed.
    untimed: u8,
    /// How many runs in a row have been brief, and mostly off the CPU.
    off_cpu: u8,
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
        used_since_progress: Duration::ZERO,
        owed_starts: 0,
        express_starts: 0,
        latest_length: None,
        was_quick: false,
        untimed: 0,
        off_cpu: 0,
    };

    pub(super) fn unsampled(&self) -> u64 {
        self.unsampled
    }

    pub(super) fn long(&self) -> u64 {
        self.long_runs.len() as u64
    }

    pub(super) fn blocked(&self) -> u64 {
        self.blocked
    }

    pub(super) fn unsampled_load(&self) -> u64 {
        self.unsampled * self.computing
    }

    pub(super) fn load(&self) -> u64 {
        self.long() * ONE + self.unsampled_load()
    }

    pub(super) fn nature(&self) -> Nature {
        if self.balance == MEMORY && self.was_quick {
            Nature::Quick
        } else if self.is_light() {
            Nature::Light
        } else if self.long() > 0 || self.has_ended_run() {
            Nature::Heavy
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

    pub(super) fn add(&mut self, state: RunState) {
        match state {
            RunState::Unsampled => self.unsampled += 1,
            RunState::Long(used) => self.long_runs.push(used),
            RunState::Blocked => self.blocked += 1,
        }
    }

    pub(super) fn remove(&mut self, state: RunState) {
        match state {
            RunState::Unsampled => self.unsampled -= 1,
            RunState::Long(used) => {
                let index = self.long_runs.iter().position(|other| *other == used);
                self.long_runs.swap_remove(index.expect("a long run is listed"));
            }
            RunState::Blocked => self.blocked -= 1,
        }
    }

    pub(super) fn note_progress(&mut self, now: Moment) {
        self.last_progress = now;
        self.used_since_progress = Duration::ZERO;
    }

    /// Counts a run that is beginning, and returns whether it is to be timed.
    pub(super) fn take_turn_to_time(&mut self) -> bool {
        self.untimed += 1;
        if self.nature() != Nature::Quick || self.untimed == TIME_EVERY {
            self.untimed = 0;
        }
        self.untimed == 0
    }

    fn weigh(&mut self, weight: i32) {
        self.balance = (self.balance + weight).clamp(-MEMORY, MEMORY);
    }

    fn learn_whether_computing(&mut self, is_computing: bool) {
        if is_computing {
            self.computing += (ONE - self.computing).div_ceil(LEARNING);
        } else {
            self.computing -= self.computing.div_ceil(LEARNING);
        }
    }

    /// Learns from a sample that moved a run from the state `old` to `new`.
    pub(super) fn learn_from_sample(&mut self, old: RunState, new: RunState, is_computing: bool) {
        let has_turned_long = !old.is_long() && new.is_long();
        if has_turned_long {
            self.weigh(-1);
        }
        // Only unsampled runs, and blocked runs that have begun to compute, say what a new run does.
        if old == RunState::Unsampled || has_turned_long {
            self.learn_whether_computing(is_computing);
        }
    }

    /// Corrects `computing` from a run that has ended. On a busy machine, samples often find a task
    /// that mostly sleeps waiting for a CPU, and take it to be computing.
    fn learn_whether_blocked(&mut self, length: Duration, on_clock: Duration) {
        if on_clock < INSTANT {
            self.computing = ONE.min(self.computing + 1);
        }
        let was_off_cpu = length < BRIEF && on_clock > 2 * length + INSTANT;
        self.off_cpu = if was_off_cpu { self.off_cpu.saturating_add(1) } else { 0 };
        if self.off_cpu >= SLEEPERS {
            self.learn_whether_computing(false);
        }
    }

    /// Learns from a run that has ended and been removed. Returns whether the run was short and did
    /// not end blocked.
    pub(super) fn learn_from_end(&mut self, state: RunState, times: Times) -> bool {
        let length = match times.on_cpu {
            Some(length) => {
                self.latest_length = Some(length);
                self.was_quick = times.on_clock < LONG || length < BRIEF;
                length
            }
            // It may have computed, or only have waited for a CPU.
            None if state.is_long() => return false,
            // Any other run is taken to be like the latest that was timed.
            None => times.on_clock.min(self.latest_length.unwrap_or(Duration::MAX)),
        };
        self.learn_whether_blocked(length, times.on_clock);
        // A blocked run counts as short only when it ends, since a task may read a file and then
        // hash it.
        if state == RunState::Blocked || length < LONG {
            self.weigh(SHORT_WEIGHT);
            return state != RunState::Blocked;
        }
        let longest = self.long_runs.iter().copied().fold(self.long_length, Duration::max);
        let is_short = length <= longest / FAR_SHORTER;
        if is_short {
            self.weigh(SHORT_WEIGHT);
        } else if !state.is_long() {
            self.weigh(-1);
        }
        // One odd run must neither make many others seem short, nor make the kind seem stalled.
        self.long_length = length.max(self.long_length / FAR_SHORTER);
        is_short
    }
}
