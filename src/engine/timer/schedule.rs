//! Scheduled tasks, periodic tasks and timeouts.
//!
//! A task is in the timer at most once: for its due time while it is scheduled, and after that for
//! its deadline if it has one. A `run_timeout` may bring that deadline forward when the task starts.

use super::timing;
use crate::RejectReason;
use crate::engine::effects::Effects;
use crate::engine::machine::Machine;
use crate::engine::queue::Entry;
use crate::engine::workers::{Admission, Door};
use crate::error::Unrun;
use crate::interrupt::Reason;
use crate::sys::clock::Moment;
use crate::task::exit::Holds;
use crate::task::{Flag, Header, Place, TaskRef};

impl Machine {
    /// `admit`, for a delayed or periodic task. Capacity does not apply to it. The submitter keeps
    /// a reference to `task` (invariant 5).
    pub(crate) fn schedule(&mut self, task: TaskRef, fx: &mut Effects) -> Admission {
        if !self.may_schedule(&task.header) {
            return self.core.refuse(RejectReason::Shutdown);
        }
        if self.weights.is_too_heavy(&task.header) {
            return self.core.refuse(RejectReason::TooHeavy);
        }
        self.exit.note_origin(task.header.tie.origin(), &task.header.pool);
        self.core.accept(&task);
        self.await_due_time(timing(&task.header).due(), task.clone(), fx);
        if self.drain.is_on() && !self.outlives_shutdown(&task.header) {
            self.cancel_for_shutdown(&task.header, fx);
        }
        Admission::Taken
    }

    fn may_schedule(&self, task: &Header) -> bool {
        if self.lifecycle.is_running() {
            return true;
        }
        if task.is_periodic() {
            return false;
        }
        match self.lifecycle.door() {
            // A runtime's drop keeps the pool open, but does not wait for tasks that are not due.
            Door::Open => timing(task).due() <= self.core.now,
            Door::FollowUps => task.has(Flag::FollowUp),
            Door::Closed => false,
        }
    }

    fn await_due_time(&mut self, at: Moment, task: TaskRef, fx: &mut Effects) {
        task.header.set_place(Place::Scheduled);
        self.core.counters.scheduled += 1;
        self.timer.add(at, task, fx);
    }

    pub(crate) fn unschedule(&mut self, header: &Header) -> TaskRef {
        self.core.counters.scheduled -= 1;
        self.timer.remove(header).expect("the timer has a scheduled task")
    }

    /// Moves a task that has come due to the backlog or its lane, even if the pool is full.
    pub(crate) fn queue_due_task(&mut self, header: &Header, fx: &mut Effects) {
        let task = self.unschedule(header);
        let ready_at = timing(header).ready_at();
        self.exit.hold_for_due_task(header, &self.core, fx);
        self.weights.hold_if_weighted(header);
        self.timer.add_timeout(&task, fx);
        if let Some(task) = self.lanes.take_slot_or_keep(task, ready_at, fx) {
            self.enqueue_and_wake_joiner(Entry::new(task, ready_at), fx);
        }
    }

    /// Schedules a periodic task's next run, for which the caller has set the due time.
    pub(crate) fn repeat(&mut self, task: TaskRef, fx: &mut Effects) {
        let timing = timing(&task.header);
        let is_over = timing.is_ending() || self.drain.ends_by(timing.due());
        if is_over || !self.lifecycle.allows_periodic() {
            return self.end_unrun(task, Unrun::Cancelled, fx);
        }
        self.let_go(&task.header, fx);
        task.header.clear_interrupt();
        // A task that is catching up goes behind the timers that are due, or it would starve them.
        let at = timing.due().max(self.core.now);
        self.await_due_time(at, task, fx);
    }

    /// A task's deadline has come.
    pub(super) fn time_out(&mut self, task: TaskRef, fx: &mut Effects) {
        self.timer.remove(&task.header);
        match self.take_unstarted(&task.header, fx) {
            Some(task) => self.expire(task, fx),
            None => self.interrupt(task, Reason::TimedOut, fx),
        }
    }

    /// Ends a task that missed its deadline, after the caller has taken it out of its place. A
    /// periodic task loses only this run.
    pub(crate) fn expire(&mut self, task: TaskRef, fx: &mut Effects) {
        if !task.header.is_periodic() {
            return self.end_unrun(task, Unrun::Expired, fx);
        }
        self.core.counters.expired += timing(&task.header).after_expiry(self.core.now);
        task.header.tie.release(Holds::BOTH);
        self.repeat(task, fx);
    }
}
