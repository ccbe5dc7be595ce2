//! Ending a task before it starts, or interrupting it once it has started.

use std::sync::Arc;

use crate::RejectReason;
use crate::engine::effects::{Effect, Effects};
use crate::engine::machine::Machine;
use crate::error::Unrun;
use crate::interrupt::Reason;
use crate::task::exit::Holds;
use crate::task::{Flag, Header, Place, Stop, TaskRef, Withdrawal};

impl Machine {
    /// A handle's `cancel` or `abort`.
    pub(crate) fn withdraw(&mut self, header: &Header, how: Stop, fx: &mut Effects) -> Withdrawal {
        if let Some(task) = self.take_unstarted(header, fx) {
            self.count_unrun(header, Unrun::Cancelled, fx);
            if how == Stop::Abort && header.pool.belongs_to_runtime() {
                // As with tokio, the caller may have a lock that a capture's destructor needs.
                self.timer.drop_aborted(task, self.core.now, fx);
            } else {
                fx.push(Effect::End(task, Unrun::Cancelled));
            }
            return Withdrawal::Cancelled;
        }
        if let Place::Unowned | Place::Refused(_) = header.place() {
            return Withdrawal::Unowned;
        }
        if let Some(run) = self.core.workers.run_of(header) {
            let task = Arc::clone(&run.task);
            if let Some(timing) = header.timing() {
                timing.end();
            }
            if how == Stop::Abort {
                self.interrupt(task, Reason::Aborted, fx);
            }
        }
        Withdrawal::NotCancelled
    }

    /// Sets the flag under the lock, so that it cannot reach a later run of a periodic task.
    pub(crate) fn interrupt(&mut self, task: TaskRef, reason: Reason, fx: &mut Effects) {
        if let Some(run) = self.core.workers.run_of(&task.header) {
            run.interrupted_at.get_or_insert(self.core.now);
        }
        let is_first = task.header.interrupt(reason);
        if is_first && reason == Reason::TimedOut {
            self.core.counters.timed_out += 1;
        }
        fx.push(Effect::Interrupt(task));
    }

    /// Takes a task out of its place, if the task has not started. The caller must give the task a
    /// new place (invariant 1).
    pub(crate) fn take_unstarted(&mut self, header: &Header, fx: &mut Effects) -> Option<TaskRef> {
        match header.place() {
            Place::Scheduled => Some(self.unschedule(header)),
            Place::InLane(_) => Some(self.take_from_lane(header, fx)),
            Place::Waiting(position) => Some(self.waiters.remove_task(header, position).task),
            Place::Queued(position) => Some(self.core.backlog.remove(header, position).task),
            Place::Assigned(worker) => {
                let task = self.core.workers.take_assigned_task(worker)?.task;
                self.core.accept(&task);
                Some(task)
            }
            Place::Unowned
            | Place::Running(_)
            | Place::Inline
            | Place::Dropping(_)
            | Place::Refused(_)
            | Place::Ended => None,
        }
    }

    /// Ends a task that has been taken out of its place, and has not started.
    pub(crate) fn end_unrun(&mut self, task: TaskRef, why: Unrun, fx: &mut Effects) {
        let is_unanswered = task.header.has(Flag::Promised) && !task.header.has(Flag::Accepted);
        match why {
            Unrun::Rejected(reason) if is_unanswered => self.give_back(task, reason, fx),
            _ => {
                self.count_unrun(&task.header, why, fx);
                fx.push(Effect::End(task, why));
            }
        }
    }

    /// Refuses a task whose caller waits in `enqueue`, and leaves the closure for that caller.
    fn give_back(&mut self, task: TaskRef, reason: RejectReason, fx: &mut Effects) {
        self.core.counters.rejected += 1;
        self.let_go(&task.header, fx);
        task.header.tie.release(Holds::BOTH);
        task.header.set_place(Place::Refused(reason));
        fx.push(Effect::WakeJoiner(task));
    }

    fn count_unrun(&mut self, task: &Header, why: Unrun, fx: &mut Effects) {
        let counters = &mut self.core.counters;
        match why {
            // Only accepted tasks count as cancelled.
            Unrun::Cancelled => counters.cancelled += u64::from(task.has(Flag::Accepted)),
            Unrun::Rejected(_) => counters.rejected += 1,
            Unrun::Discarded => counters.discarded += 1,
            Unrun::Expired => counters.expired += 1,
        }
        self.let_go(task, fx);
        task.set_place(Place::Dropping(why));
        self.lifecycle.block_termination();
    }

    /// Frees whatever the features keep for a task. Call this before changing the task's place.
    pub(crate) fn let_go(&mut self, task: &Header, fx: &mut Effects) {
        self.timer.remove(task);
        self.cpu_limit.on_withdrawal(task, &mut self.core);
        self.joins.forget(task);
        self.weights.forget(task);
        self.reports.forget(task);
        self.leave_lane(task, fx);
    }
}
