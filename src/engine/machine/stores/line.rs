//! The line for room.
//!
//! The line holds tasks, which go straight to the queue when their turn comes. Their callers take
//! no part, so one that is never polled again cannot keep room unused. Only a caller of `reserve`,
//! a *reserver*, is given room in advance: a permit. It stands among the tasks of priority 0.

use std::collections::BTreeMap;
use std::task::Waker;

use super::list::Entry;
use super::queue::Queue;
use crate::sys::clock::Moment;
use crate::task::Place;

/// A reserver's place in the line: its time of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(pub(crate) Moment);

pub(crate) enum Reservation {
    Granted,
    Waiting(Ticket),
    Closed,
}

pub(crate) struct Line {
    pub(crate) tasks: Queue,
    pub(crate) reservers: BTreeMap<Ticket, Waker>,
    /// The last arrival. Each is made later than the one before, so that times give the order.
    pub(crate) arrival: Moment,
    /// Reservers are served in order, so those up to this one have had their permits.
    pub(crate) granted: Option<Ticket>,
    pub(crate) permits: usize,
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
    pub(crate) fn arrive(&mut self, at: Moment) -> Moment {
        self.arrival = at.max(Moment(self.arrival.0 + 1));
        self.arrival
    }

    /// Whether anyone would be ahead of a newcomer with this priority.
    pub(crate) fn is_ahead_of(&self, priority: i32) -> bool {
        self.tasks.peek().is_some_and(|first| first.task.header.priority >= priority)
            || (priority <= 0 && !self.reservers.is_empty())
    }

    /// The task whose turn is next, unless it is a reserver's.
    #[inline]
    pub(crate) fn next_task(&self) -> Option<&Entry> {
        self.tasks.peek().filter(|Entry { task, since }| match self.reservers.first_key_value() {
            Some((ticket, _)) => (task.header.priority, *ticket) > (0, Ticket(*since)),
            None => true,
        })
    }
}
