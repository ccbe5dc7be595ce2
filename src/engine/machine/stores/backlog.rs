//! Tasks that have not started, by class, priority and arrival.
//!
//! A pool with no CPU limit has one class. Under a limit each kind of task is a class, so that a
//! worker can pass over a throttled kind without looking at its tasks. Classes are ordered by their
//! first tasks.
//!
//! The accepted tasks are one `Backlog`, and the tasks that wait for capacity are another.

use std::collections::VecDeque;

use super::list::{Entry, Order, Search};
use super::queue::{Queue, Rank};
use crate::task::{ByKind, Flag, Header, Kind, Place};

pub(crate) struct Class {
    queue: Queue,
    /// `None` for the one class of a backlog that is not grouped by kind.
    kind: Option<Kind>,
    /// How many of these tasks the CPU limit has let start. No particular task owns a reservation.
    reserved: usize,
}

impl Class {
    #[inline]
    pub(crate) fn first(&self) -> &Entry {
        self.queue.peek().expect("only classes with tasks are listed")
    }

    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        self.kind.unwrap_or_else(|| self.first().task.header.kind)
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.queue.entries()
    }

    #[inline]
    pub(crate) fn has_reservation(&self) -> bool {
        self.reserved > 0
    }

    #[inline]
    pub(crate) fn has_unreserved(&self) -> bool {
        self.queue.len() > self.reserved
    }
}

/// The end of a class: the next position in its list for priority 0, and the backlog's last number
/// of arrival.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tail {
    pub(super) position: u64,
    pub(super) arrival: u64,
}

impl Tail {
    #[inline]
    pub(super) fn after(self, count: usize) -> Tail {
        Tail { position: self.position + count as u64, arrival: self.arrival + count as u64 }
    }
}

pub(crate) struct Backlog {
    place: fn(u64) -> Place,
    len: usize,
    reserved: usize,
    arrivals: u64,
    /// The kind of the task that arrived last.
    latest: Option<Kind>,
    /// Whether the tasks are in `kinds` or in `only`.
    is_by_kind: bool,
    only: Class,
    kinds: ByKind<Class>,
    /// The kinds that have tasks, sorted by their first tasks. A lone kind's `Order` is not kept up
    /// to date, since reading its next task would cost a cache miss.
    order: VecDeque<(Order, Kind)>,
}

impl Backlog {
    pub(crate) fn new(place: fn(u64) -> Place) -> Backlog {
        Backlog {
            place,
            len: 0,
            reserved: 0,
            arrivals: 0,
            latest: None,
            is_by_kind: false,
            only: Class { kind: None, queue: Queue::new(place), reserved: 0 },
            kinds: ByKind::default(),
            order: VecDeque::new(),
        }
    }

    /// Changes between one class and a class for each kind. Drops all reservations.
    pub(crate) fn group_by_kind(&mut self, is_by_kind: bool) {
        let entries = self.drain();
        *self = Backlog { is_by_kind, arrivals: self.arrivals, ..Backlog::new(self.place) };
        for entry in entries {
            self.len += 1;
            self.change(entry.task.header.kind, |queue| queue.restore(entry));
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(super) fn is_one_class(&self) -> bool {
        !self.is_by_kind
    }

    /// How many tasks could start now, if there were threads for them.
    #[inline]
    pub(crate) fn runnable(&self) -> usize {
        if self.is_by_kind { self.reserved.min(self.len) } else { self.len }
    }

    /// How many tasks the CPU limit has not let start yet.
    #[inline]
    pub(crate) fn unreserved(&self) -> usize {
        self.len - self.runnable()
    }

    #[inline]
    pub(crate) fn latest(&self) -> Option<Kind> {
        self.latest
    }

    /// The classes that have tasks, by the priority and then the arrival of their first tasks.
    #[inline]
    pub(crate) fn classes(&self) -> impl Iterator<Item = &Class> {
        let only = Some(&self.only).filter(|only| !only.queue.is_empty());
        only.into_iter().chain(self.order.iter().filter_map(|(_, kind)| self.kinds.get(*kind)))
    }

    /// The class that has every task, if tasks are grouped by kind. One busy kind is the common
    /// case, and needs no choosing.
    #[inline]
    pub(crate) fn lone_class(&self) -> Option<&Class> {
        self.kinds.get(self.order.front().filter(|_| self.order.len() == 1)?.1)
    }

    /// The class that this kind belongs to, if it has tasks.
    #[inline]
    pub(crate) fn class(&self, kind: Kind) -> Option<&Class> {
        let class = if self.is_by_kind { self.kinds.get(kind) } else { Some(&self.only) };
        class.filter(|class| !class.queue.is_empty())
    }

    #[inline]
    fn class_mut(&mut self, kind: Kind) -> &mut Class {
        let new = || Class { kind: Some(kind), queue: Queue::new(self.place), reserved: 0 };
        if self.is_by_kind { self.kinds.entry_with(kind, new) } else { &mut self.only }
    }

    /// The oldest task of the highest priority.
    #[inline]
    pub(crate) fn first(&self) -> Option<&Entry> {
        match self.order.front() {
            Some((_, kind)) => self.kinds.get(*kind)?.queue.peek(),
            None => self.only.queue.peek(),
        }
    }

    /// The task that a free worker takes: the first task of the first class that has a reservation.
    #[inline(always)]
    pub(crate) fn first_runnable(&self) -> Option<&Entry> {
        if !self.is_by_kind {
            return self.only.queue.peek();
        }
        self.classes().find(|class| class.has_reservation()).map(Class::first)
    }

    /// Changes the tasks of one class, and keeps the classes sorted.
    #[inline(always)]
    fn change<R>(&mut self, kind: Kind, change: impl FnOnce(&mut Queue) -> R) -> R {
        if !self.is_by_kind {
            return change(&mut self.only.queue);
        }
        if self.order.iter().any(|(_, other)| *other != kind) {
            return self.change_and_sort(kind, change);
        }
        let queue = &mut self.class_mut(kind).queue;
        let answer = change(queue);
        match (queue.is_empty(), self.order.is_empty()) {
            (true, false) => self.order.clear(),
            (false, true) => self.order.push_back((Order::default(), kind)),
            _ => {}
        }
        answer
    }

    #[inline(never)]
    fn change_and_sort<R>(&mut self, kind: Kind, change: impl FnOnce(&mut Queue) -> R) -> R {
        if let Some(lone) = self.lone_class() {
            self.order[0].0 = lone.first().order();
        }
        let queue = &mut self.class_mut(kind).queue;
        let before = queue.peek().map(Entry::order);
        let answer = change(queue);
        let after = queue.peek().map(Entry::order);
        if before != after {
            if let Some(before) = before {
                self.order.remove(self.order.partition_point(|(other, _)| *other < before));
            }
            if let Some(after) = after {
                let index = self.order.partition_point(|(other, _)| *other < after);
                self.order.insert(index, (after, kind));
            }
        }
        answer
    }

    #[inline]
    pub(crate) fn next_arrival(&mut self) -> u64 {
        self.arrivals += 1;
        self.arrivals
    }

    #[inline]
    pub(crate) fn push(&mut self, entry: Entry) {
        let (kind, arrival) = (entry.task.header.kind, self.next_arrival());
        (self.len, self.latest) = (self.len + 1, Some(kind));
        self.change(
            kind,
            #[inline(always)]
            |queue| queue.push(Entry { arrival, ..entry }),
        );
    }

    /// The tail of the `latest` kind's class. `None` if a new task of priority 0 would not simply go
    /// to the end of one list.
    #[inline]
    pub(crate) fn tail(&self) -> Option<Tail> {
        let Class { queue, .. } =
            if self.is_by_kind { self.kinds.get(self.latest?)? } else { &self.only };
        let tail = Tail { position: queue.next_position(), arrival: self.arrivals };
        (!queue.has_overtakable(0)).then_some(tail)
    }

    /// Moves in tasks that have been given the places after the `tail`.
    #[inline]
    pub(super) fn append(&mut self, entries: &mut VecDeque<Option<Entry>>) {
        self.len += entries.len();
        self.arrivals += entries.len() as u64;
        match self.latest {
            Some(kind) => self.change(kind, |queue| queue.append(entries)),
            None => self.only.queue.append(entries),
        }
    }

    /// Takes the first task of this kind's class. The caller gives the task its new place.
    #[inline(always)]
    pub(crate) fn pop(&mut self, kind: Kind) -> Entry {
        self.len -= 1;
        self.change(kind, Queue::pop).expect("the class has a task")
    }

    /// `pop` for a backlog that is not grouped by kind, which need not look at the task.
    #[inline(always)]
    pub(crate) fn pop_only(&mut self) -> Option<Entry> {
        self.len = self.len.checked_sub(1)?;
        self.only.queue.pop()
    }

    /// Takes the newest task of the class's highest priority, if that is an express task.
    pub(crate) fn pop_express(&mut self, kind: Kind) -> Option<Entry> {
        let task =
            self.class(kind)?.queue.newest().filter(|task| task.header.has(Flag::Express))?;
        let Place::Queued(position) = task.header.place() else { return None };
        Some(self.remove(&task.clone().header, position))
    }

    pub(crate) fn pop_first(&mut self) -> Option<Entry> {
        Some(self.pop(self.first()?.task.header.kind))
    }

    /// Takes every task, in order.
    pub(crate) fn drain(&mut self) -> Vec<Entry> {
        std::iter::from_fn(|| self.pop_first()).collect()
    }

    pub(crate) fn remove(&mut self, task: &Header, position: u64) -> Entry {
        self.len -= 1;
        self.change(task.kind, |queue| queue.remove(task, position))
    }

    pub(crate) fn get(&self, task: &Header, position: u64) -> &Entry {
        self.class(task.kind).expect("the task is in its class").queue.get(task, position)
    }

    #[inline]
    pub(crate) fn reserve(&mut self, kind: Kind) {
        self.class_mut(kind).reserved += 1;
        self.reserved += 1;
    }

    #[inline]
    pub(crate) fn unreserve(&mut self, kind: Kind) {
        self.class_mut(kind).reserved -= 1;
        self.reserved -= 1;
    }

    /// Removes one reservation if the class has more of them than tasks. Returns whether it did.
    pub(crate) fn drop_spare_reservation(&mut self, kind: Kind) -> bool {
        let class = self.class_mut(kind);
        (class.reserved > class.queue.len()).then(|| self.unreserve(kind)).is_some()
    }

    /// Whether the task is one of the first `count` of its class.
    pub(crate) fn is_within(&self, count: usize, task: &Header, position: u64) -> bool {
        self.class(task.kind).is_some_and(|class| class.queue.is_within(count, task, position))
    }

    /// Whether a newcomer of this priority would overtake a busy key's task.
    pub(crate) fn has_overtakable(&self, priority: i32) -> bool {
        self.classes().any(|class| class.queue.has_overtakable(priority))
    }

    /// Every task, in the order in which they would start if no kind were throttled any more.
    pub(crate) fn entries(&self) -> Vec<&Entry> {
        let mut all = Vec::with_capacity(self.len);
        for class in self.classes() {
            // A task that has been overtaken must stay behind the later one that overtook it.
            let mut order = class.first().order();
            all.extend(class.entries().map(|entry| {
                order = order.max(entry.order());
                (order, entry)
            }));
        }
        all.sort_by_key(|(order, _)| *order);
        all.into_iter().map(|(_, entry)| entry).collect()
    }

    /// How many tasks each kind has. A kind may be listed several times.
    pub(crate) fn counts_by_kind(&self) -> impl Iterator<Item = (Kind, usize)> {
        let kinds = self.kinds.iter().filter(|(_, class)| !class.queue.is_empty());
        let mixed = self.only.queue.entries().map(|entry| (entry.task.header.kind, 1));
        kinds.map(|(kind, class)| (kind, class.queue.len())).chain(mixed)
    }

    /// The oldest match in each list of each class.
    pub(crate) fn find(&mut self, search: Search) -> impl Iterator<Item = &Entry> {
        let classes = self.kinds.values_mut().chain([&mut self.only]);
        classes.flat_map(move |class| class.queue.find(search, 0))
    }

    /// The oldest match in one list.
    pub(crate) fn find_at(&mut self, kind: Kind, rank: Rank, search: Search) -> Option<&Entry> {
        self.class_mut(kind).queue.find_at(rank, search)
    }

    /// The task for `DiscardOldest` to drop: the oldest of the lowest priority, apart from the tasks
    /// that the `free` workers are about to take.
    pub(crate) fn victim(&mut self, free: usize) -> Option<&Entry> {
        let classes = self.kinds.values_mut().map(|class| (class.reserved.min(free), class));
        let victims = classes
            .chain([(free, &mut self.only)])
            .filter_map(|(claimed, class)| class.queue.find(Search::Evictable, claimed).next());
        victims.min_by_key(|entry| (entry.task.header.priority, entry.arrival))
    }
}
