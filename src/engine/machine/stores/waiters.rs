//! Callers that wait for capacity in a full pool.
//!
//! A call of `run` leaves its task here, and the pool accepts the task when there is capacity. The
//! caller takes no part in that, so a future that is never polled again cannot keep capacity
//! unused.
//!
//! A call of `reserve`, a *reserver*, has no task yet, so it is given a permit instead. Reservers
//! wait in order of arrival among the tasks of priority 0.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::Bound::{Excluded, Unbounded};
use std::task::Waker;

use super::backlog::Backlog;
use super::list::Entry;
use crate::task::{Kind, Place};

/// Identifies a waiting reserver. Tickets sort by kind, so the first of each kind is quick to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket {
    pub(crate) kind: Kind,
    arrival: u64,
}

/// The answer to one poll of `reserve`.
pub(crate) enum PermitStatus {
    Granted,
    Waiting(Ticket),
    Closed,
}

pub(crate) enum Waiter {
    Task(Entry),
    /// A reserver that has just been granted its permit.
    Reserver(Kind, Waker),
}

pub(crate) struct Waiters {
    pub(crate) tasks: Backlog,
    reservers: BTreeMap<Ticket, Waker>,
    /// The reservers that have been granted permits, and have not been polled since.
    granted: BTreeSet<Ticket>,
    /// Permits that have been granted, and not yet spent or dropped.
    pub(crate) permits: usize,
}

impl Waiters {
    pub(crate) fn new() -> Waiters {
        let (reservers, granted) = Default::default();
        Waiters { tasks: Backlog::new(Place::Waiting), reservers, granted, permits: 0 }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.tasks.len() + self.reservers.len()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The first reserver of each kind.
    fn first_tickets(&self) -> impl Iterator<Item = Ticket> {
        let next_kind = |ticket: &Ticket| {
            let last = Ticket { arrival: u64::MAX, ..*ticket };
            Some(*self.reservers.range((Excluded(last), Unbounded)).next()?.0)
        };
        std::iter::successors(self.reservers.keys().next().copied(), next_kind)
    }

    /// The kinds that have waiters. A kind may be listed twice.
    pub(crate) fn kinds(&self) -> impl Iterator<Item = Kind> {
        let reservers = self.first_tickets().map(|ticket| ticket.kind);
        self.tasks.classes().map(|class| class.kind()).chain(reservers)
    }

    /// Whether any waiter would be ahead of a newcomer with this priority.
    pub(crate) fn is_ahead_of(&self, priority: i32) -> bool {
        self.tasks.first().is_some_and(|first| first.task.header.priority >= priority)
            || (priority <= 0 && !self.reservers.is_empty())
    }

    /// The first waiter, if that is a task.
    #[inline]
    pub(crate) fn first_task(&self) -> Option<&Entry> {
        let is_first = |task: &&Entry| self.first_tickets().all(|ticket| ticket.is_after(task));
        self.tasks.first().filter(is_first)
    }

    /// Takes the first waiter that `is_eligible`, given its kind and whether it is a task.
    #[inline]
    pub(crate) fn pop(&mut self, is_eligible: impl Fn(Kind, bool) -> bool) -> Option<Waiter> {
        if self.reservers.is_empty() && self.tasks.is_one_class() {
            self.tasks.first().filter(|first| is_eligible(first.task.header.kind, true))?;
            return self.tasks.pop_only().map(Waiter::Task);
        }
        self.pop_among_kinds(is_eligible)
    }

    #[inline(never)]
    fn pop_among_kinds(&mut self, is_eligible: impl Fn(Kind, bool) -> bool) -> Option<Waiter> {
        let tickets = self.first_tickets().filter(|ticket| is_eligible(ticket.kind, false));
        let ticket = tickets.min_by_key(|ticket| ticket.arrival);
        let class = self.tasks.classes().find(|class| is_eligible(class.kind(), true));
        let class = class.filter(|class| ticket.is_none_or(|next| next.is_after(class.first())));
        if let Some(kind) = class.map(|class| class.kind()) {
            return Some(Waiter::Task(self.tasks.pop(kind)));
        }
        let (ticket, waker) = self.reservers.remove_entry(&ticket?)?;
        self.granted.insert(ticket);
        self.permits += 1;
        Some(Waiter::Reserver(ticket.kind, waker))
    }

    /// Whether the reserver has been granted a permit. If so, the caller now owns that permit.
    pub(crate) fn claim(&mut self, ticket: Ticket) -> bool {
        self.granted.remove(&ticket)
    }

    /// Adds a reserver, or replaces its waker. The old waker is left in `waker`.
    pub(crate) fn wait(&mut self, ticket: Option<Ticket>, kind: Kind, waker: &mut Waker) -> Ticket {
        let ticket = ticket.unwrap_or_else(|| Ticket { kind, arrival: self.tasks.next_arrival() });
        mem::swap(self.reservers.entry(ticket).or_insert_with(|| Waker::noop().clone()), waker);
        ticket
    }

    pub(crate) fn leave(&mut self, ticket: Ticket) -> Option<Waker> {
        self.reservers.remove(&ticket)
    }

    pub(crate) fn take_reservers(&mut self) -> impl Iterator<Item = Waker> {
        mem::take(&mut self.reservers).into_values()
    }
}

impl Ticket {
    fn is_after(self, task: &Entry) -> bool {
        task.order() < (Reverse(0), self.arrival)
    }
}
