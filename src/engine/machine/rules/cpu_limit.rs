//! The CPU limit: which kinds of task may start another.
//!
//! The *load* estimates how many tasks are computing. A long run counts as 1 and a blocked run as 0.
//! An unsampled run counts for less the more often its kind has been found blocked (see `history`).
//! With a limit of `n`, a kind may start a task if any of these holds:
//!
//! 1. The load is below `n`. While none of a kind's runs has ended and none is unsampled, the bound
//!    is `n + 1`, so that one more task can show whether the kind has short runs too.
//! 2. The kind's own load is below 1, so that no kind waits for another.
//! 3. The kind is *light*, which means that about one recent run in eight or more was short, and
//!    the load of its unsampled runs is below `n`. An explicit limit also keeps the load below
//!    `4n`. An automatic limit doubles the bound for a kind whose runs take under 2 ms, or the CPUs
//!    would idle between those runs. If such a kind also blocks, it has no bound.
//! 4. The limit is automatic, and the *crowd* is larger than both `n` and the kind's own load. The
//!    crowd is the long runs of light kinds, which are not throttled. A kind that was held to `n`
//!    beside them would get little CPU time.
//! 5. The kind is owed a start. Either it has stalled, and its running tasks may be spinning until a
//!    queued one starts, or it is light and a newcomer has overtaken its oldest task.

use std::sync::Arc;
use std::time::Duration;

use super::history::{History, LONG, RunState, SHORT_WEIGHT};
use super::shared_limit::{ONE, Share, SharedLimit};
use crate::sys::clock::Moment;
use crate::sys::thread_state::Activity;
use crate::task::{ByKind, Kind};

/// The ceiling of an explicit limit, as a multiple of the limit.
const STRETCH: u64 = 4;
/// A kind has stalled when none of its runs has started or ended for this long. The wait is twice
/// the length of its long runs if that is more, up to the second figure.
const STALL: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(30));
/// A permit that has not been spent after this long no longer counts as a task about to compute.
const UNSPENT: Duration = Duration::from_millis(10);
/// A limit without samples could deadlock the pool, so a failure lifts it for this long.
const OUTAGE: Duration = Duration::from_millis(250);

/// Sums over all kinds.
#[derive(Clone, Copy, Default)]
struct Totals {
    load: u64,
    /// The load that other pools must allow for, which leaves out light kinds' unsampled runs.
    shared_load: u64,
    /// The long runs of kinds with mixed sizes, which the limit does not hold back. Kinds that mostly
    /// block are left out, because a sleeper that waits for a CPU also looks long.
    crowd: u64,
    /// The runs that are unsampled or long.
    unblocked: u64,
    /// The runs that have been found blocked.
    blocked: u64,
    /// The unsampled runs of kinds that mostly block.
    presumed_blocked: u64,
}

impl Totals {
    #[inline]
    fn of(kind: &History) -> Totals {
        let (unsampled, long) = (kind.count(RunState::Unsampled), kind.count(RunState::Long));
        Totals {
            load: kind.load(),
            shared_load: if kind.is_light() { long * ONE } else { kind.load() },
            crowd: if kind.is_light() && !kind.mostly_blocks() { long } else { 0 },
            unblocked: unsampled + long,
            blocked: kind.count(RunState::Blocked),
            presumed_blocked: if kind.mostly_blocks() { unsampled } else { 0 },
        }
    }

    #[inline]
    fn replace(&mut self, old: Totals, new: Totals) {
        self.load = self.load + new.load - old.load;
        self.shared_load = self.shared_load + new.shared_load - old.shared_load;
        self.crowd = self.crowd + new.crowd - old.crowd;
        self.unblocked = self.unblocked + new.unblocked - old.unblocked;
        self.blocked = self.blocked + new.blocked - old.blocked;
        self.presumed_blocked = self.presumed_blocked + new.presumed_blocked - old.presumed_blocked;
    }
}

pub(crate) struct CpuLimit {
    share: Share,
    is_automatic: bool,
    kinds: ByKind<History>,
    totals: Totals,
    /// The permits that have passed a full queue, oldest first. Each counts as an unsampled run.
    permits: Vec<(Kind, Moment)>,
    lifted_until: Option<Moment>,
}

impl CpuLimit {
    pub(crate) fn new(n: usize) -> CpuLimit {
        let (kinds, totals, permits, lifted_until) = Default::default();
        let share = Share::new(SharedLimit::new(n));
        CpuLimit { share, is_automatic: false, kinds, totals, permits, lifted_until }
    }

    pub(crate) fn set(&mut self, limit: Arc<SharedLimit>, is_automatic: bool) {
        (self.share, self.is_automatic) = (Share::new(limit), is_automatic);
        self.share.publish(self.totals.shared_load, self.totals.crowd);
    }

    #[inline]
    pub(crate) fn is_automatic(&self) -> bool {
        self.is_automatic
    }

    pub(crate) fn n(&self) -> usize {
        self.share.n() as usize
    }

    /// The load of this pool and of the pools that share its limit.
    #[inline]
    fn load(&self) -> u64 {
        self.totals.load + self.share.others_load()
    }

    #[inline]
    pub(crate) fn is_reached(&self) -> bool {
        self.load() >= self.share.n() * ONE || self.totals.load >= self.share.fair_part() * ONE
    }

    /// The runs that were found blocked, or are presumed to be.
    pub(crate) fn blocked(&self) -> usize {
        (self.totals.blocked + self.totals.presumed_blocked) as usize
    }

    /// The runs and reservations that the limit counts, apart from permits.
    pub(crate) fn counted(&self) -> usize {
        (self.totals.unblocked + self.totals.blocked) as usize - self.permits.len()
    }

    #[inline]
    pub(crate) fn history(&self, kind: Kind) -> &History {
        static NEW: History = History::NEW;
        self.kinds.get(kind).unwrap_or(&NEW)
    }

    #[inline]
    pub(crate) fn may_start(&self, kind: Kind) -> bool {
        let (own, n) = (self.history(kind), self.share.n() * ONE);
        own.load() < ONE
            || match self.is_automatic {
                true if own.is_quick() => own.unsampled_load() < 2 * n || own.mostly_blocks(),
                true if own.is_light() => own.unsampled_load() < n,
                true => own.load().max(n) < self.share.crowd() * ONE,
                false => own.is_light() && own.unsampled_load() < n && self.is_below_ceiling(),
            }
            || !self.is_reached()
            || own.is_new() && own.count(RunState::Unsampled) == 0 && self.load() < n + ONE
            || own.owed_starts > 0
            || self.is_lifted()
    }

    #[inline]
    fn is_below_ceiling(&self) -> bool {
        self.totals.load < STRETCH * self.share.n() * ONE
    }

    /// Whether a task may start that would otherwise be refused. For a light kind, a refusal is
    /// worse than a moment of crowding.
    pub(crate) fn may_squeeze_in(&self, kind: Kind) -> bool {
        self.history(kind).is_light() && self.is_below_ceiling()
    }

    /// Whether the kind's next arrival may start at once, ahead of its throttled tasks.
    ///
    /// The few arrivals after a short run may. Otherwise a caller that waits for each of its short
    /// tasks would be slowed to the pace of the long ones, and its kind would never look light.
    #[inline]
    pub(crate) fn has_express(&self, kind: Kind) -> bool {
        let own = self.history(kind);
        self.is_automatic
            && own.express > 0
            && (own.is_heavy() || own.count(RunState::Long) >= self.share.n())
    }

    /// A task has arrived while `has_express` is true. It `overtakes` if it needs the express start.
    #[inline]
    pub(crate) fn on_express_arrival(&mut self, kind: Kind, overtakes: bool) {
        let own = self.kinds.entry(kind);
        // Express tasks add to the unsampled load, and could keep a light kind's older tasks
        // throttled for ever. So the kind is owed two starts: the newcomer's and an older task's.
        if overtakes && own.is_light() {
            own.owed_starts = 2;
        }
        // After a pause, the last short run says nothing of the next arrivals. A light kind keeps
        // its express starts, which it will need if it turns heavy again.
        own.express =
            if own.load() == 0 { 0 } else { (own.express - i32::from(own.is_heavy())).max(0) };
    }

    /// Changes a kind's history, and keeps the totals in step.
    #[inline]
    fn update(&mut self, kind: Kind, change: impl FnOnce(&mut History)) {
        let own = self.kinds.entry(kind);
        let old = Totals::of(own);
        change(own);
        self.totals.replace(old, Totals::of(own));
        self.share.publish(self.totals.shared_load, self.totals.crowd);
    }

    #[inline]
    pub(crate) fn on_start(&mut self, kind: Kind, state: RunState, now: Moment) {
        self.update(kind, |own| {
            own.add(state, now);
            (own.progress, own.owed_starts) = (now, own.owed_starts.saturating_sub(1));
        });
    }

    /// A start that was counted will not take place after all.
    pub(crate) fn on_withdrawal(&mut self, kind: Kind) {
        self.update(kind, |own| own.remove(RunState::Unsampled, Moment(0)));
    }

    #[inline]
    pub(crate) fn on_end(&mut self, kind: Kind, state: RunState, began: Moment, now: Moment) {
        self.update(kind, |own| {
            own.remove(state, began);
            // A light kind earns express starts too, since it may be heavy by the caller's next call.
            if own.on_end(state, began, now) {
                // The cap grows with the long runs in progress, so that several callers get a start.
                let most = SHORT_WEIGHT.max(own.count(RunState::Long) as i32);
                own.express = most.min(own.express + SHORT_WEIGHT);
            }
            (own.progress, own.owed_starts) = (now, 0);
        });
    }

    /// Records what a run's thread was doing, and returns the run's new state.
    pub(crate) fn on_sample(
        &mut self,
        kind: Kind,
        old: RunState,
        began: Moment,
        now: Moment,
        activity: Activity,
    ) -> RunState {
        let new = match activity {
            Activity::Asleep => RunState::Blocked,
            _ if now.since(began) >= LONG => RunState::Long,
            _ => RunState::Unsampled,
        };
        // A new run's uninterruptible wait may be a brief read from a disk.
        let is_computing = activity == Activity::Runnable || new == RunState::Long;
        self.update(kind, |own| {
            own.remove(old, began);
            own.add(new, began);
            own.on_sample(old, new, is_computing);
        });
        new
    }

    /// Whether samples are needed although no task is throttled: to notice a blocking kind that has
    /// turned to computing, or to tell the other pools that a run has blocked.
    #[inline]
    pub(crate) fn needs_watching(&self) -> bool {
        self.totals.presumed_blocked > 0 && self.totals.unblocked > self.share.n()
            || self.share.load() > 0 && self.share.is_contended()
    }

    /// Called after each round of samples, with the kinds that have tasks waiting. Returns whether
    /// other pools have just begun to hold this pool's tasks back.
    pub(crate) fn on_round(&mut self, waiting: impl Iterator<Item = Kind>, now: Moment) -> bool {
        while let Some(&(kind, _)) = self.permits.first().filter(|(_, at)| now >= *at + UNSPENT) {
            self.on_permit_gone(kind);
        }
        // A flood of long tasks looks like a stall until one of them ends. So that such a flood
        // stays small, the wait grows with the load beyond `STRETCH` times the limit.
        let n = self.share.n() * ONE;
        let crowding = 1 + 3 * self.load().saturating_sub(STRETCH * n).div_ceil(n) as u32;
        let mut is_contending = false;
        for kind in waiting {
            let own = self.kinds.entry(kind);
            let wait = STALL.0.saturating_mul(crowding).max(2 * own.long_length).min(STALL.1);
            own.owed_starts = u8::from(now >= own.progress + wait);
            is_contending |= !own.is_light();
        }
        self.share.set_contending(is_contending) && is_contending && self.share.others_load() > 0
    }

    #[inline]
    pub(crate) fn on_nothing_waiting(&mut self) {
        self.share.set_contending(false);
    }

    pub(crate) fn on_permit_passed(&mut self, kind: Kind, now: Moment) {
        self.permits.push((kind, now));
        self.on_start(kind, RunState::Unsampled, now);
    }

    /// A permit for this kind has been spent or dropped.
    pub(crate) fn on_permit_gone(&mut self, kind: Kind) {
        if let Some(index) = self.permits.iter().position(|(other, _)| *other == kind) {
            self.permits.remove(index);
            self.on_withdrawal(kind);
        }
    }

    pub(crate) fn lift(&mut self, now: Moment) {
        self.lifted_until = Some(now + OUTAGE);
    }

    /// Puts a lifted limit back once its outage is over.
    #[inline]
    pub(crate) fn on_time(&mut self, now: Moment) {
        self.lifted_until.take_if(|until| *until <= now);
    }

    #[inline]
    pub(crate) fn is_lifted(&self) -> bool {
        self.lifted_until.is_some()
    }
}

#[cfg(all(test, not(surgepool_loom)))]
#[path = "cpu_limit_tests.rs"]
mod tests;
