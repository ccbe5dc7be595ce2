//! Workers whose threads are borrowed.
//!
//! The lender may keep a worker queued for any time. So no task is tied to a worker that has not
//! started, and no joiner counts on one.

use super::Machine;
use super::run::IdleReport;
use crate::State;
use crate::sys::clock::Moment;

impl Machine {
    /// Workers that are queued at the lender.
    #[inline]
    pub(super) fn unlent(&self) -> usize {
        if self.borrowing.is_some() { self.workers.starting() } else { 0 }
    }

    /// Whether a worker that has run a task must leave, though there may be more.
    ///
    /// Not after shutdown, nor while a launch is undecided: the lender may refuse a successor, and
    /// some borrowed thread must then be left to keep it waiting for the pool.
    #[inline]
    pub(super) fn must_give_thread_back(&self, now: Moment) -> bool {
        self.borrowing.as_ref().is_some_and(|rule| rule.must_give_back(self.unlent(), now))
            && self.state == State::Running
            && !self.termination.is_held()
    }

    /// Whether a worker with no task may wait for one. A core thread that the user asked for may.
    pub(super) fn may_keep_thread(&mut self, idle: IdleReport) -> bool {
        let (is_last, queued) = (self.workers.threads() == 1, self.unlent());
        let is_core = self.workers.staying() <= self.config.core_threads;
        let has_expired = idle.length >= self.keep_alive();
        let Some(rule) = &mut self.borrowing else { return true };
        if is_last && has_expired {
            rule.on_wait_in_vain();
        }
        has_expired || is_core || rule.may_wait(is_last, queued)
    }
}
