//! The line for room.
//!
//! The line holds tasks, which go straight to the queue when their turn comes. Their callers take
//! no part, so one that is never polled again cannot keep room unused. Only a caller of `reserve`,
//! a *reserver*, is given room in advance: a permit. It stands among the tasks of priority 0.

use std::collections::BTreeMap;
use std::mem;
use std::task::Waker;

use super::list::Entry;
use super::queue::Queue;
use crate::sys::clock::Moment;
use crate::task::Place;

/// A reserver's place in the line: its time of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(Moment);

pub(crate) enum Reservation {
    Granted,
    Waiting(Ticket),
    Closed,
}

/// Whoever is next for room.
pub(crate) enum Next {
    Task(Entry),
    /// It now has its permit.
    Reserver(Waker),
}

pub(crate) struct Line {
    tasks: Queue,
    reservers: BTreeMap<Ticket, Waker>,
    /// The last arrival. Each is made later than the one before, so that times give the order.
    arrival: Moment,
    /// Reservers are served in order, so those up to this one have had their permits.
    granted: Option<Ticket>,
    permits: usize,
}

impl Line {
    pub(crate) fn new() -> Line {
        Line {
            tasks: Queue::new(Place::Waiting),
            reservers: BTreeMap::new(),
            arrival: Moment(0),
            granted: None,
            permits: 0,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.tasks.len() + self.reservers.len()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub(crate) fn permits(&self) -> usize {
        self.permits
    }

    #[inline]
    pub(crate) fn spend_permit(&mut self) {
        self.permits -= 1;
    }

    #[inline]
    pub(crate) fn push(&mut self, entry: Entry) {
        let since = self.arrive(entry.since);
        self.tasks.push(Entry { since, ..entry });
    }

    #[inline]
    fn arrive(&mut self, at: Moment) -> Moment {
        self.arrival = at.max(Moment(self.arrival.0 + 1));
        self.arrival
    }

    /// Whether anyone would be ahead of a newcomer with this priority.
    pub(crate) fn is_ahead_of(&self, priority: i32) -> bool {
        self.tasks.peek().is_some_and(|first| first.task.header.priority >= priority)
            || (priority <= 0 && !self.reservers.is_empty())
    }

    #[inline]
    pub(crate) fn tasks(&self) -> &Queue {
        &self.tasks
    }

    pub(crate) fn tasks_mut(&mut self) -> &mut Queue {
        &mut self.tasks
    }

    /// The task whose turn is next, unless it is a reserver's.
    #[inline]
    pub(crate) fn next_task(&self) -> Option<&Entry> {
        self.tasks.peek().filter(|Entry { task, since }| match self.reservers.first_key_value() {
            Some((ticket, _)) => (task.header.priority, *ticket) > (0, Ticket(*since)),
            None => true,
        })
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Next> {
        if self.next_task().is_some() {
            return self.tasks.pop().map(Next::Task);
        }
        let (ticket, waker) = self.reservers.pop_first()?;
        self.granted = Some(ticket);
        self.add_permit();
        Some(Next::Reserver(waker))
    }

    pub(crate) fn add_permit(&mut self) {
        self.permits += 1;
    }

    pub(crate) fn is_granted(&self, ticket: Ticket) -> bool {
        Some(ticket) <= self.granted
    }

    /// Puts a reserver in line, or renews its waker. The old one is left in `waker`.
    pub(crate) fn wait(&mut self, ticket: Option<Ticket>, waker: &mut Waker) -> Ticket {
        let ticket = ticket.unwrap_or_else(|| Ticket(self.arrive(Moment(0))));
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
