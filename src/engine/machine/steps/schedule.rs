//! Scheduled tasks, periodic tasks and timeouts.
//!
//! A task is in the timer at most once: for its due time while it is scheduled, and after that for
//! its deadline if it has one.

use std::sync::Arc;

use super::admit::Admission;
use super::{Effects, Machine};
use crate::engine::machine::stores::{Entry, timing};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::exit::Holds;
use crate::task::{Header, Place, TaskRef};
use crate::{RejectReason, State};

impl Machine {
    /// The submitter keeps a reference to `task` (invariant 5).
    pub(crate) fn schedule(&mut self, task: TaskRef, fx: &mut Effects) -> Admission {
        let is_follow_up = self.is_open()
            && !task.header.is_periodic()
            && timing(&task.header).due() <= (self.clock)();
        if self.state != State::Running && !is_follow_up {
            return self.refuse(RejectReason::Shutdown);
        }
        self.accept(&task.header);
        self.await_due(task, fx);
        Admission::Accepted
    }

    fn await_due(&mut self, task: TaskRef, fx: &mut Effects) {
        task.header.set_place(Place::Scheduled);
        self.counters.scheduled += 1;
        self.timer.insert(timing(&task.header).due(), task, fx);
    }

    pub(super) fn unschedule(&mut self, header: &Header) -> TaskRef {
        self.counters.scheduled -= 1;
        self.timer.tasks.remove(header).expect("the timer has a scheduled task")
    }

    /// The scheduled tasks, in due order.
    pub(super) fn scheduled(&self) -> Vec<TaskRef> {
        self.timer.tasks.sorted(|task| task.place() == Place::Scheduled)
    }

    /// Moves a task that has come due to the backlog or its lane, even if the pool is full.
    pub(super) fn release(&mut self, header: &Header, fx: &mut Effects) {
        let task = self.unschedule(header);
        self.hold_origin(header, self.fixed.holds, fx);
        self.keep_timeout(&task, fx);
        let due = timing(header).due();
        if let Some(task) = self.take_slot_or_hold(task, due, fx) {
            self.enqueue_late(Entry::new(task, due), fx);
        }
    }

    /// Schedules a periodic task's next run, after the run that began at `started` has ended or
    /// been missed.
    pub(super) fn repeat(&mut self, task: TaskRef, started: Moment, fx: &mut Effects) {
        if !self.allows_periodic() || timing(&task.header).is_ending() {
            return self.end(task, Unrun::Cancelled, fx);
        }
        self.let_go(&task.header, fx);
        task.header.set_interrupted(false);
        timing(&task.header).advance(started, (self.clock)());
        self.await_due(task, fx);
    }

    /// Puts the task's deadline in the timer, if the task has a deadline.
    #[inline]
    pub(crate) fn keep_timeout(&mut self, task: &TaskRef, fx: &mut Effects) {
        if let Some(deadline) = task.header.deadline() {
            self.timer.insert(deadline, Arc::clone(task), fx);
        }
    }

    /// The caller has another reference to the task (invariant 5).
    #[inline]
    pub(super) fn drop_timeout(&mut self, header: &Header) {
        self.timer.tasks.remove(header);
    }

    /// Removes the deadline of a task that ran outside the pool.
    pub(crate) fn forget_timeout(&mut self, header: &Header, fx: &mut Effects) {
        self.drop_timeout(header);
        self.rebalance(fx);
    }

    pub(super) fn time_out(&mut self, task: TaskRef, fx: &mut Effects) {
        self.drop_timeout(&task.header);
        match self.take_unstarted(&task.header, fx) {
            Some(task) => self.expire(task, fx),
            None => self.interrupt(task, fx),
        }
    }

    /// Ends a task that missed its deadline, after the caller has taken it out of its place. A
    /// periodic task loses only this run.
    #[cold]
    pub(super) fn expire(&mut self, task: TaskRef, fx: &mut Effects) {
        if !task.header.is_periodic() {
            return self.end(task, Unrun::Expired, fx);
        }
        self.counters.expired += 1;
        task.header.tie.release(Holds::BOTH);
        self.repeat(task, (self.clock)(), fx);
    }
}
