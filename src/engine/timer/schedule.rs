//! Scheduled tasks, periodic tasks and timeouts.
//!
//! A task is in the timer at most once: for its due time while it is scheduled, and after that for
//! its deadline if it has one.

use super::timing;
use crate::RejectReason;
use crate::engine::effects::Effects;
use crate::engine::machine::Machine;
use crate::engine::queue::Entry;
use crate::engine::workers::Admission;
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::exit::Holds;
use crate::task::{Header, Place, TaskRef};

impl Machine {
    /// `admit`, for a delayed or periodic task. Capacity does not apply to it. The submitter keeps
    /// a reference to `task` (invariant 5).
    pub(crate) fn schedule(&mut self, task: TaskRef, fx: &mut Effects) -> Admission {
        // While a runtime's drop keeps its pool open, the pool takes only what would run at once.
        let runs_at_once =
            !task.header.is_periodic() && timing(&task.header).due() <= self.core.now;
        if !(self.lifecycle.is_running() || (self.lifecycle.is_open() && runs_at_once)) {
            return self.core.refuse(RejectReason::Shutdown);
        }
        self.exit.note_origin(task.header.tie.origin(), &task.header.pool);
        self.core.accept(&task.header);
        self.await_due_time(task, fx);
        Admission::Taken
    }

    fn await_due_time(&mut self, task: TaskRef, fx: &mut Effects) {
        task.header.set_place(Place::Scheduled);
        self.core.counters.scheduled += 1;
        self.timer.add(timing(&task.header).due(), task, fx);
    }

    pub(crate) fn unschedule(&mut self, header: &Header) -> TaskRef {
        self.core.counters.scheduled -= 1;
        self.timer.remove(header).expect("the timer has a scheduled task")
    }

    /// Moves a task that has come due to the backlog or its lane, even if the pool is full.
    pub(crate) fn queue_due_task(&mut self, header: &Header, fx: &mut Effects) {
        let task = self.unschedule(header);
        let due = timing(header).due();
        self.exit.hold_for_due_task(header, fx);
        self.timer.add_timeout(&task, fx);
        if let Some(task) = self.lanes.take_slot_or_keep(task, due, fx) {
            self.enqueue_and_wake_joiner(Entry::new(task, due), fx);
        }
    }

    /// Schedules a periodic task's next run, after the run that began at `started` has ended or
    /// been missed.
    pub(crate) fn repeat(&mut self, task: TaskRef, started: Moment, fx: &mut Effects) {
        if !self.lifecycle.allows_periodic() || timing(&task.header).is_ending() {
            return self.end_unrun(task, Unrun::Cancelled, fx);
        }
        self.let_go(&task.header, fx);
        task.header.set_interrupted(false);
        timing(&task.header).advance(started, self.core.now);
        self.await_due_time(task, fx);
    }

    /// A task's deadline has come.
    pub(super) fn time_out(&mut self, task: TaskRef, fx: &mut Effects) {
        self.timer.remove(&task.header);
        match self.take_unstarted(&task.header, fx) {
            Some(task) => self.expire(task, fx),
            None => self.interrupt(task, fx),
        }
    }

    /// Ends a task that missed its deadline, after the caller has taken it out of its place. A
    /// periodic task loses only this run.
    pub(crate) fn expire(&mut self, task: TaskRef, fx: &mut Effects) {
        if !task.header.is_periodic() {
            return self.end_unrun(task, Unrun::Expired, fx);
        }
        self.core.counters.expired += 1;
        task.header.tie.release(Holds::BOTH);
        self.repeat(task, self.core.now, fx);
    }
}
