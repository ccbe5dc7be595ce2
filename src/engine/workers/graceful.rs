//! The *drain* of `shutdown_gracefully`, and the record of what that shutdown cuts short.
//!
//! During a drain the pool accepts only *follow-ups*, which are the tasks that its own running
//! tasks submit. It closes fully once it has nothing left that could submit one.

use super::Door;
use crate::engine::effects::Effects;
use crate::engine::machine::{Core, Machine};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::{Header, Place};
use crate::{ShutdownReport, State, TaskInfo};

/// Calls of `shutdown_gracefully` that overlap share one drain and one record.
#[derive(Default)]
pub(crate) struct Drain {
    callers: usize,
    /// When the first of the callers will stop the pool.
    ends: Moment,
    unrun: Vec<TaskInfo>,
    interrupted: Vec<TaskInfo>,
    /// `Stats::rejected` when the drain began.
    rejected_before: u64,
    /// A request for a permit has no task, so `Stats::rejected` leaves it out.
    refused_permits: u64,
}

impl Drain {
    pub(crate) fn is_on(&self) -> bool {
        self.callers > 0
    }

    /// Whether a task that is due then would be too late to start.
    pub(crate) fn ends_by(&self, due: Moment) -> bool {
        self.is_on() && self.ends <= due
    }

    /// The shutdown has taken away an accepted task that has not started.
    pub(super) fn note_unrun(&mut self, task: &Header) {
        if self.is_on() && !task.is_periodic() {
            self.unrun.push(task.info());
        }
    }

    /// The pool is about to interrupt every task that a worker has.
    pub(super) fn note_stop(&mut self, core: &Core) {
        if self.is_on() {
            self.interrupted = core.unfinished_tasks();
        }
    }

    pub(crate) fn note_refused_permit(&mut self) {
        if self.is_on() {
            self.refused_permits += 1;
        }
    }
}

impl Core {
    /// The tasks that workers are running or have been given.
    pub(crate) fn unfinished_tasks(&self) -> Vec<TaskInfo> {
        let mut tasks = self.running_tasks();
        tasks.extend(self.workers.assigned_tasks().map(|task| task.header.info()));
        tasks
    }
}

impl Machine {
    /// Like `shutdown`, but stays open to follow-ups. The caller must later call `end_drain`.
    pub(crate) fn begin_drain(&mut self, ends: Moment, fx: &mut Effects) -> State {
        if !self.drain.is_on() {
            self.drain.ends = ends;
            self.drain.rejected_before = self.core.counters.rejected;
        }
        self.drain.callers += 1;
        self.drain.ends = self.drain.ends.min(ends);

        let before = self.advance_and_block_termination(State::Shutdown);
        if before <= State::Shutdown {
            self.set_door(Door::FollowUps, fx);
            self.end_schedules(fx);
        }
        if self.is_paused() {
            self.cancel_unbegun(fx);
            self.resume(fx);
        }
        before
    }

    /// Closes a draining pool once it has no task left, and so can get no follow-up.
    pub(super) fn close_if_drain_is_done(&mut self, fx: &mut Effects) {
        let is_done =
            self.is_idle() && self.core.counters.scheduled == 0 && self.waiters.tasks().is_empty();
        if self.lifecycle.door() == Door::FollowUps && is_done {
            self.set_door(Door::Closed, fx);
        }
    }

    /// Like `shutdown_now`, but cancels the tasks that will not run. A timer thread drops their
    /// closures, since a destructor that blocked on the caller's thread would overrun its deadline.
    pub(crate) fn stop_after_drain(&mut self, fx: &mut Effects) -> State {
        let mut unrun = Vec::new();
        let before = self.shutdown_now(&mut unrun, fx);
        for task in unrun {
            task.header.set_place(Place::Dropping(Unrun::Cancelled));
            self.lifecycle.block_termination();
            self.timer.drop_aborted(task, self.core.now, fx);
        }
        before
    }

    /// What the shutdown has cut short so far. The caller fills in `terminated` and `stuck`.
    pub(crate) fn drain_report(&self) -> ShutdownReport {
        let rejected = self.core.counters.rejected - self.drain.rejected_before;
        ShutdownReport {
            terminated: false,
            unrun: self.drain.unrun.clone(),
            interrupted: self.drain.interrupted.clone(),
            stuck: Vec::new(),
            refused: rejected + self.drain.refused_permits,
        }
    }

    /// A caller has finished or given up. Without one, the pool is as `shutdown` would leave it.
    pub(crate) fn end_drain(&mut self, fx: &mut Effects) {
        self.drain.callers -= 1;
        if !self.drain.is_on() {
            self.drain = Drain::default();
            self.set_door(Door::Closed, fx);
            self.end_schedules(fx);
        }
    }
}
