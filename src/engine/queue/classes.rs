//! Tasks by class, then priority and arrival.
//!
//! Without a CPU limit there is one *class*. Under a limit each kind of task is a class, so that a
//! worker can pass over a throttled kind without looking at its tasks. Classes are ordered by their
//! first tasks.

use std::collections::VecDeque;

use super::list::{Entry, Order, Search};
use super::priorities::ByPriority;
use crate::task::{ByKind, Kind, Place};

pub(crate) struct Class {
    pub(super) tasks: ByPriority,
    /// `None` for the one class of a pool with no limit.
    kind: Option<Kind>,
    /// How many of these tasks the CPU limit has let start. No particular task owns a grant.
    pub(super) grants: usize,
}

impl Class {
    fn new(kind: Option<Kind>, place: fn(u64) -> Place) -> Class {
        Class { tasks: ByPriority::new(place), kind, grants: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.tasks.len()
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

pub(super) struct Classes {
    len: usize,
    /// Whether the pool has a CPU limit. If so the tasks are in `kinds`, and otherwise in `only`.
    is_by_kind: bool,
    only: Class,
    kinds: ByKind<Class>,
    /// The kinds that have tasks, sorted by their first tasks.
    order: VecDeque<(Order, Kind)>,
    /// How many of `kinds` have a task with a rank other than 0.
    with_ranked: usize,
    /// The kind whose class became empty last. Only that class keeps its allocation while it is
    /// empty, since it is the likeliest to be used again.
    last_emptied: Option<Kind>,
    /// The `Place` of a task that is here, given its position in its list.
    place: fn(u64) -> Place,
}

/// Changing tasks.
impl Classes {
    pub(super) fn new(place: fn(u64) -> Place) -> Classes {
        Classes {
            len: 0,
            is_by_kind: false,
            only: Class::new(None, place),
            kinds: ByKind::default(),
            order: VecDeque::new(),
            with_ranked: 0,
            last_emptied: None,
            place,
        }
    }

    /// Changes the tasks of the class that `kind` belongs to, and keeps the classes sorted.
    #[inline]
    pub(super) fn change<R>(&mut self, kind: Kind, change: impl FnOnce(&mut ByPriority) -> R) -> R {
        if !self.is_by_kind {
            let answer = change(&mut self.only.tasks);
            self.len = self.only.tasks.len();
            return answer;
        }
        let tasks = &mut self.class_mut(kind).tasks;
        let len_before = tasks.len();
        let first_before = tasks.first().map(Entry::order);
        let had_ranked = tasks.has_ranked();
        let answer = change(tasks);
        let has_ranked = tasks.has_ranked();
        let len_after = tasks.len();
        let first_after = tasks.first().map(Entry::order);
        self.len = self.len + len_after - len_before;
        self.with_ranked = self.with_ranked + usize::from(has_ranked) - usize::from(had_ranked);
        if first_before != first_after {
            self.reorder(kind, first_before, first_after);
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
        } else if self.last_emptied != Some(kind) {
            self.note_emptied(kind);
        }
    }

    fn note_emptied(&mut self, kind: Kind) {
        let Some(previous) = self.last_emptied.replace(kind) else { return };
        let tasks = &mut self.class_mut(previous).tasks;
        if tasks.is_empty() {
            tasks.shrink();
        }
    }

    /// Takes the oldest task of the highest priority.
    #[inline]
    pub(super) fn pop_first(&mut self) -> Option<Entry> {
        if let Some(&(_, kind)) = self.order.front() {
            return self.change(kind, ByPriority::pop);
        }
        let entry = self.only.tasks.pop()?;
        self.len -= 1;
        Some(entry)
    }

    /// Switches between one class for all tasks and a class for each kind. Drops all grants.
    pub(super) fn set_by_kind(&mut self, is_by_kind: bool) {
        let entries: Vec<_> = std::iter::from_fn(|| self.pop_first()).collect();
        *self = Classes { is_by_kind, ..Classes::new(self.place) };
        for entry in entries {
            self.change(entry.task.header.kind, |tasks| tasks.restore(entry));
        }
    }

    /// For changing grants. To add or take a task, use `change`, which keeps the classes sorted.
    pub(super) fn class_mut(&mut self, kind: Kind) -> &mut Class {
        if self.is_by_kind {
            self.kinds.entry_with(kind, || Class::new(Some(kind), self.place))
        } else {
            &mut self.only
        }
    }
}

/// Looking at tasks.
impl Classes {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn is_by_kind(&self) -> bool {
        self.is_by_kind
    }

    /// The classes that have tasks, by the priority and then the arrival of their first tasks.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Class> {
        let only = (!self.only.tasks.is_empty()).then_some(&self.only);
        only.into_iter().chain(self.order.iter().filter_map(|(_, kind)| self.kinds.get(*kind)))
    }

    /// The oldest discardable task of the lowest priority, apart from the first tasks of each class
    /// that are `spoken_for`.
    pub(super) fn oldest_discardable(
        &self,
        spoken_for: impl Fn(&Class) -> usize,
    ) -> Option<&Entry> {
        let mut oldest: Option<&Entry> = None;
        for class in self.iter() {
            // With only one priority, the classes are in order of age.
            let is_younger = oldest.is_some_and(|oldest| oldest.arrival < class.first().arrival);
            if is_younger && self.with_ranked == 0 {
                break;
            }
            let found = class.tasks.find(Search::Discardable, spoken_for(class)).next();
            oldest = oldest.into_iter().chain(found).min_by_key(|entry| entry.discard_order());
        }
        oldest
    }

    /// The class that this kind belongs to, even if it has no task left.
    pub(super) fn get(&self, kind: Kind) -> Option<&Class> {
        if self.is_by_kind { self.kinds.get(kind) } else { Some(&self.only) }
    }
}
