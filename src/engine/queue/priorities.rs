//! Tasks by priority, then arrival. Each class of a `Backlog` keeps its tasks in a `ByPriority`.
//!
//! There is one exception to that order, for fairness between lane keys, modelled on Linux's
//! fq_codel. A task that *gives way*, such as one whose key has other tasks in the pool, waits in a
//! second list for its priority. Other newcomers overtake that list, and each of them moves the
//! list's first task forward to stand right behind the newcomer. So a quiet key does not wait for a
//! busy key's tasks, and under any traffic the busy keys get at least every second start.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::list::{Entry, List, Search};
use crate::task::{Flag, Header, Place, TaskRef};

/// Identifies a list. Each priority has two ranks, and higher ranks go first.
pub(crate) type Rank = i64;

/// The rank of the list that newcomers of this priority join.
fn front_rank(priority: i32) -> Rank {
    2 * Rank::from(priority)
}

/// The rank of the list that a waiting task is in.
pub(crate) fn rank(task: &Header) -> Rank {
    front_rank(task.priority) - Rank::from(task.has(Flag::Overtakable))
}

pub(crate) struct ByPriority {
    len: usize,
    /// Rank 0, where nearly every task goes.
    normal: List,
    /// The other ranks that have tasks, highest first.
    ranked: BTreeMap<Reverse<Rank>, Box<List>>,
    /// The last list of `ranked` to become empty, kept so that its allocation can be reused.
    spare: Option<Box<List>>,
    place: fn(u64) -> Place,
}

impl ByPriority {
    pub(crate) fn new(place: fn(u64) -> Place) -> ByPriority {
        ByPriority { len: 0, normal: List::new(place), ranked: BTreeMap::new(), spare: None, place }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether any task has a rank other than 0.
    pub(super) fn has_ranked(&self) -> bool {
        !self.ranked.is_empty()
    }

    pub(crate) fn push(&mut self, entry: Entry) {
        let header = &entry.task.header;
        let front = front_rank(header.priority);
        // With at most one task ahead, overtaking gains too little to pay for a second list.
        let is_behind = header.has(Flag::GivesWay) && (self.len > 1 || !self.ranked.is_empty());
        header.set(Flag::Overtakable, is_behind);
        self.len += 1;
        self.list(front - Rank::from(is_behind)).push(entry);
        if !is_behind && !self.ranked.is_empty() {
            self.bring_forward(front);
        }
    }

    pub(crate) fn push_front(&mut self, entry: Entry) {
        entry.task.header.set(Flag::Overtakable, false);
        self.len += 1;
        self.list(rank(&entry.task.header)).push_front(entry);
    }

    /// Takes the task at this position, and puts `entry` there, which has the same priority.
    pub(crate) fn replace(&mut self, rank: Rank, position: u64, entry: Entry) -> Entry {
        let header = &entry.task.header;
        header.set(Flag::Overtakable, rank != front_rank(header.priority));
        self.list(rank).replace(position, entry)
    }

    /// Adds a task from another queue at the back of its priority, where nothing overtakes it.
    pub(crate) fn restore(&mut self, entry: Entry) {
        entry.task.header.set(Flag::Overtakable, false);
        self.len += 1;
        self.list(rank(&entry.task.header)).push(entry);
    }

    fn bring_forward(&mut self, front: Rank) {
        let Some(entry) = self.take_from(front - 1, List::pop).flatten() else { return };
        entry.task.header.set(Flag::Overtakable, false);
        self.list(front).push(entry);
    }

    fn list(&mut self, rank: Rank) -> &mut List {
        if rank == 0 {
            return &mut self.normal;
        }
        let new_list = || self.spare.take().unwrap_or_else(|| Box::new(List::new(self.place)));
        self.ranked.entry(Reverse(rank)).or_insert_with(new_list)
    }

    /// Applies `take` to the list of a rank other than 0. Returns `None` if that rank has no tasks.
    fn take_from<R>(&mut self, rank: Rank, take: impl FnOnce(&mut List) -> R) -> Option<R> {
        let list = self.ranked.get_mut(&Reverse(rank))?;
        let taken = take(list);
        if list.is_empty() {
            self.spare = self.ranked.remove(&Reverse(rank));
        }
        Some(taken)
    }

    /// Whether a newcomer of this priority would overtake a task.
    pub(crate) fn has_overtakable(&self, priority: i32) -> bool {
        !self.ranked.is_empty() && self.ranked.contains_key(&Reverse(front_rank(priority) - 1))
    }

    pub(crate) fn first(&self) -> Option<&Entry> {
        match self.ranked.first_key_value() {
            Some((&Reverse(rank), list)) if rank > 0 || self.normal.is_empty() => list.first(),
            _ => self.normal.first(),
        }
    }

    /// The caller gives the task its new place, as after `remove`.
    pub(crate) fn pop(&mut self) -> Option<Entry> {
        self.len = self.len.checked_sub(1)?;
        match self.ranked.first_entry() {
            Some(mut list) if list.key().0 > 0 || self.normal.is_empty() => {
                let entry = list.get_mut().pop();
                if list.get().is_empty() {
                    self.spare = Some(list.remove());
                }
                entry
            }
            _ => self.normal.pop(),
        }
    }

    pub(crate) fn remove(&mut self, rank: Rank, position: u64) -> Entry {
        self.len -= 1;
        match rank {
            0 => self.normal.remove(position),
            rank => {
                self.take_from(rank, |list| list.remove(position)).expect("its rank has a list")
            }
        }
    }

    /// Frees the room that a burst has left, once there are no tasks.
    pub(super) fn shrink(&mut self) {
        self.normal.shrink();
        if let Some(spare) = &mut self.spare {
            spare.shrink();
        }
    }

    /// The last task of the list that goes first.
    pub(crate) fn newest(&self) -> Option<&TaskRef> {
        self.lists().find_map(|(_, list)| Some(&list.last()?.task))
    }

    pub(crate) fn get(&self, rank: Rank, position: u64) -> &Entry {
        match rank {
            0 => self.normal.get(position),
            rank => self.ranked[&Reverse(rank)].get(position),
        }
    }

    /// Whether a task is one of the first `count` to run.
    pub(crate) fn is_within(&self, mut count: usize, task: &Header, position: u64) -> bool {
        for (other, list) in self.lists() {
            if count == 0 || other == rank(task) {
                return count > 0 && list.is_within(count, position);
            }
            count = count.saturating_sub(list.len());
        }
        unreachable!("the task's rank has a list")
    }

    /// Each rank and its list, from the highest.
    fn lists(&self) -> impl DoubleEndedIterator<Item = (Rank, &List)> {
        let ranked = |range| self.ranked.range(range).map(|(rank, list)| (rank.0, &**list));
        let zero = Excluded(Reverse(0));
        ranked((Unbounded, zero)).chain([(0, &self.normal)]).chain(ranked((zero, Unbounded)))
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.lists().flat_map(|(_, list)| list.entries())
    }

    /// The oldest task of one rank that matches.
    pub(crate) fn find_at(&self, rank: Rank, search: Search) -> Option<&Entry> {
        match rank {
            0 => self.normal.find(search, 0),
            _ => self.ranked.get(&Reverse(rank))?.find(search, 0),
        }
    }

    /// The oldest matching task of each rank, from the lowest rank up. Ignores the `spoken_for`
    /// tasks that would run first.
    pub(crate) fn find(&self, search: Search, spoken_for: usize) -> impl Iterator<Item = &Entry> {
        let mut ahead = self.len;
        self.lists().rev().filter_map(move |(_, list)| {
            ahead -= list.len();
            list.find(search, spoken_for.saturating_sub(ahead))
        })
    }
}
