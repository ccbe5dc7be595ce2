//! The rule: which kinds of task may start another. `Rule::may_start` has its five parts.
//!
//! The *load* estimates how many tasks are computing. A long run counts as 1 and a blocked run as 0.
//! An unsampled run counts for less the more often its kind has been found blocked (see `history`).

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::history::{History, LONG, Nature, RunState, SHORT_WEIGHT, Times};
use super::outage::Outage;
use super::shared::{ONE, Part, Share, SharedLimit};
use crate::sys::clock::Moment;
use crate::sys::thread_state::Activity;
use crate::task::{ByKind, Kind};

/// The *ceiling* of an explicit limit, as a multiple of the limit.
const CEILING: u64 = 4;
/// The least time for which a kind must make no progress to have stalled (see `has_stalled`).
const SHORTEST_STALL: Duration = Duration::from_millis(250);
const LONGEST_STALL: Duration = Duration::from_secs(30);
/// Runs that get little CPU time take longer to count as stalled, but at most this many times as
/// long.
const MOST_STRETCH: u32 = 16;
/// A permit that has not been spent after this long no longer counts as a task about to compute.
const UNSPENT: Duration = Duration::from_millis(10);

/// Sums over all kinds.
#[derive(Clone, Copy, Default)]
struct Totals {
    load: u64,
    /// The load that other pools must allow for, which leaves out light kinds' unsampled runs.
    shared_load: u64,
    /// The *crowd*: the long runs of light kinds, which are not throttled. Kinds that mostly block
    /// are left out, because a sleeper that waits for a CPU also looks long.
    crowd: u64,
    /// The runs that are unsampled or long.
    unblocked: u64,
    /// The runs that have been found blocked.
    blocked: u64,
    /// The unsampled runs of kinds that mostly block.
    presumed_blocked: u64,
}

impl Totals {
    fn of(kind: &History) -> Totals {
        let unsampled = kind.unsampled();
        let long = kind.long();
        Totals {
            load: kind.load(),
            shared_load: if kind.is_light() { long * ONE } else { kind.load() },
            crowd: if kind.is_light() && !kind.mostly_blocks() { long } else { 0 },
            unblocked: unsampled + long,
            blocked: kind.blocked(),
            presumed_blocked: if kind.mostly_blocks() { unsampled } else { 0 },
        }
    }

    fn replace(&mut self, old: Totals, new: Totals) {
        self.load = self.load + new.load - old.load;
        self.shared_load = self.shared_load + new.shared_load - old.shared_load;
        self.crowd = self.crowd + new.crowd - old.crowd;
        self.unblocked = self.unblocked + new.unblocked - old.unblocked;
        self.blocked = self.blocked + new.blocked - old.blocked;
        self.presumed_blocked = self.presumed_blocked + new.presumed_blocked - old.presumed_blocked;
    }
}

pub(super) struct Rule {
    share: Share,
    is_automatic: bool,
    kinds: ByKind<History>,
    totals: Totals,
    /// The permits that have passed a full queue, oldest first. Each counts as an unsampled run.
    permits: VecDeque<(Kind, Moment)>,
    pub(super) outage: Outage,
}

/// Questions.
impl Rule {
    /// Whether one more task of this kind may start.
    pub(super) fn may_start(&self, kind: Kind) -> bool {
        let own = self.history(kind);
        // 1. Each kind may have one task computing, so that the load of others never holds it up.
        if own.load() < ONE {
            return true;
        }
        // 2. A CPU is free.
        if !self.is_reached() || self.is_lifted() {
            return true;
        }
        // 3. The kind is within a bound of its own, which depends on its nature.
        if self.is_within_own_bound(own) {
            return true;
        }
        // 4. A kind none of whose runs has ended may go one beyond the limit, once they have all
        //    been sampled. That task can show whether the kind has short runs too.
        let is_all_sampled = own.unsampled() == 0;
        if !own.has_ended_run() && is_all_sampled && self.load() < self.full_load() + ONE {
            return true;
        }
        // 5. The kind is owed a start. Either it has stalled, and its running tasks may be spinning
        //    until a queued one starts, or an express task has overtaken its oldest task.
        own.owed_starts > 0
    }

    /// A light kind counts only its unsampled runs, so that short runs do not wait for long ones.
    fn is_within_own_bound(&self, own: &History) -> bool {
        let full = self.full_load();
        if !self.is_automatic {
            return own.is_light() && own.unsampled_load() < full && self.is_below_ceiling();
        }
        match own.nature() {
            Nature::Light => own.unsampled_load() < full,
            // With only one for each CPU, the CPUs would idle between such short runs.
            Nature::Quick => own.unsampled_load() < 2 * full || own.mostly_blocks(),
            // A kind that kept to the limit beside a larger crowd would get little CPU time.
            Nature::Heavy | Nature::Untested => {
                let crowd = self.totals.crowd + self.share.others.crowd;
                own.load().max(full) < crowd * ONE
            }
        }
    }

    /// Whether a task may start that would otherwise be refused. For a light kind, a refusal is
    /// worse than a moment of crowding.
    pub(super) fn may_squeeze_in(&self, kind: Kind) -> bool {
        self.history(kind).is_light() && self.is_below_ceiling()
    }

    /// Whether the kind's next arrival may have an *express start*, ahead of its throttled tasks.
    ///
    /// The few arrivals after a short run may. Otherwise a caller that waits for each of its short
    /// tasks would be slowed to the pace of the long ones, and its kind would never look light.
    pub(super) fn has_express(&self, kind: Kind) -> bool {
        let own = self.history(kind);
        if !self.is_automatic || own.express_starts == 0 {
            return false;
        }
        own.nature() == Nature::Heavy || own.long() >= self.share.limit
    }

    /// Whether samples are needed although no task is throttled.
    pub(super) fn needs_watching(&self) -> bool {
        // A kind that is presumed to block may have turned to computing.
        if self.totals.presumed_blocked > 0 && self.totals.unblocked > self.share.limit {
            return true;
        }
        // Other pools are throttled, and should learn if one of this pool's runs has blocked.
        self.share.own().load > 0 && self.share.others.contenders > 0
    }

    pub(super) fn is_reached(&self) -> bool {
        self.load() >= self.full_load() || self.totals.load >= self.share.fair_part() * ONE
    }

    fn is_below_ceiling(&self) -> bool {
        self.totals.load < CEILING * self.full_load()
    }

    /// The load of this pool and of the pools that share its limit.
    fn load(&self) -> u64 {
        self.totals.load + self.share.others.load
    }

    /// The load at which the limit is reached.
    fn full_load(&self) -> u64 {
        self.share.limit * ONE
    }

    pub(super) fn limit(&self) -> usize {
        self.share.limit as usize
    }

    /// Like `limit`, for a caller that is not in a transition.
    pub(super) fn latest_limit(&self) -> usize {
        self.share.latest_limit()
    }

    pub(super) fn is_automatic(&self) -> bool {
        self.is_automatic
    }

    pub(super) fn is_lifted(&self) -> bool {
        self.outage.lifted_until().is_some()
    }

    /// The runs that were found blocked, or are presumed to be.
    pub(super) fn blocked(&self) -> usize {
        (self.totals.blocked + self.totals.presumed_blocked) as usize
    }

    /// The runs and grants that the limit counts, apart from permits.
    pub(super) fn counted(&self) -> usize {
        (self.totals.unblocked + self.totals.blocked) as usize - self.permits.len()
    }

    pub(super) fn history(&self, kind: Kind) -> &History {
        static NEW: History = History::NEW;
        self.kinds.get(kind).unwrap_or(&NEW)
    }
}

/// Events.
impl Rule {
    pub(super) fn new(limit: usize) -> Rule {
        Rule {
            share: Share::new(SharedLimit::new(limit)),
            is_automatic: false,
            kinds: ByKind::default(),
            totals: Totals::default(),
            permits: VecDeque::new(),
            outage: Outage::default(),
        }
    }

    pub(super) fn set_limit(&mut self, limit: Arc<SharedLimit>, is_automatic: bool) {
        self.share = Share::new(limit);
        self.is_automatic = is_automatic;
        self.publish();
    }

    /// Reads what the other pools are doing, and puts a lifted limit back once its outage is over.
    pub(super) fn begin_transition(&mut self, now: Moment) {
        self.share.refresh();
        self.outage.end_if_over(now);
    }

    /// A task has arrived while `has_express` is true. It `overtakes` if it needs the express start.
    pub(super) fn on_express_arrival(&mut self, kind: Kind, overtakes: bool) {
        let own = self.kinds.entry(kind);
        // Express tasks add to the unsampled load, and could keep a light kind's older tasks
        // throttled for ever. So the kind is owed two starts: the newcomer's and an older task's.
        if overtakes && own.is_light() {
            own.owed_starts = 2;
        }
        if own.load() == 0 {
            // With no task of the kind computing, its last short run may be old, and says nothing
            // of the next arrivals.
            own.express_starts = 0;
        } else if own.nature() == Nature::Heavy {
            // A light kind keeps its express starts, which it will need if it turns heavy again.
            own.express_starts = own.express_starts.saturating_sub(1);
        }
    }

    pub(super) fn on_start(&mut self, kind: Kind, state: RunState, now: Moment) {
        self.update(kind, |own| {
            own.add(state);
            own.note_progress(now);
            own.owed_starts = own.owed_starts.saturating_sub(1);
        });
    }

    /// Counts a run that is beginning, and returns whether it is to be timed.
    pub(super) fn take_turn_to_time(&mut self, kind: Kind) -> bool {
        self.kinds.entry(kind).take_turn_to_time()
    }

    /// A start that was counted will not take place after all.
    pub(super) fn on_withdrawal(&mut self, kind: Kind) {
        self.update(kind, |own| own.remove(RunState::Unsampled));
    }

    pub(super) fn on_end(&mut self, kind: Kind, state: RunState, times: Times, now: Moment) {
        self.update(kind, |own| {
            own.remove(state);
            let was_short = own.learn_from_end(state, times);
            if own.mostly_blocks() && times.on_clock >= LONG {
                // If these sleepers turned to computing, express starts would let them all start.
                own.express_starts = 0;
            } else if was_short {
                // A light kind earns these too, since it may be heavy by the caller's next call.
                let earned = SHORT_WEIGHT as u64;
                // The cap grows with the long runs in progress, so that several callers get a start.
                let most = earned.max(own.long());
                own.express_starts = most.min(own.express_starts + earned);
            }
            own.note_progress(now);
            own.owed_starts = 0;
        });
    }

    /// Records what the thread of a run of this `age` was doing, and returns the run's new state.
    /// Samples have seen the run use the CPU time `used`.
    pub(super) fn on_sample(
        &mut self,
        kind: Kind,
        old: RunState,
        age: Duration,
        used: Duration,
        activity: Activity,
    ) -> RunState {
        let new = if activity == Activity::Asleep {
            RunState::Blocked
        } else if age >= LONG {
            RunState::Long(used)
        } else {
            RunState::Unsampled
        };
        // A new run's uninterruptible wait may be a brief read from a disk.
        let is_computing = activity == Activity::Runnable || new.is_long();
        self.update(kind, |own| {
            own.remove(old);
            own.add(new);
            if let RunState::Long(before) = old {
                own.used_since_progress += used.saturating_sub(before);
            }
            own.learn_from_sample(old, new, is_computing);
        });
        new
    }

    /// Called after each round of samples, with the kinds that have throttled tasks. Returns whether
    /// other pools have just begun to keep this pool's tasks waiting.
    pub(super) fn on_round(&mut self, throttled: impl Iterator<Item = Kind>, now: Moment) -> bool {
        while let Some(&(kind, given_at)) = self.permits.front() {
            if now < given_at + UNSPENT {
                break;
            }
            self.on_permit_gone(kind);
        }

        // A flood of long tasks looks like a stall until one of them ends. So that such a flood
        // stays small, the wait is four times as long for each task beyond the ceiling.
        let beyond_ceiling = (self.load() / ONE + 1).saturating_sub(CEILING * self.share.limit);
        let slowing = 4_u32.saturating_pow(beyond_ceiling as u32);
        let shortest = LONGEST_STALL.min(SHORTEST_STALL * slowing);
        let mut is_contending = false;
        for kind in throttled {
            let own = self.kinds.entry(kind);
            own.owed_starts = u8::from(has_stalled(own, shortest, self.share.limit, now));
            is_contending |= !own.is_light();
        }

        let was_contending = self.share.own().contenders > 0;
        self.set_contending(is_contending);
        is_contending && !was_contending && self.share.others.load > 0
    }

    pub(super) fn on_nothing_throttled(&mut self) {
        self.set_contending(false);
    }

    pub(super) fn on_permit_passed(&mut self, kind: Kind, now: Moment) {
        self.permits.push_back((kind, now));
        self.on_start(kind, RunState::Unsampled, now);
    }

    /// A permit for this kind has been spent or dropped.
    pub(super) fn on_permit_gone(&mut self, kind: Kind) {
        if let Some(index) = self.permits.iter().position(|(other, _)| *other == kind) {
            self.permits.remove(index);
            self.on_withdrawal(kind);
        }
    }

    /// Changes a kind's history, and keeps the totals in step.
    fn update(&mut self, kind: Kind, change: impl FnOnce(&mut History)) {
        let own = self.kinds.entry(kind);
        let old = Totals::of(own);
        change(own);
        self.totals.replace(old, Totals::of(own));
        self.publish();
    }

    fn publish(&mut self) {
        let Totals { shared_load, crowd, .. } = self.totals;
        self.share.publish(Part { load: shared_load, crowd, ..self.share.own() });
    }

    fn set_contending(&mut self, is_contending: bool) {
        self.share.publish(Part { contenders: u64::from(is_contending), ..self.share.own() });
    }
}

/// A kind has *stalled* if none of its runs has started or ended for the time `shortest`, and for
/// twice their usual length. Its long runs must have had CPUs for that time, so runs that a quota or
/// a freeze holds back have not stalled.
fn has_stalled(kind: &History, shortest: Duration, limit: u64, now: Moment) -> bool {
    let waited = now.since(kind.last_progress);
    let stall = shortest.max(2 * kind.long_length);
    if waited >= LONGEST_STALL.min(MOST_STRETCH * stall) {
        return true;
    }
    let on_every_cpu = shortest * kind.long().min(limit) as u32;
    let twice_as_usual = 2 * kind.long_length * kind.long() as u32;
    waited >= stall && kind.used_since_progress >= on_every_cpu.max(twice_as_usual)
}

#[cfg(all(test, not(surgepool_loom)))]
#[path = "tests/rule.rs"]
mod tests;
