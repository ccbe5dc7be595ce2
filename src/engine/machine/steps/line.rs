//! Admitting from the line for room.
//!
//! **If anyone is in line, there is no room.** So no newcomer overtakes the line, and every
//! transition that makes room ends by admitting from it. Only a kind that the CPU limit lets start
//! can pass a line, which that limit alone must then be holding (see `limit`).

use std::task::Waker;

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::{Entry, Next, Purpose, Reservation, Ticket};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::Kind;
use crate::{RejectReason, State};

impl Machine {
    /// Restores the invariant, and the CPU limit's. The caller then applies the wake rule.
    #[inline]
    pub(super) fn admit_from_line(&mut self, now: impl Fn() -> Moment, fx: &mut Effects) {
        if self.cpu.is_some() {
            return self.refill_within_limit(now(), fx);
        }
        while !self.line.is_empty() && self.room() > 0 {
            match self.line.pop().expect("the line is not empty") {
                Next::Task(entry) => self.admit_waiter(entry, now(), fx),
                Next::Reserver(_, waker) => fx.push(Effect::Wake(waker)),
            }
        }
    }

    pub(super) fn admit_waiter(&mut self, entry: Entry, now: Moment, fx: &mut Effects) {
        let Some(entry) = self.may_start(entry, now, fx) else { return };
        if self.fixed.holds_clock {
            fx.push(Effect::HoldClock(entry.task.clone()));
        }
        if let Some(launch) = self.accept(entry, Purpose::Waiter) {
            fx.push(Effect::Start(launch));
        }
    }

    /// Refuses everyone in line at shutdown, except a writer's turn, whose bytes have been accepted.
    pub(super) fn close_line(&mut self, fx: &mut Effects) {
        while let Some(waker) = self.line.pop_reserver() {
            fx.push(Effect::Wake(waker));
        }
        while let Some(entry) = self.line.pop_task() {
            if entry.task.header.is_owed() {
                self.counters.accepted += 1;
                self.enqueue(entry);
            } else {
                self.end(entry.task, Unrun::Rejected(RejectReason::Shutdown), fx);
            }
        }
    }

    /// One poll of `reserve`. Whatever is left in `waker` is to be dropped outside the lock
    /// (invariant 5).
    pub(crate) fn reserve(
        &mut self,
        ticket: Option<Ticket>,
        kind: Kind,
        waker: &mut Waker,
    ) -> Reservation {
        let is_granted = ticket.and_then(|ticket| self.line.claim(ticket)).is_some();
        if self.state != State::Running {
            if is_granted {
                self.spend_permit(kind);
            }
            return Reservation::Closed;
        }
        let now = self.stamp();
        if ticket.is_none()
            && (!self.is_full() || (self.may_permit_pass() && self.passes(kind, false, now)))
        {
            self.promise_start(kind, self.is_full(), now);
            self.line.add_permit();
        } else if !is_granted {
            return Reservation::Waiting(self.line.wait(ticket.ok_or(now), kind, waker));
        }
        Reservation::Granted
    }

    /// Takes a reserver out of the line, and passes its permit on if it was granted meanwhile.
    pub(crate) fn leave_line(&mut self, ticket: Ticket, fx: &mut Effects) -> Option<Waker> {
        if let Some(kind) = self.line.claim(ticket) {
            self.release_permit(kind, fx);
        }
        Some(self.line.leave(ticket)?.1)
    }

    pub(crate) fn release_permit(&mut self, kind: Kind, fx: &mut Effects) {
        self.spend_permit(kind);
        self.rebalance(fx);
    }

    pub(super) fn spend_permit(&mut self, kind: Kind) {
        self.line.spend_permit();
        if let Some(cpu) = &mut self.cpu {
            cpu.on_permit_gone(kind);
        }
    }
}
