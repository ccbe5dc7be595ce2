//! The callers that wait for capacity in a full pool.
//!
//! A call of `run` leaves its task here, and the pool accepts the task when there is capacity. The
//! caller takes no part in that, so a future that is never polled again cannot keep capacity
//! unused.
//!
//! A call of `reserve` has no task yet, so it leaves a *request* for a permit. Requests wait in
//! order of arrival among the tasks of priority 0.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::Bound::{Excluded, Unbounded};
use std::task::Waker;

use super::backlog::{Backlog, ClassId};
use super::classes::Class;
use super::list::{Entry, Order};
use crate::engine::workers::Door;
use crate::sys::clock::Moment;
use crate::task::exit::Holds;
use crate::task::{Header, Kind, Place, TaskRef};

/// Identifies a request. Tickets sort by kind, so the first of each kind is quick to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket {
    pub(super) kind: Kind,
    arrival: u64,
    /// One of the pool's own running tasks made the request.
    pub(super) is_follow_up: bool,
}

impl Ticket {
    /// A request for a permit has priority 0.
    fn is_after(self, task: Order) -> bool {
        task < (Reverse(0), self.arrival)
    }
}

/// The answer to one poll of `reserve`.
pub(crate) enum PermitStatus {
    Given,
    Waiting(Ticket),
    Closed,
}

/// A waiter whose turn has come.
pub(crate) enum Waiter {
    Task(Entry),
    Request(Kind, Waker),
}

pub(crate) struct Waiters {
    tasks: Backlog,
    requests: BTreeMap<Ticket, Waker>,
    /// The requests that have been given permits, and have not been polled since.
    answered: BTreeSet<Ticket>,
}

impl Waiters {
    pub(crate) fn new() -> Waiters {
        Waiters {
            tasks: Backlog::new(Place::Waiting),
            requests: BTreeMap::new(),
            answered: BTreeSet::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.tasks.len() + self.requests.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn tasks(&self) -> &Backlog {
        &self.tasks
    }

    pub(crate) fn tasks_mut(&mut self) -> &mut Backlog {
        &mut self.tasks
    }

    pub(crate) fn add_task(&mut self, task: TaskRef, now: Moment) {
        // The tasks that use the capacity may be waiting for a paused clock to advance.
        task.header.tie.release(Holds::CLOCK);
        self.tasks.push(Entry::new(task, now));
    }

    pub(crate) fn remove_task(&mut self, task: &Header, position: u64) -> Entry {
        self.tasks.remove(task, position)
    }

    /// The kinds that have waiters. A kind may be listed twice.
    pub(crate) fn kinds(&self) -> impl Iterator<Item = Kind> {
        let requests = self.first_tickets().map(|ticket| ticket.kind);
        self.tasks.classes().chain(self.tasks.held_classes()).map(Class::kind).chain(requests)
    }

    /// Whether any waiter would be ahead of a newcomer with this priority.
    pub(crate) fn has_any_ahead_of(&self, priority: i32) -> bool {
        let first = self.tasks.choose(|_| true);
        let has_task_ahead = first.is_some_and(|first| first.priority() >= priority);
        has_task_ahead || (priority <= 0 && !self.requests.is_empty())
    }

    /// Whether a waiter that needs no weight is ahead of a task with this order.
    pub(crate) fn has_weightless_before(&self, order: Order) -> bool {
        self.tasks.first().is_some_and(|first| first.order() < order)
            || self.first_tickets().any(|ticket| !ticket.is_after(order))
    }

    /// The first waiter that needs no weight, if that is a task.
    pub(crate) fn first_if_task(&self) -> Option<&Entry> {
        let first = self.tasks.first()?;
        self.first_tickets().all(|ticket| ticket.is_after(first.order())).then_some(first)
    }

    /// Takes the first waiter that needs no weight.
    pub(crate) fn pop_first(&mut self) -> Option<Waiter> {
        if self.requests.is_empty() {
            return self.tasks.pop_first().map(Waiter::Task);
        }
        self.pop_first_of(|class| !class.is_held, |_| true)
    }

    /// Takes the first waiter among the tasks and the requests that pass these tests.
    pub(crate) fn pop_first_of(
        &mut self,
        takes_task: impl Fn(ClassId) -> bool,
        takes_request: impl Fn(Kind) -> bool,
    ) -> Option<Waiter> {
        let tickets = self.first_tickets().filter(|ticket| takes_request(ticket.kind));
        let ticket = tickets.min_by_key(|ticket| ticket.arrival);
        if let Some(choice) = self.tasks.choose(takes_task) {
            if ticket.is_none_or(|ticket| ticket.is_after(choice.order)) {
                return Some(Waiter::Task(self.tasks.take(choice)));
            }
        }
        let (ticket, waker) = self.requests.remove_entry(&ticket?)?;
        self.answered.insert(ticket);
        Some(Waiter::Request(ticket.kind, waker))
    }

    /// The first request of each kind.
    fn first_tickets(&self) -> impl Iterator<Item = Ticket> {
        let first_of_next_kind = |ticket: &Ticket| {
            let last = Ticket { arrival: u64::MAX, ..*ticket };
            let (next, _) = self.requests.range((Excluded(last), Unbounded)).next()?;
            Some(*next)
        };
        std::iter::successors(self.requests.keys().next().copied(), first_of_next_kind)
    }

    /// Whether the request has been given a permit. If so, the caller now owns that permit.
    pub(super) fn claim(&mut self, ticket: Ticket) -> bool {
        self.answered.remove(&ticket)
    }

    pub(super) fn new_ticket(&mut self, kind: Kind, is_follow_up: bool) -> Ticket {
        Ticket { kind, arrival: self.tasks.next_arrival(), is_follow_up }
    }

    /// Adds a request, or replaces its waker. The old waker is left in `waker`.
    pub(super) fn add_request(&mut self, ticket: Ticket, waker: &mut Waker) {
        mem::swap(self.requests.entry(ticket).or_insert_with(|| Waker::noop().clone()), waker);
    }

    pub(super) fn remove_request(&mut self, ticket: Ticket) -> Option<Waker> {
        self.requests.remove(&ticket)
    }

    /// Takes the requests that `door` does not admit.
    pub(super) fn take_requests(&mut self, door: Door) -> impl Iterator<Item = Waker> + use<> {
        let requests = mem::take(&mut self.requests).into_iter();
        let (kept, taken) = requests.partition(|(ticket, _)| door.admits(ticket.is_follow_up));
        self.requests = kept;
        BTreeMap::into_values(taken)
    }
}
