//! The CPU limit: which kinds of work may start another task.
//!
//! The limit counts a task from when it is cleared to start, with one of three marks:
//!
//! | Mark | Meaning | Load |
//! |---|---|---|
//! | Fresh | Too new to tell | Its kind's *share*: how often readings found such runs computing |
//! | Long | Found computing after `LONG` | 1 |
//! | Blocked | Found blocked | 0 |
//!
//! With a limit of `n`, a kind may start a task if any of these holds:
//!
//! 1. The load of all kinds is below `n`.
//! 2. Its own load is below 1, so that it waits for no other kind.
//! 3. It has *credit*, few fresh runs, and the load of all is below `4n`. A long run beyond the
//!    limit spends a credit. A run earns one if it ends quickly, blocks, or is brief beside all its
//!    kind's long runs. So those do not close a kind whose other tasks are lighter, and a flood of
//!    them settles at `n`.
//! 4. It has stalled, since its tasks may be spinning for each other.

use std::time::Duration;

use crate::sys::clock::Moment;
use crate::task::{ByKind, Kind};

/// A load of one computing task.
const ONE: u64 = 1 << 10;
/// The lowest share. It bounds how many tasks compute when a kind that blocks stops doing so.
const LEAST_SHARE: u64 = ONE / 24;
/// How many times the limit may compute, for a kind that has credit.
const STRETCH: u64 = 4;
/// A share moves this fraction of the way to each reading.
const LEARNING: u64 = 8;
/// A run that is shorter than this holds nobody up for as long as a time slice would.
const LONG: Duration = Duration::from_millis(2);
/// A run is brief beside one that has lasted this many times as long.
const BRIEF: u32 = 4;
/// How long a kind waits for a forced start, until its tasks prove longer or too many compute.
const STALL: Duration = Duration::from_millis(250);
/// The most that its tasks' length adds to that wait, since long tasks may spin for each other too.
const LONGEST_STALL: Duration = Duration::from_secs(30);
/// After this long, a permit no longer stands for a task that is about to compute.
const UNSPENT: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mark {
    Fresh,
    Long,
    Blocked,
}

struct Record {
    /// How many of its tasks have each mark.
    marked: [u64; 3],
    /// When each of its long runs began.
    long_runs: Vec<Moment>,
    share: u64,
    credit: u64,
    /// When one of its tasks last started or ended.
    progress: Moment,
    /// Of the runs that have ended, the latest to start: when it did, and its length if it was long.
    latest: (Moment, Duration),
    is_stalled: bool,
}

impl Default for Record {
    /// Until readings show otherwise a kind computes, but one task may test that beside long runs.
    fn default() -> Record {
        let (marked, long_runs, progress, latest) = Default::default();
        Record { marked, long_runs, share: ONE, credit: 1, progress, latest, is_stalled: false }
    }
}

impl Record {
    #[inline]
    fn count(&self, mark: Mark) -> u64 {
        self.marked[mark as usize]
    }

    #[inline]
    fn add(&mut self, mark: Mark, began: Moment) {
        self.marked[mark as usize] += 1;
        if mark == Mark::Long {
            self.long_runs.push(began);
        }
    }

    #[inline]
    fn remove(&mut self, mark: Mark, began: Moment) {
        self.marked[mark as usize] -= 1;
        if mark == Mark::Long {
            let index = self.long_runs.iter().position(|other| *other == began);
            self.long_runs.swap_remove(index.expect("a long run is listed"));
        }
    }

    #[inline]
    fn load(&self) -> u64 {
        self.count(Mark::Long) * ONE + self.count(Mark::Fresh) * self.share
    }
}

pub(crate) struct CpuLimit {
    n: u64,
    kinds: ByKind<Record>,
    /// Over all kinds: the load, how many tasks have each mark, and how many kinds have a load.
    load: u64,
    marked: [u64; 3],
    loaded_kinds: u64,
    /// Permits that were granted as starts, oldest first. Each counts as a fresh task.
    promises: Vec<(Kind, Moment)>,
}

impl CpuLimit {
    pub(crate) fn new(n: usize) -> CpuLimit {
        let (kinds, marked, promises) = Default::default();
        let mut limit = CpuLimit { n: 0, kinds, load: 0, marked, loaded_kinds: 0, promises };
        limit.set(n);
        limit
    }

    pub(crate) fn set(&mut self, n: usize) {
        // No pool has this many threads, and loads then cannot overflow.
        self.n = n.min(1 << 30) as u64;
    }

    pub(crate) fn n(&self) -> usize {
        self.n as usize
    }

    #[inline]
    pub(crate) fn is_reached(&self) -> bool {
        self.load >= self.n * ONE
    }

    pub(crate) fn blocked(&self) -> usize {
        self.marked[Mark::Blocked as usize] as usize
    }

    pub(crate) fn counted(&self) -> usize {
        self.marked.iter().sum::<u64>() as usize
    }

    pub(crate) fn promised(&self) -> usize {
        self.promises.len()
    }

    #[inline]
    pub(crate) fn may_start(&self, kind: Kind) -> bool {
        self.may_start_with(kind, || (self.n / self.loaded_kinds.max(1)).max(1))
    }

    /// For a task that would otherwise be refused, which is worse than a moment of crowding.
    pub(crate) fn may_squeeze_in(&self, kind: Kind) -> bool {
        self.may_start_with(kind, || u64::MAX)
    }

    #[inline]
    fn may_start_with(&self, kind: Kind, few: impl Fn() -> u64) -> bool {
        let Some(record) = self.kinds.get(kind) else { return true };
        let has_credit = || {
            self.load < STRETCH * self.n * ONE
                && record.count(Mark::Fresh) < record.credit.min(few())
        };
        !self.is_reached() || record.load() < ONE || has_credit() || record.is_stalled
    }

    /// Changes a kind's record, and keeps the totals in step.
    #[inline]
    fn update(&mut self, kind: Kind, change: impl FnOnce(&mut Record)) {
        let record = self.kinds.entry(kind);
        let (load, marked) = (record.load(), record.marked);
        change(record);
        record.credit = record.credit.min(STRETCH * self.n);
        if record.marked == [0; 3] {
            // What a kind did before a pause may no longer hold, so less is staked on it.
            record.share = record.share.max(ONE / STRETCH);
            record.latest = Default::default();
        }
        self.load = self.load + record.load() - load;
        self.loaded_kinds = self.loaded_kinds + u64::from(record.load() > 0) - u64::from(load > 0);
        for (index, total) in self.marked.iter_mut().enumerate() {
            *total = *total + record.marked[index] - marked[index];
        }
    }

    #[inline]
    pub(crate) fn on_start(&mut self, kind: Kind, mark: Mark, now: Moment) {
        self.update(kind, |record| {
            record.add(mark, now);
            (record.progress, record.is_stalled) = (now, false);
        });
    }

    /// A task that was cleared will not run on a worker of its own after all.
    pub(crate) fn on_withdrawal(&mut self, kind: Kind) {
        self.update(kind, |record| record.marked[Mark::Fresh as usize] -= 1);
    }

    #[inline]
    pub(crate) fn on_end(&mut self, kind: Kind, mark: Mark, began: Moment, now: Moment) {
        let length = now.since(began);
        self.update(kind, |record| {
            record.remove(mark, began);
            if mark == Mark::Fresh && length < LONG {
                record.credit += 1;
                // No reading ever catches the shortest runs, so each is slight evidence by itself.
                record.share = ONE.min(record.share + 1);
            } else if let Some(youngest) = record.long_runs.iter().max() {
                // Two, since a run that was found long has spent one.
                record.credit += 2 * u64::from(now.since(*youngest) / BRIEF >= length);
            }
            (record.progress, record.is_stalled) = (now, false);
            record.latest = record
                .latest
                .max((began, if mark == Mark::Long { length } else { Duration::ZERO }));
        });
    }

    /// The OS has answered for a run. Returns its new mark.
    pub(crate) fn on_reading(
        &mut self,
        kind: Kind,
        old: Mark,
        began: Moment,
        now: Moment,
        is_blocked: bool,
    ) -> Mark {
        let new = match is_blocked {
            true => Mark::Blocked,
            false if now.since(began) >= LONG => Mark::Long,
            false => Mark::Fresh,
        };
        // A run that stays as it was says nothing about those to come.
        if new == old && new != Mark::Fresh {
            return new;
        }
        let is_beyond_limit = self.marked[Mark::Long as usize] >= self.n;
        self.update(kind, |record| {
            if new == Mark::Long && is_beyond_limit && record.count(Mark::Long) > 0 {
                record.credit = record.credit.saturating_sub(1);
            }
            record.credit += u64::from((old, new) == (Mark::Fresh, Mark::Blocked));
            record.remove(old, began);
            record.add(new, began);
            let seen = if is_blocked { 0 } else { ONE + LEARNING };
            record.share =
                ((record.share * (LEARNING - 1) + seen) / LEARNING).clamp(LEAST_SHARE, ONE);
        });
        new
    }

    /// Asked after each reading, of each kind that has a task waiting. A flood of long tasks looks
    /// like tasks that spin for each other until one ends, so the wait grows with the excess, and
    /// with the length of the runs that do end.
    ///
    /// The excess is of all kinds' long runs, apart from the one that each is owed. It is reckoned as
    /// if none had more than this kind, which so does not pay for another's flood.
    pub(crate) fn look_for_stall(&mut self, kind: Kind, now: Moment) {
        let (record, kinds) = (self.kinds.entry(kind), self.loaded_kinds);
        let longs = self.marked[Mark::Long as usize].min(kinds * record.count(Mark::Long));
        let excess = (longs.saturating_sub(kinds) + 2).saturating_sub(STRETCH * self.n);
        let wait =
            STALL.saturating_mul(1 + 3 * excess as u32).max(LONGEST_STALL.min(2 * record.latest.1));
        record.is_stalled = now >= record.progress + wait;
    }

    pub(crate) fn on_promise(&mut self, kind: Kind, now: Moment) {
        self.promises.push((kind, now));
        self.on_start(kind, Mark::Fresh, now);
    }

    /// A permit for this kind has been spent or dropped.
    pub(crate) fn on_permit_gone(&mut self, kind: Kind) {
        if let Some(index) = self.promises.iter().position(|(other, _)| *other == kind) {
            self.promises.remove(index);
            self.on_withdrawal(kind);
        }
    }

    pub(crate) fn forget_old_promises(&mut self, now: Moment) {
        while let Some(&(kind, _)) = self.promises.first().filter(|(_, at)| now >= *at + UNSPENT) {
            self.on_permit_gone(kind);
        }
    }
}

#[cfg(all(test, not(surgepool_loom)))]
#[path = "cpu_limit_tests.rs"]
mod tests;
