//! The transitions, which are the only code that sees the whole machine.

mod admit;
mod capacity;
mod collect;
mod configure;
mod exit;
mod grow;
mod invariants;
mod join;
mod lanes;
mod lifecycle;
mod limit;
mod report;
mod run;
mod sample;
mod schedule;
mod settle;
mod shed;
mod stuck;
#[cfg(all(test, not(surgepool_loom)))]
mod tests;
mod tick;
mod turns;
mod waiters;
mod wake;
mod warm;
mod withdraw;

pub(crate) use admit::Admission;
pub(crate) use exit::Exit;
pub(crate) use grow::Launched;
pub(crate) use join::Joiner;
pub(crate) use report::IdleWatch;
pub(crate) use run::{IdleReport, Step};
pub(crate) use shed::ListId;
pub(crate) use tick::TimerStep;

use super::stores::Entry;
use super::{Effect, Effects, Machine};
use crate::State;
use crate::sys::checks;
use crate::sys::clock::Moment;
use crate::task::TaskRef;

impl Machine {
    /// The entry for a task that begins to wait now.
    #[inline]
    fn entry(&self, task: TaskRef) -> Entry {
        Entry::new(task, self.stamp())
    }

    /// The current time, or zero if the pool does not record times.
    #[inline]
    fn stamp(&self) -> Moment {
        if self.stamps() { (self.clock)() } else { Moment(0) }
    }

    /// The last step of every transition. Applies the rules that any change can affect.
    #[inline]
    pub(crate) fn conclude(&mut self, fx: &mut Effects) {
        self.hold_deferred(fx);
        self.note_thread_shortage();
        if !self.timer.threads.take_failure() {
            self.watch_cpus(fx);
            self.watch_delay(fx);
        }
        self.hold_for_leavers(fx);
        self.timer.cut_long_sleep(fx);
        if !self.joined.is_empty() {
            self.review_joins(fx);
        }
        if checks::ENABLED {
            self.check_invariants();
        }
    }

    /// Restores the invariants, and wakes the callers that wait for capacity, idleness or
    /// termination. Call this after any change that removes work or frees capacity.
    #[inline]
    fn rebalance(&mut self, fx: &mut Effects) {
        self.dispatch(self.clock, fx);
        self.wake_for_queue(fx);
        self.announce_idle(fx);
        if self.state != State::Running {
            self.wind_down(fx);
        }
    }

    /// Like `rebalance`, after a change that may also have left runnable tasks short of threads.
    pub(crate) fn catch_up(&mut self, fx: &mut Effects) {
        self.spawn_for_queue(fx);
        self.rebalance(fx);
    }
}
