//! The line for room.
//!
//! **If anyone is in line, there is no room.** So no newcomer overtakes the line, and every
//! transition that makes room ends by admitting from it.
//!
//! The line holds tasks, which go straight to the queue when their turn comes. Their callers take
//! no part, so one that is never polled again cannot keep room unused. Only a caller of `reserve`,
//! a *reserver*, is given room in advance: a permit. It stands among the tasks of priority 0.

use std::collections::BTreeMap;
use std::mem;
use std::task::Waker;

use super::list::Entry;
use super::queue::Queue;
use super::workers::Purpose;
use super::{Effect, Effects, Machine};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::Place;
use crate::{RejectReason, State};

/// A reserver's place in the line: its time of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(Moment);

pub(crate) enum Reservation {
    Granted,
    Waiting(Ticket),
    Closed,
}

pub(super) struct Line {
    pub(super) tasks: Queue,
    reservers: BTreeMap<Ticket, Waker>,
    /// The last arrival. Each is made later than the one before, so that times give the order.
    arrival: Moment,
    /// Reservers are served in order, so those up to this one have had their permits.
    granted: Option<Ticket>,
    permits: usize,
}

impl Line {
    pub(super) fn new() -> Line {
        Line {
            tasks: Queue::new(Place::Waiting),
            reservers: BTreeMap::new(),
            arrival: Moment(0),
            granted: None,
            permits: 0,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.tasks.len() + self.reservers.len()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub(super) fn permits(&self) -> usize {
        self.permits
    }

    #[inline]
    pub(super) fn spend_permit(&mut self) {
        self.permits -= 1;
    }

    #[inline]
    pub(super) fn push(&mut self, entry: Entry) {
        let since = self.arrive(entry.since);
        self.tasks.push(Entry { since, ..entry });
    }

    #[inline]
    fn arrive(&mut self, at: Moment) -> Moment {
        self.arrival = at.max(Moment(self.arrival.0 + 1));
        self.arrival
    }

    /// Whether anyone would be ahead of a newcomer with this priority.
    pub(super) fn is_ahead_of(&self, priority: i32) -> bool {
        self.tasks.peek().is_some_and(|first| first.task.header.priority >= priority)
            || (priority <= 0 && !self.reservers.is_empty())
    }

    /// The task whose turn is next, unless it is a reserver's.
    #[inline]
    pub(super) fn next_task(&self) -> Option<&Entry> {
        self.tasks.peek().filter(|Entry { task, since }| match self.reservers.first_key_value() {
            Some((ticket, _)) => (task.header.priority, *ticket) > (0, Ticket(*since)),
            None => true,
        })
    }
}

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
