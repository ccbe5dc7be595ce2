//! Tasks that have not started.
//!
//! The accepted tasks are one `Backlog`, and the tasks that wait for capacity are another. In each,
//! a task that needs weight is *held* apart from the *open* tasks, so that those can pass it (see
//! `weights`). A pool with no weight limit has only open tasks.

use std::cmp::Reverse;
use std::sync::Arc;

use super::classes::{Class, Classes};
use super::list::{Entry, Search};
use super::priorities::{ByPriority, Rank, rank};
use super::shares::Shares;
use crate::task::{Flag, Header, Kind, Membership, Place, TaskRef};

/// Says which class a task is in, or would be in under a CPU limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ClassId {
    pub(crate) kind: Kind,
    pub(crate) is_held: bool,
}

impl ClassId {
    pub(crate) fn of(task: &Header) -> ClassId {
        ClassId { kind: task.kind, is_held: task.has(Flag::Held) }
    }
}

pub(crate) struct Backlog {
    pub(super) open: Classes,
    /// Boxed, because most pools never use it, and a `Machine` is built on the stack.
    pub(super) held: Box<Classes>,
    pub(super) shares: Shares,
    /// The sum of the classes' grants.
    grants: usize,
    arrivals: u64,
    is_paused: bool,
}

/// Adding and taking tasks. Whoever takes a task must give it its new place.
impl Backlog {
    /// `place` gives the `Place` of a task that is in this backlog, from its position in its list.
    pub(crate) fn new(place: fn(u64) -> Place) -> Backlog {
        Backlog {
            open: Classes::new(place),
            held: Box::new(Classes::new(place)),
            shares: Shares::default(),
            grants: 0,
            arrivals: 0,
            is_paused: false,
        }
    }

    pub(crate) fn push(&mut self, mut entry: Entry) {
        entry.arrival = self.next_arrival();
        self.shares.add(&entry.task);
        self.put_last(entry);
    }

    /// Like `push`, for a task that is being moved. It keeps its arrival number, and is not added
    /// to its key's tasks in `shares`.
    pub(crate) fn put_last(&mut self, entry: Entry) {
        self.change(ClassId::of(&entry.task.header), |tasks| tasks.push(entry));
    }

    /// Like `put_last`, but ahead of the other tasks of its class and priority.
    pub(crate) fn put_first(&mut self, entry: Entry) {
        self.change(ClassId::of(&entry.task.header), |tasks| tasks.push_front(entry));
    }

    pub(crate) fn next_arrival(&mut self) -> u64 {
        self.arrivals += 1;
        self.arrivals
    }

    /// Takes the next open task: the oldest of the highest priority, unless shares say otherwise.
    #[inline]
    pub(crate) fn pop_first(&mut self) -> Option<Entry> {
        if self.shares.is_empty() {
            return self.open.pop_first();
        }
        let choice = self.choose(|class| !class.is_held)?;
        Some(self.take(choice))
    }

    /// Under a CPU limit, takes the next open task of this kind.
    pub(crate) fn pop(&mut self, kind: Kind) -> Entry {
        if self.shares.is_empty() {
            return self.open.change(kind, ByPriority::pop).expect("the class has a task");
        }
        let choice = self.choose(|class| class == ClassId { kind, is_held: false });
        self.take(choice.expect("the class has a task"))
    }

    pub(crate) fn remove(&mut self, task: &Header, position: u64) -> Entry {
        self.shares.remove(task);
        self.change(ClassId::of(task), |tasks| tasks.remove(rank(task), position))
    }

    /// Takes every task, in the order of `tasks`.
    pub(crate) fn drain(&mut self) -> Vec<TaskRef> {
        let tasks: Vec<_> = self.tasks().cloned().collect();
        for task in &tasks {
            self.remove(&task.header, task.header.place().position());
        }
        tasks
    }

    #[inline]
    pub(super) fn change<R>(
        &mut self,
        class: ClassId,
        change: impl FnOnce(&mut ByPriority) -> R,
    ) -> R {
        self.classes_mut(class).change(class.kind, change)
    }

    fn classes_mut(&mut self, class: ClassId) -> &mut Classes {
        if class.is_held { &mut self.held } else { &mut self.open }
    }
}

/// Looking at tasks.
impl Backlog {
    pub(crate) fn len(&self) -> usize {
        self.open.len() + self.held.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn held(&self) -> usize {
        self.held.len()
    }

    /// How many tasks could start now, if there were threads for them.
    pub(crate) fn runnable(&self) -> usize {
        if self.is_paused {
            0
        } else if self.is_limited() {
            self.grants.min(self.open.len())
        } else {
            self.open.len()
        }
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.is_paused
    }

    pub(crate) fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    /// The oldest open task of the highest priority.
    pub(crate) fn first(&self) -> Option<&Entry> {
        self.classes().next().map(Class::first)
    }

    pub(crate) fn get(&self, task: &Header, position: u64) -> &Entry {
        let class = self.class_by_id(ClassId::of(task)).expect("the task is in its class");
        class.tasks.get(rank(task), position)
    }

    fn class_by_id(&self, class: ClassId) -> Option<&Class> {
        let classes = if class.is_held { &self.held } else { &self.open };
        classes.get(class.kind)
    }

    /// Whether an open task is one of the first `count` of its class.
    pub(crate) fn is_within(&self, count: usize, task: &Header, position: u64) -> bool {
        self.class(task.kind).is_some_and(|class| class.tasks.is_within(count, task, position))
    }

    /// Whether a newcomer of this priority would overtake a task that gives way.
    pub(crate) fn has_overtakable(&self, priority: i32) -> bool {
        self.all_classes().any(|class| class.tasks.has_overtakable(priority))
    }

    /// Every task, in the order in which they would start if only threads were lacking, and no key
    /// had a share.
    pub(crate) fn tasks(&self) -> impl Iterator<Item = &TaskRef> {
        let mut all = Vec::with_capacity(self.len());
        for class in self.all_classes() {
            let mut order = class.first().order();
            for entry in class.entries() {
                // A task that has been overtaken must stay behind the later one that overtook it.
                order = order.max(entry.order());
                all.push((order, &entry.task));
            }
        }
        all.sort_by_key(|(order, _)| *order);
        let mut tasks: Vec<_> = all.into_iter().map(|(_, task)| task).collect();
        if !self.shares.is_empty() {
            undo_exchanges(&mut tasks);
        }
        tasks.into_iter()
    }

    /// Every task, class by class.
    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.all_classes().flat_map(Class::entries)
    }

    /// How many tasks each kind has. A kind may be listed several times.
    pub(crate) fn counts_by_kind(&self) -> Vec<(Kind, usize)> {
        if self.is_limited() {
            self.all_classes().map(|class| (class.kind(), class.len())).collect()
        } else {
            self.entries().map(|entry| (entry.task.header.kind, 1)).collect()
        }
    }

    fn all_classes(&self) -> impl Iterator<Item = &Class> {
        self.open.iter().chain(self.held.iter())
    }

    /// The oldest match in each list of each class.
    pub(crate) fn find(&self, search: Search) -> impl Iterator<Item = &Entry> {
        self.all_classes().flat_map(move |class| class.tasks.find(search, 0))
    }

    /// The oldest match in one list.
    pub(crate) fn find_at(&self, class: ClassId, rank: Rank, search: Search) -> Option<&Entry> {
        self.class_by_id(class)?.tasks.find_at(rank, search)
    }

    /// The task for `DiscardOldest` to drop: the oldest of the lowest priority, apart from the tasks
    /// that the `free` workers are about to take.
    pub(crate) fn oldest_discardable(&self, free: usize) -> Option<TaskRef> {
        let is_limited = self.is_limited();
        let free = free.min(self.runnable());
        let spoken_for = |class: &Class| if is_limited { class.grants.min(free) } else { free };
        let open = self.open.oldest_discardable(spoken_for);
        let held = self.held.oldest_discardable(|_| 0);
        let oldest = open.into_iter().chain(held).min_by_key(|entry| entry.discard_order())?;
        Some(Arc::clone(&oldest.task))
    }
}

/// Classes and grants, for the CPU limit.
impl Backlog {
    pub(crate) fn is_limited(&self) -> bool {
        self.open.is_by_kind()
    }

    /// Switches between one class for all tasks and a class for each kind. Drops all grants.
    pub(crate) fn set_limited(&mut self, is_limited: bool) {
        self.open.set_by_kind(is_limited);
        self.held.set_by_kind(is_limited);
        self.shares.set_by_kind(is_limited);
        self.grants = 0;
    }

    /// How many open tasks the CPU limit has not let start yet.
    pub(crate) fn ungranted(&self) -> usize {
        self.open.len() - self.runnable()
    }

    /// The classes of open tasks, by the priority and then the arrival of their first tasks.
    pub(crate) fn classes(&self) -> impl Iterator<Item = &Class> {
        self.open.iter()
    }

    pub(crate) fn held_classes(&self) -> impl Iterator<Item = &Class> {
        self.held.iter()
    }

    /// The class of open tasks that this kind belongs to, if it has tasks.
    pub(crate) fn class(&self, kind: Kind) -> Option<&Class> {
        self.open.get(kind).filter(|class| !class.tasks.is_empty())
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
        self.open.class_mut(kind).grants += 1;
        self.grants += 1;
    }

    pub(crate) fn remove_grant(&mut self, kind: Kind) {
        self.open.class_mut(kind).grants -= 1;
        self.grants -= 1;
    }

    /// Whether the class has more grants than tasks, because a task has just been taken out.
    pub(crate) fn has_spare_grant(&self, kind: Kind) -> bool {
        self.open.get(kind).is_some_and(|class| class.grants > class.tasks.len())
    }
}

/// Puts the tasks with shares back in order of arrival, in the places that they have among them.
fn undo_exchanges(tasks: &mut [&TaskRef]) {
    let serial = |task: &TaskRef| task.header.lane().and_then(Membership::serial);
    let mut sorted: Vec<_> = tasks.iter().copied().filter(|task| serial(task).is_some()).collect();
    sorted.sort_by_key(|task| (Reverse(task.header.priority), serial(task)));
    let places = tasks.iter_mut().filter(|task| serial(task).is_some());
    for (place, task) in places.zip(sorted) {
        *place = task;
    }
}
