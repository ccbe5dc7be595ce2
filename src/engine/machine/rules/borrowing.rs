//! When a worker gives a borrowed thread back to the lender, tokio's blocking pool.
//!
//! The lender has other users, such as `tokio::fs`, and does not say when they are waiting. So
//! under steady traffic one worker at a time gives its thread back, and its *successor* joins the
//! back of the lender's queue. An idle worker keeps its thread only if waiting has recently saved
//! borrowing a thread again.
//!
//! Nor does the lender say how many threads it has. The pool knows only the *high-water mark*: the
//! most threads that it has borrowed at once. A task may wait for a call that is ahead of it in the
//! lender's queue, such as an earlier `tokio::fs::read`, and would deadlock if it took the last
//! thread. So a worker at the high-water mark takes no task that arrived after the worker joined
//! the lender's queue. It gives its thread back instead.

use std::time::Duration;

use crate::sys::clock::Moment;

/// The longest that the pool goes without giving a thread back, if its tasks end.
const LEASE: Duration = Duration::from_millis(10);
/// Replaces `LEASE` while workers are queued at the lender, which may then have no more threads.
const SHORT_LEASE: Duration = Duration::from_millis(1);
/// The most workers that may be queued at the lender at once.
pub(crate) const MOST_QUEUED: usize = 64;
/// If no queued worker gets a thread for this long, the lender is taken to have none to give.
pub(crate) const OVERDUE_AFTER: Duration = Duration::from_millis(50);
/// How long a worker stays warm after a heavy task (see `steps::warm`).
pub(crate) const WARM: Duration = Duration::from_secs(1);
/// How long no worker is kept warm, once the lender has been found short of threads.
const COLD: Duration = Duration::from_secs(10);
const LONGEST_PENALTY: u8 = 63;
/// How long a worker at the high-water mark keeps its thread as it exits. If its successor starts
/// in that time, the lender has another thread and the mark rises.
pub(crate) const SUCCESSOR_WAIT: Duration = Duration::from_millis(1);
/// While the mark does not rise, that wait happens half as often each time, down to once in this
/// many exits.
const RAREST_SUCCESSOR_WAIT: u64 = 1024;

#[derive(Default)]
pub(crate) struct Borrowing {
    /// When a thread was last given back, or the first was borrowed.
    since: Moment,
    /// How many more times the pool's only worker exits at once, instead of waiting for a task.
    sit_out: u8,
    /// What `sit_out` becomes when a wait next ends with no task. It doubles after each such wait.
    penalty: u8,
    /// How many borrowed threads the workers hold now.
    held: usize,
    high_water_mark: usize,
    /// How many times a worker at the high-water mark has given its thread back since the mark
    /// rose.
    returns: u64,
    /// When the lender will have kept the queued workers waiting for `OVERDUE_AFTER`.
    overdue_at: Moment,
    /// How many threads the pool held when the lender last kept it waiting that long.
    exhausted_at: Option<usize>,
    /// How many tasks the pool had accepted when it last asked for a thread.
    accepted: u64,
    /// The warm workers' slots, each with the time at which it cools. The longest in use is first.
    warm: Vec<(usize, Moment)>,
    cold_until: Moment,
}

impl Borrowing {
    pub(crate) fn on_first_thread(&mut self, now: Moment) {
        self.since = now;
    }

    /// Records a request for a thread. The pool has accepted `accepted` tasks so far, and `queued`
    /// workers are already waiting at the lender.
    pub(crate) fn on_request(&mut self, queued: usize, accepted: u64, now: Moment) {
        self.accepted = accepted;
        if queued == 0 {
            (self.overdue_at, self.exhausted_at) = (now + OVERDUE_AFTER, None);
        }
    }

    pub(crate) fn on_arrival(&mut self, now: Moment) {
        self.held += 1;
        self.overdue_at = now + OVERDUE_AFTER;
        if self.held > self.high_water_mark {
            (self.high_water_mark, self.returns) = (self.held, 0);
        }
        self.exhausted_at.take_if(|held| self.held > *held);
    }

    pub(crate) fn overdue_at(&self) -> Moment {
        self.overdue_at
    }

    /// Whether the lender has kept workers waiting for `OVERDUE_AFTER`, and the pool has not since
    /// held more threads than it did then.
    #[inline]
    pub(crate) fn is_exhausted(&self) -> bool {
        self.exhausted_at.is_some()
    }

    /// Whether tasks have been accepted since the pool last asked for a thread.
    #[inline]
    pub(crate) fn has_unasked(&self, accepted: u64) -> bool {
        accepted != self.accepted
    }

    /// Called when the queued workers are overdue. Returns whether to ask for another thread.
    pub(crate) fn on_overdue(&mut self, accepted: u64, now: Moment) -> bool {
        (self.overdue_at, self.exhausted_at) = (now + OVERDUE_AFTER, Some(self.held));
        std::mem::replace(&mut self.accepted, accepted) != accepted
    }

    /// One thread that the lender is known to have is always left for its other users.
    pub(crate) fn on_heavy_run(&mut self, slot: usize, now: Moment) {
        let may_add = self.warm.len() + 1 < self.high_water_mark && now >= self.cold_until;
        match self.warm.iter_mut().find(|(other, _)| *other == slot) {
            Some((_, until)) => *until = now + WARM,
            None => self.warm.extend(may_add.then_some((slot, now + WARM))),
        }
    }

    #[inline]
    pub(crate) fn warm_slots(&self) -> impl Iterator<Item = usize> {
        self.warm.iter().map(|(slot, _)| *slot)
    }

    /// Cools the worker in `slot` if its time is up, or the lender keeps `queued` workers waiting.
    #[inline]
    pub(crate) fn stays_warm(
        &mut self,
        slot: usize,
        may_stay: bool,
        queued: usize,
        now: Moment,
    ) -> bool {
        let Some(index) = self.warm_slots().position(|other| other == slot) else { return false };
        if queued > 0 && (self.is_exhausted() || now >= self.overdue_at) {
            self.cold_until = now + COLD;
        }
        let stays = may_stay && (self.cold_until..self.warm[index].1).contains(&now);
        if !stays {
            self.warm.remove(index);
        }
        stays
    }

    #[inline]
    pub(crate) fn must_test(&self, now: Moment) -> bool {
        !self.warm.is_empty() && now >= self.overdue_at
    }

    pub(crate) fn on_exit(&mut self) {
        self.held -= 1;
    }

    pub(crate) fn holds_no_thread(&self) -> bool {
        self.held == 0
    }

    /// Whether a free worker, with the `busy` others, accounts for every thread that the lender is
    /// known to have.
    #[inline]
    pub(crate) fn is_at_high_water_mark(&self, busy: usize) -> bool {
        busy + 1 >= self.high_water_mark
    }

    /// Whether a worker that exits at the high-water mark should wait for `SUCCESSOR_WAIT` first.
    pub(crate) fn may_wait_for_successor(&mut self) -> bool {
        self.returns += 1;
        self.returns.is_power_of_two() || self.returns % RAREST_SUCCESSOR_WAIT == 0
    }

    /// Whether a worker between two tasks must give its thread back. `queued` is how many workers
    /// are waiting at the lender.
    #[inline]
    pub(crate) fn must_give_back(&self, queued: usize, now: Moment) -> bool {
        now >= self.since + if queued > 0 { SHORT_LEASE } else { LEASE }
    }

    /// Whether a worker with no task may keep its thread and wait for a task. `is_last` says that
    /// it is the pool's only worker.
    pub(crate) fn may_wait(&mut self, is_last: bool, queued: usize) -> bool {
        let sits_out = is_last && self.sit_out > 0;
        self.sit_out -= u8::from(sits_out);
        queued == 0 && !sits_out
    }

    /// A worker that waited was given a task.
    pub(crate) fn on_wait_paid(&mut self) {
        self.penalty /= 2;
    }

    /// The pool's only worker waited for its whole keep-alive and got no task.
    pub(crate) fn on_wait_in_vain(&mut self) {
        self.sit_out = self.penalty;
        self.penalty = (2 * self.penalty + 1).min(LONGEST_PENALTY);
    }

    pub(crate) fn on_given_back(&mut self, slot: usize, now: Moment) {
        self.warm.retain(|(other, _)| *other != slot);
        self.since = now;
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_thread_goes_back_after_each_lease_and_sooner_if_workers_are_queued() {
        let mut rule = Borrowing::default();
        let ends = Moment(5) + LEASE;
        rule.on_first_thread(Moment(5));
        assert!(!rule.must_give_back(0, Moment(ends.0 - 1)) && rule.must_give_back(0, ends));
        rule.on_given_back(0, ends);
        assert!(
            !rule.must_give_back(0, ends + SHORT_LEASE)
                && rule.must_give_back(1, ends + SHORT_LEASE)
        );
        assert!(!rule.may_wait(false, 1));
    }

    #[test]
    fn a_worker_waits_for_its_successor_ever_more_rarely_until_the_high_water_mark_rises() {
        let mut rule = Borrowing::default();
        let mut waits = |_: &u32| {
            rule.on_arrival(Moment(0));
            rule.on_exit();
            rule.is_at_high_water_mark(0) && rule.may_wait_for_successor()
        };
        assert_eq!((0..4096).filter(&mut waits).count(), 14);
        (0..2).for_each(|_| rule.on_arrival(Moment(0)));
        assert!(
            !rule.is_at_high_water_mark(0)
                && rule.is_at_high_water_mark(1)
                && rule.may_wait_for_successor()
        );
    }

    #[test]
    fn sparse_calls_seldom_wait_and_frequent_ones_do_again() {
        let mut rule = Borrowing::default();
        let waits =
            (0..640).filter(|_| rule.may_wait(true, 0).then(|| rule.on_wait_in_vain()).is_some());
        assert!((10..20).contains(&waits.count()));
        assert!(rule.may_wait(false, 0));
        let waits =
            (0..640).filter(|_| rule.may_wait(true, 0).then(|| rule.on_wait_paid()).is_some());
        assert!(waits.count() > 570 && rule.penalty == 0);
    }
}
