//! Tasks and time: due times, series and timeouts.
//!
//! A task has at most one timer entry: `Due` while it is scheduled, then `Timeout` if it has one.

use std::sync::Arc;

use super::timer::Entry;
use super::withdraw::interrupt;
use super::{Admission, Effects, Key, Machine};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::{Header, Place, TaskRef, Timing};
use crate::{RejectReason, State};

impl Machine {
    /// The submitter keeps a reference to `task` (5).
    pub(crate) fn schedule(&mut self, task: TaskRef, fx: &mut Effects) -> Admission {
        if self.state != State::Running {
            return self.refuse(RejectReason::Shutdown);
        }
        self.counters.accepted += 1;
        self.await_due(task, fx);
        Admission::Accepted
    }

    fn await_due(&mut self, task: TaskRef, fx: &mut Effects) {
        let timing = timing(&task.header);
        let key = self.key(timing, timing.due());
        task.header.set_place(Place::Scheduled);
        self.counters.scheduled += 1;
        self.timer.insert(key, Entry::Due(task), fx);
    }

    pub(super) fn unschedule(&mut self, header: &Header) -> TaskRef {
        let timing = timing(header);
        self.counters.scheduled -= 1;
        match self.timer.remove((timing.due(), timing.ticket())) {
            Some(Entry::Due(task)) => task,
            _ => unreachable!("a scheduled task has its entry"),
        }
    }

    /// Queues a task that has come due, whatever the capacity.
    pub(super) fn release(&mut self, task: TaskRef, fx: &mut Effects) {
        self.counters.scheduled -= 1;
        self.keep_timeout(&task, fx);
        self.enqueue_late(task, fx);
    }

    /// Moves a series on after a run, or a missed one, that ended `now`.
    pub(super) fn repeat(&mut self, task: TaskRef, now: Moment, fx: &mut Effects) {
        if !self.allows_series() || timing(&task.header).is_ending() {
            return self.end(task, Unrun::Cancelled, fx);
        }
        task.header.set_interrupted(false);
        timing(&task.header).advance(now);
        self.await_due(task, fx);
    }

    #[inline]
    pub(crate) fn keep_timeout(&mut self, task: &TaskRef, fx: &mut Effects) {
        if let Some(deadline) = task.header.deadline() {
            let key = self.key(timing(&task.header), deadline);
            self.timer.insert(key, Entry::Timeout(Arc::clone(task)), fx);
        }
    }

    /// The caller has another reference to the task (5).
    #[inline]
    pub(super) fn drop_timeout(&mut self, header: &Header) {
        if let Some(deadline) = header.deadline() {
            self.timer.remove((deadline, timing(header).ticket()));
        }
    }

    /// For a task that ran outside the pool.
    pub(crate) fn forget_timeout(&mut self, header: &Header, fx: &mut Effects) {
        self.drop_timeout(header);
        self.rebalance(fx);
    }

    pub(super) fn time_out(&mut self, task: TaskRef, now: Moment, fx: &mut Effects) {
        match self.take_waiting(&task.header) {
            Some(task) => self.expire(task, now, fx),
            None => interrupt(&task, fx),
        }
    }

    /// A task that has been taken out of its place missed its start. A series loses only that run.
    #[cold]
    pub(super) fn expire(&mut self, task: TaskRef, now: Moment, fx: &mut Effects) {
        if !task.header.is_series() {
            return self.end(task, Unrun::Expired, fx);
        }
        self.counters.expired += 1;
        self.drop_timeout(&task.header);
        self.repeat(task, now, fx);
    }

    /// Counts a task that expired while it waited for room.
    pub(crate) fn count_expired(&mut self) {
        self.counters.expired += 1;
    }

    fn key(&mut self, timing: &Timing, at: Moment) -> Key {
        if timing.ticket() == 0 {
            timing.set_ticket(self.timer.ticket());
        }
        (at, timing.ticket())
    }
}

fn timing(header: &Header) -> &Timing {
    header.timing().expect("only a task with a timing reaches the timer")
}
