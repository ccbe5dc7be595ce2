//! The transitions, which are the only code that sees the whole machine.

mod admit;
mod borrow;
mod collect;
mod configure;
mod grow;
mod join;
mod lanes;
mod lifecycle;
mod limit;
mod line;
mod read;
mod report;
mod room;
mod run;
mod schedule;
mod settle;
mod shed;
mod stuck;
#[cfg(all(test, not(surgepool_loom)))]
mod tests;
mod tick;
mod turns;
mod wake;
mod withdraw;

pub(crate) use admit::Admission;
pub(crate) use grow::Launched;
pub(crate) use join::Joiner;
pub(crate) use report::IdleWatch;
pub(crate) use run::{IdleReport, Step};
pub(crate) use shed::Store;
pub(crate) use tick::TimerStep;

use super::stores::Entry;
use super::{Effect, Effects, Machine};
use crate::State;
use crate::sys::clock::Moment;
use crate::task::TaskRef;

impl Machine {
    /// Whether anything needs to know how long tasks wait.
    #[inline]
    fn stamps(&self) -> bool {
        self.fixed.reports_waits
            || self.shedder.is_on()
            || self.cpu.is_some()
            || self.borrowing.is_some()
            || self.profile.is_some()
    }

    /// For a task that begins to wait now.
    #[inline]
    fn entry(&self, task: TaskRef) -> Entry {
        Entry { task, since: self.stamp() }
    }

    /// The time, if the pool has a use for it.
    #[inline]
    fn stamp(&self) -> Moment {
        if self.stamps() { (self.clock)() } else { Moment(0) }
    }

    /// The last step of every transition, for the rules that any change can concern.
    #[inline]
    pub(crate) fn conclude(&mut self, fx: &mut Effects) {
        debug_assert!(self.is_limit_in_step());
        self.hold_deferred(fx);
        if !self.timer.threads.take_failure() {
            self.watch_cpus(fx);
            self.watch_delay(fx);
        }
        self.timer.cut_long_sleep(fx);
        if !self.joined.is_empty() || !self.parked_joins.is_empty() {
            self.review_joins(fx);
        }
    }

    /// Restores the invariants and tells the waiters, after any change that took work away or
    /// made room.
    #[inline]
    fn rebalance(&mut self, fx: &mut Effects) {
        self.admit_from_line(self.clock, fx);
        self.wake_for_queue(fx);
        self.announce_idle(fx);
        if self.state != State::Running {
            self.wind_down(fx);
        }
    }

    /// `rebalance`, after a change that may also have left queued tasks short of threads.
    pub(crate) fn catch_up(&mut self, fx: &mut Effects) {
        self.spawn_for_queue(fx);
        self.rebalance(fx);
    }
}
