//! The accepted tasks that the CPU limit has not cleared to start, kind by kind.
//!
//! Kinds stand in the order of their first tasks: by priority, then arrival. One that has just had
//! its turn at the limit counts as arriving then.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::mem;

use super::list::{Entry, Search};
use super::queue::Queue;
use crate::sys::clock::Moment;
use crate::task::{ByKind, Header, Kind, Place};

/// A priority, a time of arrival, and a kind's index.
type Rank = (Reverse<i32>, Moment, usize);

struct Tasks {
    queue: Queue,
    last_turn: Moment,
    /// Its entry in `order`, if it has one.
    rank: Option<Rank>,
}

impl Default for Tasks {
    fn default() -> Tasks {
        Tasks { queue: Queue::new(Place::Parked), last_turn: Moment(0), rank: None }
    }
}

#[derive(Default)]
pub(crate) struct Parked {
    kinds: ByKind<Tasks>,
    /// The kinds that have tasks, unless there is only the `lone` one, which needs no order.
    order: BTreeSet<Rank>,
    lone: Option<Kind>,
    len: usize,
    latest: Option<Kind>,
}

impl Parked {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The kind of the last task to come.
    #[inline]
    pub(crate) fn latest(&self) -> Option<Kind> {
        self.latest
    }

    /// The kinds that have tasks, in order, each with its queue.
    #[inline]
    pub(crate) fn kinds(&self) -> impl Iterator<Item = (Kind, &Queue)> {
        let indices =
            self.lone.map(Kind::index).into_iter().chain(self.order.iter().map(|rank| rank.2));
        let kinds = indices.filter_map(|index| self.kinds.at(index));
        kinds.map(|(kind, tasks)| (kind, &tasks.queue))
    }

    #[inline]
    pub(crate) fn find_kind(&self, test: impl Fn(Kind) -> bool) -> Option<Kind> {
        match self.lone {
            Some(kind) => test(kind).then_some(kind),
            None => self.kinds().map(|(kind, _)| kind).find(|kind| test(*kind)),
        }
    }

    #[inline]
    pub(crate) fn first(&self, kind: Kind) -> Option<&Entry> {
        self.kinds.get(kind)?.queue.peek()
    }

    #[inline]
    fn change<R>(&mut self, kind: Kind, change: impl FnOnce(&mut Tasks) -> R) -> R {
        let tasks = self.kinds.entry(kind);
        let before = tasks.queue.len();
        let answer = change(tasks);
        self.len = self.len + tasks.queue.len() - before;
        if self.lone.is_some() {
            self.lone.take_if(|_| self.len == 0);
            return answer;
        }
        let rank = tasks.queue.peek().map(|Entry { task, since }| {
            (Reverse(task.header.priority), tasks.last_turn.max(*since), kind.index())
        });
        if rank != tasks.rank {
            mem::replace(&mut tasks.rank, rank).inspect(|old| _ = self.order.remove(old));
            self.order.extend(rank);
        }
        answer
    }

    #[inline]
    pub(crate) fn push(&mut self, entry: Entry) {
        let kind = entry.task.header.kind;
        if self.is_empty() {
            self.lone = Some(kind);
        } else if let Some(other) = self.lone.take_if(|lone| *lone != kind) {
            self.change(other, |_| ());
        }
        self.latest = Some(kind);
        self.change(kind, |tasks| tasks.queue.push(entry));
    }

    /// Takes a kind's first task. With a `turn`, the kind goes behind the others.
    #[inline]
    pub(crate) fn pop(&mut self, kind: Kind, turn: Option<Moment>) -> Entry {
        self.change(kind, |tasks| {
            tasks.last_turn = turn.unwrap_or(tasks.last_turn);
            tasks.queue.pop().expect("the kind has a task")
        })
    }

    pub(crate) fn get(&self, task: &Header, position: u64) -> &Entry {
        self.kinds.get(task.kind).expect("the task is parked").queue.get(task, position)
    }

    pub(crate) fn remove(&mut self, task: &Header, position: u64) -> Entry {
        self.change(task.kind, |tasks| tasks.queue.remove(task, position))
    }

    /// For looking with `Queue::find`. Tasks must be added and removed through the other methods.
    pub(crate) fn queue_mut(&mut self, kind: Kind) -> &mut Queue {
        &mut self.kinds.entry(kind).queue
    }

    /// The oldest task that `DiscardOldest` may drop, of the lowest priority that has one.
    pub(crate) fn victim(&mut self) -> Option<Entry> {
        let kinds: Vec<_> = self.kinds().map(|(kind, _)| kind).collect();
        let first = |kind| self.queue_mut(kind).find(Search::Evictable, 0).next().cloned();
        kinds.into_iter().filter_map(first).min_by_key(|e| (e.task.header.priority, e.since))
    }

    /// Every task, by priority and then arrival.
    pub(crate) fn sorted(&self) -> Vec<&Entry> {
        let mut all = Vec::with_capacity(self.len);
        for (_, queue) in self.kinds() {
            // A task from the line may be behind one that came later, and must stay so.
            let mut last = (0, Moment(0));
            all.extend(queue.entries().map(|entry| {
                let priority = entry.task.header.priority;
                last = (
                    priority,
                    if priority == last.0 { last.1.max(entry.since) } else { entry.since },
                );
                ((Reverse(priority), last.1), entry)
            }));
        }
        all.sort_by_key(|(rank, _)| *rank);
        all.into_iter().map(|(_, entry)| entry).collect()
    }

    /// Takes every task out, in that order.
    pub(crate) fn take_all(&mut self) -> Vec<Entry> {
        let all = self.sorted().into_iter().cloned().collect();
        *self = Parked::default();
        all
    }
}
