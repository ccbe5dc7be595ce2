//! The line for room.
//!
//! The line holds tasks, which go straight to the queue when their turn comes. Their callers take
//! no part, so one that is never polled again cannot keep room unused. Only a caller of `reserve`,
//! a *reserver*, is given room in advance: a permit. It stands among the tasks of priority 0.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::mem;
use std::task::Waker;

use super::list::Entry;
use super::queue::Queue;
use crate::sys::clock::Moment;
use crate::task::{Header, Kind, Place, TaskRef};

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
    Reserver(Kind, Waker),
}

/// A kind's index, a priority and a time of arrival.
type Rank = (usize, Reverse<i32>, Moment);

fn rank(Entry { task, since }: &Entry) -> Rank {
    (task.header.kind.index(), Reverse(task.header.priority), *since)
}

pub(crate) struct Line {
    tasks: Queue,
    reservers: BTreeMap<Ticket, (Kind, Waker)>,
    /// The reservers that have been given permits, and have not yet heard.
    granted: BTreeMap<Ticket, Kind>,
    /// Under a CPU limit, everyone again by kind. A reserver has no task.
    by_kind: Option<BTreeMap<Rank, (Kind, Option<TaskRef>)>>,
    /// The last arrival. Each is made later than the one before, so that times give the order.
    arrival: Moment,
    permits: usize,
}

impl Line {
    pub(crate) fn new() -> Line {
        let (tasks, (reservers, granted)) = (Queue::new(Place::Waiting), Default::default());
        Line { tasks, reservers, granted, by_kind: None, arrival: Moment(0), permits: 0 }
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

    pub(crate) fn add_permit(&mut self) {
        self.permits += 1;
    }

    #[inline]
    pub(crate) fn spend_permit(&mut self) {
        self.permits -= 1;
    }

    #[inline]
    pub(crate) fn tasks(&self) -> &Queue {
        &self.tasks
    }

    /// For looking with `Queue::find`. Tasks must be added and removed through the other methods.
    pub(crate) fn tasks_mut(&mut self) -> &mut Queue {
        &mut self.tasks
    }

    #[inline]
    pub(crate) fn push(&mut self, entry: Entry) {
        let entry = Entry { since: self.arrive(entry.since), ..entry };
        if let Some(by_kind) = &mut self.by_kind {
            by_kind.insert(rank(&entry), (entry.task.header.kind, Some(entry.task.clone())));
        }
        self.tasks.push(entry);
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
        match self.next_task() {
            Some(_) => self.pop_task().map(Next::Task),
            None => self.grant(*self.reservers.first_key_value()?.0),
        }
    }

    #[inline]
    pub(crate) fn pop_task(&mut self) -> Option<Entry> {
        self.tasks.pop().inspect(|entry| self.unlist(|| rank(entry)))
    }

    pub(crate) fn remove(&mut self, task: &Header, position: u64) -> Entry {
        let entry = self.tasks.remove(task, position);
        self.unlist(|| rank(&entry));
        entry
    }

    #[inline]
    fn unlist(&mut self, rank: impl FnOnce() -> Rank) {
        if let Some(by_kind) = &mut self.by_kind {
            by_kind.remove(&rank());
        }
    }

    fn grant(&mut self, ticket: Ticket) -> Option<Next> {
        let (kind, waker) = self.leave(ticket)?;
        self.granted.insert(ticket, kind);
        self.add_permit();
        Some(Next::Reserver(kind, waker))
    }

    /// The kind of the permit that a reserver has been granted, which is then its to give back.
    pub(crate) fn claim(&mut self, ticket: Ticket) -> Option<Kind> {
        self.granted.remove(&ticket)
    }

    /// Puts a reserver in line, or renews its waker. The old one is left in `waker`.
    pub(crate) fn wait(
        &mut self,
        ticket: Result<Ticket, Moment>,
        kind: Kind,
        waker: &mut Waker,
    ) -> Ticket {
        let ticket = ticket.unwrap_or_else(|now| Ticket(self.arrive(now)));
        if let Some(by_kind) = &mut self.by_kind {
            by_kind.insert((kind.index(), Reverse(0), ticket.0), (kind, None));
        }
        let kept = self.reservers.entry(ticket).or_insert_with(|| (kind, Waker::noop().clone()));
        mem::swap(&mut kept.1, waker);
        ticket
    }

    pub(crate) fn leave(&mut self, ticket: Ticket) -> Option<(Kind, Waker)> {
        let left = self.reservers.remove(&ticket);
        left.inspect(|(kind, _)| self.unlist(|| (kind.index(), Reverse(0), ticket.0)))
    }

    pub(crate) fn pop_reserver(&mut self) -> Option<Waker> {
        Some(self.leave(*self.reservers.first_key_value()?.0)?.1)
    }

    pub(crate) fn list_by_kind(&mut self, on: bool) {
        let tasks =
            self.tasks.entries().map(|e| (rank(e), (e.task.header.kind, Some(e.task.clone()))));
        let reservers = self.reservers.iter();
        let reservers =
            reservers.map(|(at, (kind, _))| ((kind.index(), Reverse(0), at.0), (*kind, None)));
        self.by_kind = on.then(|| tasks.chain(reservers).collect());
    }

    /// The first of each kind.
    fn firsts(&self) -> impl Iterator<Item = (&Rank, &(Kind, Option<TaskRef>))> {
        let from =
            |index| self.by_kind.as_ref()?.range((index, Reverse(i32::MAX), Moment(0))..).next();
        std::iter::successors(from(0), move |(rank, _)| from(rank.0 + 1))
    }

    pub(crate) fn kinds(&self) -> impl Iterator<Item = Kind> {
        self.firsts().map(|(_, (kind, _))| *kind)
    }

    /// Takes the first in line that `may_pass`, given its kind and whether it is a task.
    pub(crate) fn pop_passing(&mut self, may_pass: impl Fn(Kind, bool) -> bool) -> Option<Next> {
        let passing = self.firsts().filter(|(_, (kind, task))| may_pass(*kind, task.is_some()));
        let (rank, (_, task)) = passing.min_by_key(|(rank, _)| (rank.1, rank.2))?;
        let Some(task) = task.clone() else { return self.grant(Ticket(rank.2)) };
        let Place::Waiting(position) = task.header.place() else { unreachable!("it is in line") };
        Some(Next::Task(self.remove(&task.header, position)))
    }
}
