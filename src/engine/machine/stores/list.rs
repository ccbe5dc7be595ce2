//! Tasks in order of arrival, with removal from the middle in constant time.

use std::cmp::Reverse;
use std::collections::VecDeque;

use crate::sys::clock::Moment;
use crate::task::{Flag, Header, Place, TaskRef};

/// A list never shrinks below this many slots, so that small bursts do not reallocate.
pub(crate) const KEEP_SLOTS: usize = 2048;

/// A task that has not started.
#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) task: TaskRef,
    /// When the task began to wait, or zero in a pool that does not need to know.
    pub(crate) since: Moment,
    /// The task's number in the order of arrival at the backlog or lane that holds it.
    pub(crate) arrival: u64,
}

impl Entry {
    #[inline]
    pub(crate) fn new(task: TaskRef, since: Moment) -> Entry {
        Entry { task, since, arrival: 0 }
    }

    #[inline]
    pub(super) fn order(&self) -> Order {
        (Reverse(self.task.header.priority), self.arrival)
    }
}

/// A task's priority and arrival number. The task with the lowest `Order` goes first.
pub(super) type Order = (Reverse<i32>, u64);

/// A task's `Place` records its position in the list. A removed task leaves a hole, so that the
/// other tasks keep their positions. Holes are closed up when they outnumber the tasks, and the
/// front slot is never a hole.
pub(crate) struct List {
    slots: VecDeque<Option<Entry>>,
    /// The position of the front slot.
    front: u64,
    len: usize,
    place: fn(u64) -> Place,
    /// For each `Search`, a position before which no task matches.
    searched: [u64; Search::COUNT],
}

/// What `List::find` looks for. A task that does not match now never will, so a search can resume
/// where the last one stopped.
#[derive(Clone, Copy)]
pub(crate) enum Search {
    /// A task that `DiscardOldest` may drop.
    Evictable,
    /// A task that `target_delay` may shed.
    Sheddable,
    /// A task whose wait shows whether the pool is overloaded (see `Header::is_call`).
    Call,
    /// A task in a lane's overflow.
    Unaccepted,
}

impl Search {
    const COUNT: usize = 4;

    fn matches(self, task: &Header) -> bool {
        match self {
            Search::Evictable => task.is_call() && task.lane().is_none(),
            Search::Sheddable => task.is_sheddable(),
            Search::Call => task.is_call(),
            Search::Unaccepted => !task.has(Flag::Accepted),
        }
    }
}

impl List {
    pub(crate) fn new(place: fn(u64) -> Place) -> List {
        List { slots: VecDeque::new(), front: 0, len: 0, place, searched: [0; Search::COUNT] }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, entry: Entry) {
        entry.task.header.set_place((self.place)(self.next_position()));
        self.slots.push_back(Some(entry));
        self.len += 1;
    }

    #[inline]
    pub(crate) fn next_position(&self) -> u64 {
        self.front + self.slots.len() as u64
    }

    /// Moves in tasks that have been given their places.
    #[inline]
    pub(crate) fn append(&mut self, entries: &mut VecDeque<Option<Entry>>) {
        self.len += entries.len();
        if self.slots.is_empty() {
            std::mem::swap(&mut self.slots, entries);
        } else {
            self.slots.append(entries);
        }
    }

    #[inline]
    pub(crate) fn peek(&self) -> Option<&Entry> {
        self.slots.front()?.as_ref()
    }

    /// The caller gives the task its new place, as after `remove`.
    #[inline(always)]
    pub(crate) fn pop(&mut self) -> Option<Entry> {
        let entry = self.slots.pop_front()?.expect("the front is never a hole");
        self.front += 1;
        self.len -= 1;
        if self.slots.len() > self.len || self.slots.capacity() > KEEP_SLOTS {
            self.trim();
        }
        Some(entry)
    }

    pub(crate) fn get(&self, position: u64) -> &Entry {
        let slot = &self.slots[(position - self.front) as usize];
        slot.as_ref().expect("a listed task is at its position")
    }

    /// Whether the task at `position` is one of the first `count`.
    pub(crate) fn is_within(&self, count: usize, position: u64) -> bool {
        let (index, holes) = ((position - self.front) as usize, self.slots.len() - self.len);
        index < count
            || (index < count + holes && self.slots.range(..index).flatten().count() < count)
    }

    pub(crate) fn remove(&mut self, position: u64) -> Entry {
        let slot = &mut self.slots[(position - self.front) as usize];
        let entry = slot.take().expect("a listed task is at its position");
        self.len -= 1;
        if self.slots.len() > 2 * self.len {
            self.slots.retain(Option::is_some);
            self.searched = [0; Search::COUNT];
            for (task, position) in self.iter().zip(self.front..) {
                task.header.set_place((self.place)(position));
            }
        }
        self.trim();
        entry
    }

    /// Removes the holes at the front, and frees the memory that a burst has left unused.
    #[inline(never)]
    fn trim(&mut self) {
        while let Some(None) = self.slots.front() {
            self.slots.pop_front();
            self.front += 1;
        }
        if self.slots.capacity() > KEEP_SLOTS.max(4 * self.slots.len()) {
            self.slots.shrink_to(KEEP_SLOTS.max(2 * self.slots.len()));
        }
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &TaskRef> {
        self.entries().map(|entry| &entry.task)
    }

    pub(crate) fn entries(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.slots.iter().flatten()
    }

    /// The oldest task that matches, ignoring the first `skip` tasks of the list. Repeated calls do
    /// not rescan the tasks before the first match.
    pub(crate) fn find(&mut self, search: Search, skip: usize) -> Option<&Entry> {
        let is_match = |slot: &Option<Entry>| {
            slot.as_ref().is_some_and(|entry| search.matches(&entry.task.header))
        };
        let known = self.searched[search as usize].saturating_sub(self.front) as usize;
        let first = known + self.slots.range(known..).take_while(|slot| !is_match(slot)).count();
        self.searched[search as usize] = self.front + first as u64;
        let mut filled = self.slots.iter().enumerate().filter(|(_, slot)| slot.is_some());
        let (after_skip, _) = filled.nth(skip)?;
        self.slots.range(first.max(after_skip)..).find(|slot| is_match(slot))?.as_ref()
    }
}
