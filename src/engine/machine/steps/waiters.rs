//! Admitting the callers that wait for capacity.
//!
//! While there are waiters the pool is full (invariant 4). So no newcomer overtakes them, and every
//! transition that frees capacity ends with `dispatch`. The exception is a task that `passes`: it
//! starts at once, and so takes no capacity from the waiters.

use std::task::Waker;

use super::{Effect, Effects, Machine};
use crate::RejectReason;
use crate::engine::machine::stores::{Entry, PermitStatus, Purpose, Ticket, Waiter};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::Kind;

impl Machine {
    /// Reserves the starts that the CPU limit allows, and admits the waiters that fit (invariants 4
    /// and 6). The caller then wakes workers.
    #[inline]
    pub(super) fn dispatch(&mut self, now: impl Fn() -> Moment + Copy, fx: &mut Effects) {
        self.reserve_starts(now, fx);
        while !self.waiters.is_empty() {
            let is_full = self.is_full();
            match if is_full { self.pop_passing_waiter(now) } else { self.waiters.pop(|_, _| true) }
            {
                None => return,
                Some(Waiter::Task(entry)) => self.admit_waiter(entry, now(), fx),
                Some(Waiter::Reserver(kind, waker)) => {
                    if is_full {
                        self.on_permit_passed(kind, now());
                    }
                    fx.push(Effect::Wake(waker));
                }
            }
            self.reserve_starts(now, fx);
        }
    }

    pub(super) fn admit_waiter(&mut self, entry: Entry, now: Moment, fx: &mut Effects) {
        let Some(entry) = self.unless_overdue_or_shed(entry, now, fx) else { return };
        self.hold_clock(&entry.task.header, fx);
        let passes = self.passes(entry.task.header.kind, false, now);
        if let Some(launch) = self.place(entry, passes, Purpose::Waiter, now, fx) {
            fx.push(Effect::Start(launch));
        }
    }

    /// Refuses the waiters at shutdown, except for a writer's task, whose bytes have been accepted.
    pub(super) fn refuse_waiters(&mut self, fx: &mut Effects) {
        self.waiters.take_reservers().for_each(|waker| fx.push(Effect::Wake(waker)));
        while let Some(entry) = self.waiters.tasks.pop_first() {
            if entry.task.header.survives_shutdown() {
                self.enqueue(entry);
            } else {
                self.end(entry.task, Unrun::Rejected(RejectReason::Shutdown), fx);
            }
        }
    }

    /// One poll of `ThreadPool::reserve`. The caller drops what is left in `waker` after unlocking
    /// (invariant 5).
    pub(crate) fn reserve(
        &mut self,
        ticket: Option<Ticket>,
        kind: Kind,
        waker: &mut Waker,
    ) -> PermitStatus {
        let is_granted = ticket.is_some_and(|ticket| self.waiters.claim(ticket));
        if !self.is_open() {
            if is_granted {
                self.spend_permit(kind);
            }
            return PermitStatus::Closed;
        }
        let (now, is_full) = (self.stamp(), self.is_full());
        if ticket.is_none() && (!is_full || self.may_permit_pass() && self.passes(kind, false, now))
        {
            if is_full {
                self.on_permit_passed(kind, now);
            }
            self.waiters.permits += 1;
        } else if !is_granted {
            return PermitStatus::Waiting(self.waiters.wait(ticket, kind, waker));
        }
        PermitStatus::Granted
    }

    /// Removes a reserver, and passes its permit on if one has been granted since its last poll.
    pub(crate) fn stop_waiting(&mut self, ticket: Ticket, fx: &mut Effects) -> Option<Waker> {
        if self.waiters.claim(ticket) {
            self.release_permit(ticket.kind, fx);
        }
        self.waiters.leave(ticket)
    }

    pub(crate) fn release_permit(&mut self, kind: Kind, fx: &mut Effects) {
        self.spend_permit(kind);
        self.rebalance(fx);
    }

    pub(super) fn spend_permit(&mut self, kind: Kind) {
        self.waiters.permits -= 1;
        self.on_permit_gone(kind);
    }
}
