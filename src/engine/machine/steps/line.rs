//! Admitting from the line for room.
//!
//! **If anyone is in line, there is no room.** So no newcomer overtakes the line, and every
//! transition that makes room ends by admitting from it.

use std::task::Waker;

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::{Entry, Next, Purpose, Reservation, Ticket};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::{RejectReason, State};

impl Machine {
    /// Restores the invariant. The caller then applies the wake rule.
    #[inline]
    pub(super) fn admit_from_line(&mut self, now: impl Fn() -> Moment, fx: &mut Effects) {
        while !self.line.is_empty() && self.room() > 0 {
            match self.line.pop().expect("the line is not empty") {
                Next::Task(entry) => self.admit_waiter(entry, now(), fx),
                Next::Reserver(waker) => fx.push(Effect::Wake(waker)),
            }
        }
    }

    fn admit_waiter(&mut self, entry: Entry, now: Moment, fx: &mut Effects) {
        let Some(entry) = self.may_start(entry, now, fx) else { return };
        if self.fixed.holds_clock {
            fx.push(Effect::HoldClock(entry.task.clone()));
        }
        if let Some(launch) = self.accept(entry, Purpose::Waiter) {
            fx.push(Effect::Start(launch));
        }
    }

    /// Refuses everyone in line, at shutdown.
    pub(super) fn close_line(&mut self, fx: &mut Effects) {
        for waker in self.line.take_reservers() {
            fx.push(Effect::Wake(waker));
        }
        while let Some(entry) = self.line.tasks_mut().pop() {
            self.end(entry.task, Unrun::Rejected(RejectReason::Shutdown), fx);
        }
    }

    /// One poll of `reserve`. Whatever is left in `waker` is to be dropped outside the lock (5).
    pub(crate) fn reserve(&mut self, ticket: Option<Ticket>, waker: &mut Waker) -> Reservation {
        let is_granted = ticket.is_some_and(|ticket| self.line.is_granted(ticket));
        match (self.state, is_granted) {
            (State::Running, true) => Reservation::Granted,
            (State::Running, false) if ticket.is_none() && self.room() > 0 => {
                self.line.add_permit();
                Reservation::Granted
            }
            (State::Running, false) => Reservation::Waiting(self.line.wait(ticket, waker)),
            (_, true) => {
                self.line.spend_permit();
                Reservation::Closed
            }
            (_, false) => Reservation::Closed,
        }
    }

    /// Takes a reserver out of the line, and passes its permit on if it was granted meanwhile.
    pub(crate) fn leave_line(&mut self, ticket: Ticket, fx: &mut Effects) -> Option<Waker> {
        if self.line.is_granted(ticket) {
            self.release_permit(fx);
        }
        self.line.leave(ticket)
    }

    pub(crate) fn release_permit(&mut self, fx: &mut Effects) {
        self.line.spend_permit();
        self.rebalance(fx);
    }
}
