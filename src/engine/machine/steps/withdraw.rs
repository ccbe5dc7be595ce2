//! Cancelling a task before it starts, or interrupting it once it has started.

use std::sync::Arc;

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::WorkerState;
use crate::error::Unrun;
use crate::task::{Flag, Header, Place, Stop, TaskRef, Withdrawal};

impl Machine {
    pub(crate) fn withdraw(&mut self, header: &Header, how: Stop, fx: &mut Effects) -> Withdrawal {
        if let Some(task) = self.take_unstarted(header, fx) {
            self.count_unrun(&task.header, Unrun::Cancelled, fx);
            if how == Stop::Abort && self.fixed.belongs_to_runtime {
                // As with tokio, the caller may hold a lock that a capture's destructor needs.
                self.timer.drop_aborted(task, (self.clock)(), fx);
            } else {
                fx.push(Effect::End(task, Unrun::Cancelled));
            }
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
            self.interrupt(Arc::clone(task), fx);
        }
        Withdrawal::TooLate
    }

    /// Takes a task out of its place, if the task has not started. The caller must give the task a
    /// new place (invariant 1).
    pub(super) fn take_unstarted(&mut self, header: &Header, fx: &mut Effects) -> Option<TaskRef> {
        match header.place() {
            Place::InLane(_) => Some(self.take_from_lane(header, fx)),
            Place::Waiting(position) => Some(self.waiters.tasks.remove(header, position).task),
            Place::Queued(position) => Some(self.backlog.remove(header, position).task),
            Place::Scheduled => Some(self.unschedule(header)),
            Place::Starting(slot) => self.take_first(slot),
            Place::Unowned
            | Place::Running(_)
            | Place::Inline
            | Place::Dropping(_)
            | Place::Ended => None,
        }
    }

    pub(super) fn cancel_unstarted(&mut self, tasks: Vec<TaskRef>, fx: &mut Effects) {
        for task in tasks {
            if let Some(task) = self.take_unstarted(&task.header, fx) {
                self.end(task, Unrun::Cancelled, fx);
            }
        }
    }

    /// Ends a task that has been taken out of its place, and has not started.
    pub(super) fn end(&mut self, task: TaskRef, why: Unrun, fx: &mut Effects) {
        self.count_unrun(&task.header, why, fx);
        fx.push(Effect::End(task, why));
    }

    fn count_unrun(&mut self, task: &Header, why: Unrun, fx: &mut Effects) {
        match why {
            // Only accepted tasks count as cancelled.
            Unrun::Cancelled => self.counters.cancelled += u64::from(task.has(Flag::Accepted)),
            Unrun::Rejected(_) => self.counters.rejected += 1,
            Unrun::Discarded => self.counters.discarded += 1,
            Unrun::Expired => self.counters.expired += 1,
        }
        self.let_go(task, fx);
        task.set_place(Place::Dropping(why));
        self.termination.hold();
    }

    /// Frees a task's timeout, reservation and lane slot. Call this before changing the task's
    /// place.
    #[inline]
    pub(super) fn let_go(&mut self, task: &Header, fx: &mut Effects) {
        self.drop_timeout(task);
        self.release_reservation(task);
        self.forget_joiner(task);
        self.leave_lane(task, fx);
    }

    /// Sets the flag under the lock, so that the interrupt cannot reach a later run of a periodic task.
    pub(super) fn interrupt(&mut self, task: TaskRef, fx: &mut Effects) {
        let run = match task.header.place() {
            Place::Running(slot) => self.workers.run_mut(slot),
            Place::Inline => {
                let index = self.inline_index(&task.header);
                Some(&mut self.inline[index].0)
            }
            _ => None,
        };
        if let Some(run) = run {
            run.interrupted_at.get_or_insert_with(self.clock);
        }
        task.header.set_interrupted(true);
        fx.push(Effect::Interrupt(task));
    }
}
