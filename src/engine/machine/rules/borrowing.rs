//! When a worker gives a borrowed thread back.
//!
//! The lender has other users, such as `tokio::fs`, and does not say when they are waiting. So under
//! steady traffic one worker at a time goes to the back of the lender's queue, and an idle one stays
//! only where that has lately saved a borrowing.

use std::time::Duration;

use crate::sys::clock::Moment;

/// The longest that the pool goes without giving a thread back, if its tasks end.
const LEASE: Duration = Duration::from_millis(10);
/// The same while workers of its own are queued at the lender, which may mean that it has no more.
const SHORT_LEASE: Duration = Duration::from_millis(1);
/// The most workers that may be queued at the lender. Each that starts lets another be asked for.
pub(crate) const MOST_QUEUED: usize = 64;
const LONGEST_PENALTY: u8 = 63;

#[derive(Default)]
pub(crate) struct Borrowing {
    /// When a thread was last given back, or the first was borrowed.
    since: Moment,
    /// How many more times the last worker leaves without waiting for a task.
    sit_out: u8,
    /// What `sit_out` becomes when a wait is next in vain. It doubles each time.
    penalty: u8,
}

impl Borrowing {
    pub(crate) fn on_first_thread(&mut self, now: Moment) {
        self.since = now;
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
