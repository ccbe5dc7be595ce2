//! Room held for tasks to come, and the line of callers waiting for it.

use std::collections::BTreeMap;
use std::mem;
use std::task::Waker;

use super::{Effect, Effects, Machine};
use crate::State;

/// A place in the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

pub(crate) enum Reservation {
    Granted,
    Waiting(Ticket),
    Closed,
}

/// A ticket that is no longer in the line has been granted its permit. After shutdown no room is
/// given out, so `held` stops mattering.
#[derive(Default)]
pub(super) struct Permits {
    held: usize,
    line: BTreeMap<Ticket, Waker>,
    issued: u64,
}

impl Permits {
    #[inline]
    pub(super) fn held(&self) -> usize {
        self.held
    }

    #[inline]
    pub(super) fn has_waiters(&self) -> bool {
        !self.line.is_empty()
    }

    #[inline]
    pub(super) fn spend(&mut self) {
        self.held = self.held.saturating_sub(1);
    }

    pub(super) fn close(&mut self, fx: &mut Effects) {
        for waker in mem::take(&mut self.line).into_values() {
            fx.push(Effect::Wake(waker));
        }
    }
}

impl Machine {
    /// One poll of `reserve`. Whatever is left in `waker` is to be dropped outside the lock (5).
    pub(crate) fn reserve(&mut self, ticket: Option<Ticket>, waker: &mut Waker) -> Reservation {
        if self.state != State::Running {
            return Reservation::Closed;
        }
        let ticket = match ticket {
            Some(ticket) if self.permits.line.contains_key(&ticket) => ticket,
            Some(_) => return Reservation::Granted,
            // With room there is no line to overtake (4).
            None if self.room() > 0 => {
                self.permits.held += 1;
                return Reservation::Granted;
            }
            None => {
                self.permits.issued += 1;
                Ticket(self.permits.issued)
            }
        };
        mem::swap(self.permits.line.entry(ticket).or_insert_with(|| Waker::noop().clone()), waker);
        Reservation::Waiting(ticket)
    }

    /// Leaves the line, and passes the permit on if it had been granted meanwhile.
    pub(crate) fn leave_line(&mut self, ticket: Ticket, fx: &mut Effects) -> Option<Waker> {
        let waker = self.permits.line.remove(&ticket);
        if waker.is_none() {
            self.release_permit(fx);
        }
        waker
    }

    pub(crate) fn release_permit(&mut self, fx: &mut Effects) {
        self.permits.spend();
        self.grant_permits(fx);
    }

    #[inline]
    pub(super) fn grant_permits(&mut self, fx: &mut Effects) {
        while self.permits.has_waiters() && self.room() > 0 {
            let (_, waker) = self.permits.line.pop_first().expect("not empty");
            self.permits.held += 1;
            fx.push(Effect::Wake(waker));
        }
    }
}
