//! Tasks by priority, then arrival. The work queue is one of these, and so is the line for room.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};

use super::list::{Entry, List, Search};
use crate::task::{Place, TaskRef};

pub(crate) struct Queue {
    len: usize,
    /// Priority 0, where nearly every task goes.
    normal: List,
    /// The other priorities that have tasks, highest first.
    ranked: BTreeMap<Reverse<i32>, List>,
    /// The list that `ranked` last emptied, kept for its memory.
    spare: Option<List>,
    place: fn(u64) -> Place,
}

impl Queue {
    pub(crate) fn new(place: fn(u64) -> Place) -> Queue {
        Queue { len: 0, normal: List::new(place), ranked: BTreeMap::new(), spare: None, place }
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
    pub(crate) fn push(&mut self, entry: Entry) {
        self.len += 1;
        let new_list = || self.spare.take().unwrap_or_else(|| List::new(self.place));
        match entry.task.header.priority {
            0 => self.normal.push(entry),
            priority => self.ranked.entry(Reverse(priority)).or_insert_with(new_list).push(entry),
        }
    }

    /// The position that the next task of priority 0 will have. No `pop` changes it.
    #[inline]
    pub(crate) fn next_position(&self) -> u64 {
        self.normal.next_position()
    }

    /// Moves in tasks of priority 0 that have been given their places.
    #[inline]
    pub(crate) fn append(&mut self, entries: &mut VecDeque<Option<Entry>>) {
        self.len += entries.len();
        self.normal.append(entries);
    }

    #[inline]
    pub(crate) fn peek(&self) -> Option<&Entry> {
        match self.ranked.first_key_value() {
            Some((&Reverse(rank), list)) if rank > 0 || self.normal.is_empty() => list.peek(),
            _ => self.normal.peek(),
        }
    }

    /// The caller gives the task its new place, as after `remove`.
    #[inline]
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

    pub(crate) fn remove(&mut self, priority: i32, position: u64) -> Entry {
        self.len -= 1;
        if priority == 0 {
            return self.normal.remove(position);
        }
        let list = self.ranked.get_mut(&Reverse(priority)).expect("the task's priority has a list");
        let entry = list.remove(position);
        if list.is_empty() {
            self.spare = self.ranked.remove(&Reverse(priority));
        }
        entry
    }

    pub(crate) fn get(&self, priority: i32, position: u64) -> &Entry {
        if priority == 0 { &self.normal } else { &self.ranked[&Reverse(priority)] }.get(position)
    }

    /// Whether a task is one of the first `count` to run.
    pub(crate) fn is_within(&self, mut count: usize, priority: i32, position: u64) -> bool {
        for (rank, list) in self.lists() {
            if count == 0 || rank == priority {
                return count > 0 && list.is_within(count, position);
            }
            count = count.saturating_sub(list.len());
        }
        unreachable!("the task's priority has a list")
    }

    /// Each priority and its list, from the highest.
    fn lists(&self) -> impl Iterator<Item = (i32, &List)> {
        let ranked = |range| self.ranked.range(range).map(|(rank, list)| (rank.0, list));
        let zero = Excluded(Reverse(0));
        ranked((Unbounded, zero)).chain([(0, &self.normal)]).chain(ranked((zero, Unbounded)))
    }

    /// In run order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &TaskRef> {
        self.entries().map(|entry| &entry.task)
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.lists().flat_map(|(_, list)| list.entries())
    }

    /// The oldest task of one priority that matches.
    pub(crate) fn find_at(&mut self, priority: i32, search: Search) -> Option<&Entry> {
        let ranked = self.ranked.get_mut(&Reverse(priority));
        if priority == 0 { Some(&mut self.normal) } else { ranked }?.find(search, 0)
    }

    /// For each priority from the lowest up, its oldest task that matches, leaving out the first
    /// `spoken_for` in run order.
    pub(crate) fn find(
        &mut self,
        search: Search,
        spoken_for: usize,
    ) -> impl Iterator<Item = &Entry> {
        let (mut ahead, mut normal) = (self.len, Some(&mut self.normal));
        let mut ranked = self.ranked.iter_mut().rev().peekable();
        let lists = std::iter::from_fn(move || match ranked.next_if(|(rank, _)| rank.0 < 0) {
            Some((_, lower)) => Some(lower),
            None => normal.take().or_else(|| Some(ranked.next()?.1)),
        });
        lists.filter_map(move |list| {
            ahead -= list.len();
            list.find(search, spoken_for.saturating_sub(ahead))
        })
    }
}
