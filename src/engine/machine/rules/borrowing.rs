//! When a worker gives a borrowed thread back.
//!
//! The lender has other users, such as `tokio::fs`, and does not say when they are waiting. So under
//! steady traffic one worker at a time goes to the back of the lender's queue, and an idle one stays
//! only where that has lately saved a borrowing.
//!
//! Nor does it say how many threads it has, so only those that it has lent at once are *proven*. A
//! task may wait for a call that is ahead of it in the lender's queue. So the last proven thread takes
//! no task that came after its worker joined that queue, and goes back instead.

use std::time::Duration;

use crate::sys::clock::Moment;

/// The longest that the pool goes without giving a thread back, if its tasks end.
const LEASE: Duration = Duration::from_millis(10);
/// The same while workers of its own are queued at the lender, which may mean that it has no more.
const SHORT_LEASE: Duration = Duration::from_millis(1);
/// The most workers that may be queued at the lender. Each that starts lets another be asked for.
pub(crate) const MOST_QUEUED: usize = 64;
const LONGEST_PENALTY: u8 = 63;
/// How long the last proven thread lingers, for its successor to start beside it and prove another.
pub(crate) const LINGER: Duration = Duration::from_millis(1);
/// While that proves none it lingers half as often each time, down to once in this many.
const RAREST_LINGER: u64 = 1024;

#[derive(Default)]
pub(crate) struct Borrowing {
    /// When a thread was last given back, or the first was borrowed.
    since: Moment,
    /// How many more times the last worker leaves without waiting for a task.
    sit_out: u8,
    /// What `sit_out` becomes when a wait is next in vain. It doubles each time.
    penalty: u8,
    /// The threads that workers hold, and the most that they have held.
    held: usize,
    proven: usize,
    /// How often the last proven thread has gone back since it was proven.
    returns: u64,
}

impl Borrowing {
    pub(crate) fn on_first_thread(&mut self, now: Moment) {
        self.since = now;
    }

    pub(crate) fn on_arrival(&mut self) {
        self.held += 1;
        if self.held > self.proven {
            (self.proven, self.returns) = (self.held, 0);
        }
    }

    pub(crate) fn on_exit(&mut self) {
        self.held -= 1;
    }

    /// Whether a free worker has the last proven thread, while `busy` others have tasks.
    #[inline]
    pub(crate) fn is_last_proven(&self, busy: usize) -> bool {
        busy + 1 >= self.proven
    }

    /// Asked of the last proven thread as it goes back.
    pub(crate) fn may_linger(&mut self) -> bool {
        self.returns += 1;
        self.returns.is_power_of_two() || self.returns % RAREST_LINGER == 0
    }

    /// Asked of a worker between two tasks. `queued` is how many workers have yet to get a thread.
    #[inline]
    pub(crate) fn must_give_back(&self, queued: usize, now: Moment) -> bool {
        now >= self.since + if queued > 0 { SHORT_LEASE } else { LEASE }
    }

    /// Asked of a worker that has no task.
    pub(crate) fn may_wait(&mut self, is_last: bool, queued: usize) -> bool {
        let sits_out = is_last && self.sit_out > 0;
        self.sit_out -= u8::from(sits_out);
        queued == 0 && !sits_out
    }

    /// A worker that waited was given a task.
    pub(crate) fn on_wait_paid(&mut self) {
        self.penalty /= 2;
    }

    /// The last worker waited for as long as it may.
    pub(crate) fn on_wait_in_vain(&mut self) {
        self.sit_out = self.penalty;
        self.penalty = (2 * self.penalty + 1).min(LONGEST_PENALTY);
    }

    pub(crate) fn on_given_back(&mut self, now: Moment) {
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
        rule.on_given_back(ends);
        assert!(
            !rule.must_give_back(0, ends + SHORT_LEASE)
                && rule.must_give_back(1, ends + SHORT_LEASE)
        );
        assert!(!rule.may_wait(false, 1));
    }

    #[test]
    fn the_last_proven_thread_lingers_ever_more_rarely_until_another_is_proven() {
        let mut rule = Borrowing::default();
        let mut lingers = |_: &u32| {
            rule.on_arrival();
            rule.on_exit();
            rule.is_last_proven(0) && rule.may_linger()
        };
        assert_eq!((0..4096).filter(&mut lingers).count(), 14);
        (0..2).for_each(|_| rule.on_arrival());
        assert!(!rule.is_last_proven(0) && rule.is_last_proven(1) && rule.may_linger());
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
