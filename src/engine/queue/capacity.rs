//! Giving capacity to the waiters as it comes free, and permits.
//!
//! While there are waiters the pool is full (invariant 4), so no newcomer overtakes them. The
//! exceptions take no capacity from them: a task that can start at once while they are throttled or
//! wait for weight, and a quiet key's task that displaces a busy key's (see `lanes`).

use std::task::Waker;

use super::waiters::{PermitStatus, Ticket, Waiter};
use crate::RejectReason;
use crate::engine::cpu_limit::Verdict;
use crate::engine::effects::{Effect, Effects};
use crate::engine::machine::Machine;
use crate::engine::workers::{Door, Purpose};
use crate::error::Unrun;
use crate::task::{Flag, Kind, Place, TaskRef};

impl Machine {
    /// Admits the first waiter that fits. Returns false if there is none.
    pub(crate) fn admit_next_waiter(&mut self, fx: &mut Effects) -> bool {
        let Some(waiter) = self.take_next_waiter() else { return false };
        self.admit_waiter(waiter, fx);
        true
    }

    fn take_next_waiter(&mut self) -> Option<Waiter> {
        if self.waiters.tasks().held() > 0 {
            if self.core.has_room_in_queue() {
                return self.waiters.pop_first_of(|_| true, |_| true);
            }
            if let Some(entry) = self.take_releasable_waiter() {
                return Some(Waiter::Task(entry));
            }
        }
        if self.core.is_full() {
            self.cpu_limit.take_passing_waiter(&self.core, &mut self.waiters)
        } else {
            self.waiters.pop_first()
        }
    }

    pub(crate) fn admit_waiter(&mut self, waiter: Waiter, fx: &mut Effects) {
        let entry = match waiter {
            Waiter::Task(entry) => entry,
            Waiter::Request(_, waker) => {
                self.core.permits += 1;
                return fx.wake(waker);
            }
        };
        if self.end_if_too_old(&entry, fx) {
            return;
        }
        self.exit.hold_clock(&entry.task.header, &self.core, fx);
        let verdict = if entry.task.header.has(Flag::Held) {
            Verdict::Waits
        } else {
            self.cpu_limit.judge(entry.task.header.kind, &self.core)
        };
        if let Some(launch) = self.route(entry, verdict, Purpose::Waiter, fx) {
            fx.push(Effect::Start(launch));
        }
    }

    /// Refuses the waiters that `door` does not admit. The exception is a writer's task, whose bytes
    /// have been accepted.
    pub(crate) fn refuse_waiters(&mut self, door: Door, fx: &mut Effects) {
        for waker in self.waiters.take_requests(door) {
            self.drain.note_refused_permit();
            fx.wake(waker);
        }
        let is_refused = |task: &&TaskRef| !door.admits(task.header.has(Flag::FollowUp));
        let refused: Vec<_> = self.waiters.tasks().tasks().filter(is_refused).cloned().collect();
        for task in refused {
            let Place::Waiting(position) = task.header.place() else { continue };
            let entry = self.waiters.remove_task(&task.header, position);
            if entry.task.header.survives_shutdown() {
                self.core.enqueue(entry);
            } else {
                self.end_unrun(entry.task, Unrun::Rejected(RejectReason::Shutdown), fx);
            }
        }
    }

    /// One poll of `ThreadPool::reserve`, which has a `ticket` if it has had to wait. The caller
    /// drops what is left in `waker` after unlocking (invariant 5).
    pub(crate) fn poll_permit(
        &mut self,
        ticket: Option<Ticket>,
        kind: Kind,
        is_follow_up: bool,
        waker: &mut Waker,
    ) -> PermitStatus {
        let has_permit = ticket.is_some_and(|ticket| self.waiters.claim(ticket));
        let is_new = ticket.is_none();
        if !self.lifecycle.door().admits(is_follow_up) {
            if has_permit {
                self.release_permit(kind);
            }
            // A request that was still waiting was counted when the pool closed.
            if has_permit || is_new {
                self.drain.note_refused_permit();
            }
            return PermitStatus::Closed;
        }
        if has_permit {
            return PermitStatus::Given;
        }
        if is_new && (!self.core.is_full() || self.cpu_limit.try_pass_permit(kind, &self.core)) {
            self.core.permits += 1;
            return PermitStatus::Given;
        }
        let ticket = ticket.unwrap_or_else(|| self.waiters.new_ticket(kind, is_follow_up));
        self.waiters.add_request(ticket, waker);
        PermitStatus::Waiting(ticket)
    }

    /// Removes a request, and passes its permit on if it has been given one since its last poll.
    pub(super) fn cancel_request(&mut self, ticket: Ticket) -> Option<Waker> {
        if self.waiters.claim(ticket) {
            self.release_permit(ticket.kind);
        }
        self.waiters.remove_request(ticket)
    }

    /// A permit has been spent or dropped.
    pub(crate) fn release_permit(&mut self, kind: Kind) {
        self.core.permits -= 1;
        self.cpu_limit.on_permit_gone(kind);
    }
}
