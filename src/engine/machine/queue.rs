//! The work queue: by priority, then arrival, with removal from the middle in constant time.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use crate::task::{Place, TaskRef};

/// A level gives memory back down to this many slots, so that small bursts do not reallocate.
const KEEP_SLOTS: usize = 4096;

/// The tasks of one priority. A removed task leaves a hole, so that the others keep their
/// positions. Holes are closed up when they outnumber tasks, and the front is never one.
#[derive(Default)]
struct Level {
    slots: VecDeque<Option<TaskRef>>,
    /// The position of the front slot.
    front: u64,
    len: usize,
}

impl Level {
    #[inline]
    fn push(&mut self, task: TaskRef) {
        task.header.set_place(Place::Queued(self.next_position()));
        self.slots.push_back(Some(task));
        self.len += 1;
    }

    #[inline]
    fn pop(&mut self) -> Option<TaskRef> {
        let task = self.slots.pop_front()?.expect("the front is never a hole");
        self.front += 1;
        self.len -= 1;
        self.trim();
        Some(task)
    }

    fn remove(&mut self, position: u64) -> TaskRef {
        let slot = &mut self.slots[(position - self.front) as usize];
        let task = slot.take().expect("a queued task is at its position");
        self.len -= 1;
        if self.slots.len() > 2 * self.len {
            self.slots.retain(Option::is_some);
            for (task, position) in self.iter().zip(self.front..) {
                task.header.set_place(Place::Queued(position));
            }
        }
        self.trim();
        task
    }

    #[inline]
    fn trim(&mut self) {
        while let Some(None) = self.slots.front() {
            self.slots.pop_front();
            self.front += 1;
        }
        if self.slots.capacity() > KEEP_SLOTS.max(4 * self.slots.len()) {
            self.slots.shrink_to(KEEP_SLOTS.max(2 * self.slots.len()));
        }
    }

    #[inline]
    fn next_position(&self) -> u64 {
        self.front + self.slots.len() as u64
    }

    fn iter(&self) -> impl Iterator<Item = &TaskRef> {
        self.slots.iter().flatten()
    }
}

#[derive(Default)]
pub(super) struct Queue {
    len: usize,
    /// Priority 0, where nearly every task goes.
    normal: Level,
    /// The other priorities that have tasks, highest first.
    ranked: BTreeMap<Reverse<i32>, Level>,
}

impl Queue {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(super) fn push(&mut self, task: TaskRef) {
        self.len += 1;
        match task.header.priority {
            0 => self.normal.push(task),
            priority => self.ranked.entry(Reverse(priority)).or_default().push(task),
        }
    }

    /// The position that the next task of priority 0 will have. No pop changes it.
    #[inline]
    pub(super) fn next_position(&self) -> u64 {
        self.normal.next_position()
    }

    /// Moves in tasks of priority 0 that have been given their positions.
    #[inline]
    pub(super) fn append(&mut self, tasks: &mut VecDeque<Option<TaskRef>>) {
        self.len += tasks.len();
        self.normal.len += tasks.len();
        if self.normal.slots.is_empty() {
            std::mem::swap(&mut self.normal.slots, tasks);
        } else {
            self.normal.slots.append(tasks);
            tasks.shrink_to(KEEP_SLOTS);
        }
    }

    /// The next task, if there are only tasks of priority 0.
    #[inline]
    pub(super) fn peek_normal(&self) -> Option<&TaskRef> {
        if self.ranked.is_empty() { self.normal.slots.front()?.as_ref() } else { None }
    }

    /// The caller gives the task its new place, as after `remove`.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<TaskRef> {
        match self.ranked.first_key_value() {
            Some((&Reverse(rank), level)) if rank.is_positive() || self.normal.len == 0 => {
                Some(self.remove(rank, level.front))
            }
            _ => self.normal.pop().inspect(|_| self.len -= 1),
        }
    }

    pub(super) fn remove(&mut self, priority: i32, position: u64) -> TaskRef {
        self.len -= 1;
        if priority == 0 {
            return self.normal.remove(position);
        }
        let level = self.ranked.get_mut(&Reverse(priority)).expect("the task's level");
        let task = level.remove(position);
        if level.len == 0 {
            self.ranked.remove(&Reverse(priority));
        }
        task
    }

    /// In run order.
    pub(super) fn iter(&self) -> impl Iterator<Item = &TaskRef> {
        self.levels().flat_map(Level::iter)
    }

    /// The oldest task of the lowest priority, leaving out scheduled tasks and the first
    /// `spoken_for` in run order.
    pub(super) fn victim(&self, spoken_for: usize) -> Option<&TaskRef> {
        let mut ahead = self.len;
        self.levels().rev().find_map(|level| {
            ahead -= level.len;
            level
                .iter()
                .skip(spoken_for.saturating_sub(ahead))
                .find(|task| !task.header.is_scheduled())
        })
    }

    fn levels(&self) -> impl DoubleEndedIterator<Item = &Level> {
        let higher = self.ranked.range(..Reverse(0)).map(|(_, level)| level);
        let lower = self.ranked.range(Reverse(0)..).map(|(_, level)| level);
        higher.chain([&self.normal]).chain(lower)
    }
}
