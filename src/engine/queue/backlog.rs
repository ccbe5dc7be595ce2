//! Tasks that have not started, by class, priority and arrival.
//!
//! A pool with no CPU limit has one *class* of tasks. Under a limit each kind of task is a class,
//! so that a worker can pass over a throttled kind without looking at its tasks. Classes are ordered
//! by their first tasks.
//!
//! The accepted tasks are one `Backlog`, and the tasks that wait for capacity are another.

use std::collections::VecDeque;
use std::sync::Arc;

use super::list::{Entry, Order, Search};
use super::priorities::{ByPriority, Rank};
use crate::task::{ByKind, Flag, Header, Kind, Place, TaskRef};

pub(crate) struct Class {
    tasks: ByPriority,
    /// `None` for the one class of a pool with no limit.
    kind: Option<Kind>,
    /// How many of these tasks the CPU limit has let start. No particular task owns a grant.
    grants: usize,
}

impl Class {
    fn new(kind: Option<Kind>, place: fn(u64) -> Place) -> Class {
        Class { tasks: ByPriority::new(place), kind, grants: 0 }
    }

    pub(crate) fn first(&self) -> &Entry {
        self.tasks.first().expect("only classes with tasks are listed")
    }

    pub(crate) fn kind(&self) -> Kind {
        self.kind.unwrap_or_else(|| self.first().task.header.kind)
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.tasks.entries()
    }

    pub(crate) fn has_grant(&self) -> bool {
        self.grants > 0
    }

    pub(crate) fn has_ungranted(&self) -> bool {
        self.tasks.len() > self.grants
    }
}

pub(crate) struct Backlog {
    len: usize,
    /// The sum of the classes' grants.
    grants: usize,
    arrivals: u64,
    /// Whether the pool has a CPU limit. If so the tasks are in `kinds`, and otherwise in `only`.
    is_limited: bool,
    only: Class,
    kinds: ByKind<Class>,
    /// The kinds that have tasks, sorted by their first tasks.
    order: VecDeque<(Order, Kind)>,
    /// The `Place` of a task that is in this backlog, given its position in its list.
    place: fn(u64) -> Place,
}

/// Adding and taking tasks. Whoever takes a task must give it its new place.
impl Backlog {
    pub(crate) fn new(place: fn(u64) -> Place) -> Backlog {
        Backlog {
            len: 0,
            grants: 0,
            arrivals: 0,
            is_limited: false,
            only: Class::new(None, place),
            kinds: ByKind::default(),
            order: VecDeque::new(),
            place,
        }
    }

    pub(crate) fn push(&mut self, mut entry: Entry) {
        entry.arrival = self.next_arrival();
        self.len += 1;
        self.change(entry.task.header.kind, |tasks| tasks.push(entry));
    }

    pub(super) fn next_arrival(&mut self) -> u64 {
        self.arrivals += 1;
        self.arrivals
    }

    /// Takes the oldest task of the highest priority.
    pub(crate) fn pop_first(&mut self) -> Option<Entry> {
        if let Some(&(_, kind)) = self.order.front() {
            return Some(self.pop(kind));
        }
        let entry = self.only.tasks.pop()?;
        self.len -= 1;
        Some(entry)
    }

    /// Takes the first task of this kind's class.
    pub(crate) fn pop(&mut self, kind: Kind) -> Entry {
        self.len -= 1;
        self.change(kind, ByPriority::pop).expect("the class has a task")
    }

    pub(crate) fn remove(&mut self, task: &Header, position: u64) -> Entry {
        self.len -= 1;
        self.change(task.kind, |tasks| tasks.remove(task, position))
    }

    /// Takes every task, in order.
    pub(crate) fn drain(&mut self) -> Vec<Entry> {
        std::iter::from_fn(|| self.pop_first()).collect()
    }

    /// Changes the tasks of one class, and keeps the classes sorted.
    fn change<R>(&mut self, kind: Kind, change: impl FnOnce(&mut ByPriority) -> R) -> R {
        if !self.is_limited {
            return change(&mut self.only.tasks);
        }
        let tasks = &mut self.class_mut(kind).tasks;
        let before = tasks.first().map(Entry::order);
        let answer = change(tasks);
        let after = tasks.first().map(Entry::order);
        if before != after {
            self.reorder(kind, before, after);
        }
        answer
    }

    fn reorder(&mut self, kind: Kind, before: Option<Order>, after: Option<Order>) {
        if let Some(before) = before {
            let index = self.order.partition_point(|(other, _)| *other < before);
            self.order.remove(index);
        }
        if let Some(after) = after {
            let index = self.order.partition_point(|(other, _)| *other < after);
            self.order.insert(index, (after, kind));
        }
    }

    fn class_mut(&mut self, kind: Kind) -> &mut Class {
        if self.is_limited {
            self.kinds.entry_with(kind, || Class::new(Some(kind), self.place))
        } else {
            &mut self.only
        }
    }
}

/// Looking at tasks.
impl Backlog {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many tasks could start now, if there were threads for them.
    pub(crate) fn runnable(&self) -> usize {
        if self.is_limited { self.grants.min(self.len) } else { self.len }
    }

    /// The oldest task of the highest priority.
    pub(crate) fn first(&self) -> Option<&Entry> {
        self.classes().next().map(Class::first)
    }

    pub(crate) fn get(&self, task: &Header, position: u64) -> &Entry {
        self.class(task.kind).expect("the task is in its class").tasks.get(task, position)
    }

    /// Whether the task is one of the first `count` of its class.
    pub(crate) fn is_within(&self, count: usize, task: &Header, position: u64) -> bool {
        self.class(task.kind).is_some_and(|class| class.tasks.is_within(count, task, position))
    }

    /// Whether a newcomer of this priority would overtake a task that gives way.
    pub(crate) fn has_overtakable(&self, priority: i32) -> bool {
        self.classes().any(|class| class.tasks.has_overtakable(priority))
    }

    /// Every task, in the order in which they would start if no kind were throttled any more.
    pub(crate) fn tasks(&self) -> impl Iterator<Item = &TaskRef> {
        let mut all = Vec::with_capacity(self.len);
        for class in self.classes() {
            let mut order = class.first().order();
            for entry in class.entries() {
                // A task that has been overtaken must stay behind the later one that overtook it.
                order = order.max(entry.order());
                all.push((order, &entry.task));
            }
        }
        all.sort_by_key(|(order, _)| *order);
        all.into_iter().map(|(_, task)| task)
    }

    /// Every task, class by class.
    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.classes().flat_map(Class::entries)
    }

    /// How many tasks each kind has. A kind may be listed several times.
    pub(crate) fn counts_by_kind(&self) -> impl Iterator<Item = (Kind, usize)> {
        let classes = self.kinds.iter().filter(|(_, class)| !class.tasks.is_empty());
        let mixed = self.only.entries().map(|entry| (entry.task.header.kind, 1));
        classes.map(|(kind, class)| (kind, class.tasks.len())).chain(mixed)
    }

    /// The oldest match in each list of each class.
    pub(crate) fn find(&mut self, search: Search) -> impl Iterator<Item = &Entry> {
        let classes = self.kinds.values_mut().chain([&mut self.only]);
        classes.flat_map(move |class| class.tasks.find(search, 0))
    }

    /// The oldest match in one list.
    pub(crate) fn find_at(&mut self, kind: Kind, rank: Rank, search: Search) -> Option<&Entry> {
        self.class_mut(kind).tasks.find_at(rank, search)
    }

    /// The task for `DiscardOldest` to drop: the oldest of the lowest priority, apart from the tasks
    /// that the `free` workers are about to take.
    pub(crate) fn oldest_discardable(&mut self, free: usize) -> Option<TaskRef> {
        let is_limited = self.is_limited;
        let classes = self.kinds.values_mut().chain([&mut self.only]);
        let candidates = classes.filter_map(|class| {
            let spoken_for = if is_limited { class.grants.min(free) } else { free };
            class.tasks.find(Search::Discardable, spoken_for).next()
        });
        let oldest = candidates.min_by_key(|entry| (entry.task.header.priority, entry.arrival))?;
        Some(Arc::clone(&oldest.task))
    }
}

/// Classes and grants, for the CPU limit.
impl Backlog {
    pub(crate) fn is_limited(&self) -> bool {
        self.is_limited
    }

    /// Changes between one class and a class for each kind. Drops all grants.
    pub(crate) fn set_limited(&mut self, is_limited: bool) {
        let entries = self.drain();
        *self = Backlog { is_limited, arrivals: self.arrivals, ..Backlog::new(self.place) };
        for entry in entries {
            self.len += 1;
            self.change(entry.task.header.kind, |tasks| tasks.restore(entry));
        }
    }

    /// How many tasks the CPU limit has not let start yet.
    pub(crate) fn ungranted(&self) -> usize {
        self.len - self.runnable()
    }

    /// The classes that have tasks, by the priority and then the arrival of their first tasks.
    pub(crate) fn classes(&self) -> impl Iterator<Item = &Class> {
        let only = (!self.only.tasks.is_empty()).then_some(&self.only);
        only.into_iter().chain(self.order.iter().filter_map(|(_, kind)| self.kinds.get(*kind)))
    }

    /// The class that this kind belongs to, if it has tasks.
    pub(crate) fn class(&self, kind: Kind) -> Option<&Class> {
        let class = if self.is_limited { self.kinds.get(kind)? } else { &self.only };
        (!class.tasks.is_empty()).then_some(class)
    }

    /// Takes the newest task of the class's highest priority, if that is an express task.
    pub(crate) fn pop_express(&mut self, kind: Kind) -> Option<Entry> {
        let newest = Arc::clone(self.class(kind)?.tasks.newest()?);
        match newest.header.place() {
            Place::Queued(position) if newest.header.has(Flag::Express) => {
                Some(self.remove(&newest.header, position))
            }
            _ => None,
        }
    }

    pub(crate) fn add_grant(&mut self, kind: Kind) {
        self.class_mut(kind).grants += 1;
        self.grants += 1;
    }

    pub(crate) fn remove_grant(&mut self, kind: Kind) {
        self.class_mut(kind).grants -= 1;
        self.grants -= 1;
    }

    /// Whether the class has more grants than tasks, because a task has just been taken out.
    pub(crate) fn has_spare_grant(&self, kind: Kind) -> bool {
        self.kinds.get(kind).is_some_and(|class| class.grants > class.tasks.len())
    }
}
