//! Taking a task away before it starts, or interrupting it after.

use std::sync::Arc;

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::WorkerState;
use crate::error::Unrun;
use crate::task::{Header, Place, Stop, TaskRef, Withdrawal};

impl Machine {
    pub(crate) fn withdraw(&mut self, header: &Header, how: Stop, fx: &mut Effects) -> Withdrawal {
        if let Some(task) = self.take_unstarted(header, fx) {
            self.end(task, Unrun::Cancelled, fx);
            self.rebalance(fx);
            return Withdrawal::Cancelled;
        }
        let task = match header.place() {
            Place::Unowned => return Withdrawal::Unowned,
            Place::Inline => &self.inline[self.inline_index(header)].0.task,
            Place::Running(slot) => match self.workers.state(slot) {
                WorkerState::Running(run) => &run.task,
                _ => unreachable!("a running task's worker is running it"),
            },
            _ => return Withdrawal::TooLate,
        };
        if let Some(timing) = header.timing() {
            timing.end();
        }
        if how == Stop::Abort {
            interrupt(task, fx);
        }
        Withdrawal::TooLate
    }

    /// Takes a task that has not started out of its place. The caller gives it a new one
    /// (invariant 1).
    pub(super) fn take_unstarted(&mut self, header: &Header, fx: &mut Effects) -> Option<TaskRef> {
        match header.place() {
            Place::Overflow(_) | Place::Held(_) => Some(self.take_from_lane(header, fx)),
            Place::Waiting(position) => Some(self.line.remove(header, position).task),
            Place::Parked(position) => Some(self.unpark(header, position).task),
            Place::Queued(position) => Some(self.dequeue(header, position).task),
            Place::Scheduled => Some(self.unschedule(header)),
            Place::Starting(slot) => self.take_first(slot),
            Place::Unowned
            | Place::Running(_)
            | Place::Inline
            | Place::Dropping(_)
            | Place::Ended => None,
        }
    }

    /// Ends a task that has been taken out of its place, and has not started.
    pub(super) fn end(&mut self, task: TaskRef, why: Unrun, fx: &mut Effects) {
        match why {
            // Only accepted tasks count as cancelled.
            Unrun::Cancelled
                if matches!(task.header.place(), Place::Waiting(_) | Place::Overflow(_)) => {}
            Unrun::Cancelled => self.counters.cancelled += 1,
            Unrun::Rejected(_) => self.counters.rejected += 1,
            Unrun::Discarded => self.counters.discarded += 1,
            Unrun::Expired => self.counters.expired += 1,
        }
        self.let_go(&task.header, fx);
        task.header.set_place(Place::Dropping(why));
        self.termination.hold();
        fx.push(Effect::End(task, why));
    }

    /// Frees all that a task holds beside its place, before that changes.
    #[inline]
    pub(super) fn let_go(&mut self, task: &Header, fx: &mut Effects) {
        self.drop_timeout(task);
        self.leave_limit(task);
        self.leave_lane(task, fx);
    }
}

/// The flag is set under the lock, so it cannot land on a later run of a series.
pub(super) fn interrupt(task: &TaskRef, fx: &mut Effects) {
    task.header.set_interrupted(true);
    fx.push(Effect::Interrupt(Arc::clone(task)));
}
