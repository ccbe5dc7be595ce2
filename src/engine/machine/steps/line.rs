//! Admitting from the line for room.
//!
//! **If anyone is in line, there is no room.** So no newcomer overtakes the line, and every
//! transition that makes room ends by admitting from it.

use std::mem;
use std::task::Waker;

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::{Entry, Purpose, Reservation, Ticket};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::{RejectReason, State};

impl Machine {
    /// Restores the invariant. The caller then applies the wake rule.
    #[inline]
    pub(super) fn admit_from_line(&mut self, fx: &mut Effects) {
        while !self.line.is_empty() && self.room() > 0 {
            if self.line.next_task().is_some() {
                let entry = self.line.tasks.pop().expect("a task is next");
                self.admit_waiter(entry, fx);
            } else {
                let (ticket, waker) = self.line.reservers.pop_first().expect("a reserver is next");
                self.line.granted = Some(ticket);
                self.line.permits += 1;
                fx.push(Effect::Wake(waker));
            }
        }
    }

    fn admit_waiter(&mut self, entry: Entry, fx: &mut Effects) {
        let Some(entry) = self.may_start(entry, fx) else { return };
        if self.fixed.holds_clock {
            fx.push(Effect::HoldClock(entry.task.clone()));
        }
        if let Some(launch) = self.accept(entry, Purpose::Waiter) {
            fx.push(Effect::Start(launch));
        }
    }

    /// Refuses everyone in line, at shutdown.
    pub(super) fn close_line(&mut self, fx: &mut Effects) {
        for waker in mem::take(&mut self.line.reservers).into_values() {
            fx.push(Effect::Wake(waker));
        }
        while let Some(entry) = self.line.tasks.pop() {
            self.end(entry.task, Unrun::Rejected(RejectReason::Shutdown), fx);
        }
    }

    /// One poll of `reserve`. Whatever is left in `waker` is to be dropped outside the lock (5).
    pub(crate) fn reserve(&mut self, ticket: Option<Ticket>, waker: &mut Waker) -> Reservation {
        let is_granted = ticket.is_some() && ticket <= self.line.granted;
        if self.state != State::Running {
            self.line.permits -= usize::from(is_granted);
            return Reservation::Closed;
        }
        let ticket = match ticket {
            Some(_) if is_granted => return Reservation::Granted,
            Some(ticket) => ticket,
            None if self.room() > 0 => {
                self.line.permits += 1;
                return Reservation::Granted;
            }
            None => Ticket(self.line.arrive(Moment(0))),
        };
        let kept = self.line.reservers.entry(ticket).or_insert_with(|| Waker::noop().clone());
        mem::swap(kept, waker);
        Reservation::Waiting(ticket)
    }

    /// Takes a reserver out of the line, and passes its permit on if it was granted meanwhile.
    pub(crate) fn leave_line(&mut self, ticket: Ticket, fx: &mut Effects) -> Option<Waker> {
        if Some(ticket) <= self.line.granted {
            self.release_permit(fx);
        }
        self.line.reservers.remove(&ticket)
    }

    pub(crate) fn release_permit(&mut self, fx: &mut Effects) {
        self.line.spend_permit();
        self.rebalance(fx);
    }
}
