//! Tasks in order of arrival, with removal from the middle in constant time.

use std::cmp::Reverse;
use std::collections::VecDeque;

use crate::sys::clock::Moment;
use crate::task::{Flag, Header, Place, TaskRef};

/// A list never shrinks below this many items, so that small bursts do not reallocate.
const SMALLEST_CAPACITY: usize = 2048;

/// Where a list's positions begin, which leaves room to add tasks at the front.
const FIRST_POSITION: u64 = 1 << 32;

/// A task that has not started.
#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) task: TaskRef,
    /// When the task began to wait.
    pub(crate) since: Moment,
    /// The task's number in the order of arrival at the backlog or lane that has it.
    pub(crate) arrival: u64,
}

impl Entry {
    pub(crate) fn new(task: TaskRef, since: Moment) -> Entry {
        Entry { task, since, arrival: 0 }
    }

    pub(super) fn order(&self) -> Order {
        (Reverse(self.task.header.priority), self.arrival)
    }
}

/// A task's priority and arrival number. The task with the lowest `Order` goes first.
pub(crate) type Order = (Reverse<i32>, u64);

/// A task's `Place` records its position in the list. A removed task leaves a hole, so that the
/// other tasks keep their positions. Holes are closed up when they outnumber the tasks, and the
/// front item is never a hole.
pub(crate) struct List {
    items: VecDeque<Option<Entry>>,
    /// The position of the front item.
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
    Discardable,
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
            Search::Discardable => task.is_call() && task.lane().is_none(),
            Search::Sheddable => task.is_sheddable(),
            Search::Call => task.is_call(),
            Search::Unaccepted => !task.has(Flag::Accepted),
        }
    }
}

impl List {
    pub(crate) fn new(place: fn(u64) -> Place) -> List {
        let searched = [0; Search::COUNT];
        List { items: VecDeque::new(), front: FIRST_POSITION, len: 0, place, searched }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn push(&mut self, entry: Entry) {
        entry.task.header.set_place((self.place)(self.next_position()));
        self.items.push_back(Some(entry));
        self.len += 1;
    }

    pub(super) fn push_front(&mut self, entry: Entry) {
        self.front -= 1;
        entry.task.header.set_place((self.place)(self.front));
        self.items.push_front(Some(entry));
        self.len += 1;
        self.searched = [0; Search::COUNT];
    }

    /// Takes the task at `position`, and gives `entry` that task's turn.
    pub(super) fn replace(&mut self, position: u64, mut entry: Entry) -> Entry {
        let item = self.items[(position - self.front) as usize].as_mut();
        let old = item.expect("a listed task is at its position");
        entry.arrival = old.arrival;
        entry.task.header.set_place((self.place)(position));
        std::mem::replace(old, entry)
    }

    fn next_position(&self) -> u64 {
        self.front + self.items.len() as u64
    }

    pub(crate) fn first(&self) -> Option<&Entry> {
        self.items.front()?.as_ref()
    }

    /// The caller gives the task its new place, as after `remove`.
    pub(crate) fn pop(&mut self) -> Option<Entry> {
        let entry = self.items.pop_front()?.expect("the front is never a hole");
        self.front += 1;
        self.len -= 1;
        self.trim();
        Some(entry)
    }

    pub(crate) fn get(&self, position: u64) -> &Entry {
        let item = &self.items[(position - self.front) as usize];
        item.as_ref().expect("a listed task is at its position")
    }

    /// Whether the task at `position` is one of the first `count`.
    pub(crate) fn is_within(&self, count: usize, position: u64) -> bool {
        let index = (position - self.front) as usize;
        if index < count {
            return true;
        }
        let holes = self.items.len() - self.len;
        index < count + holes && self.items.range(..index).flatten().count() < count
    }

    pub(crate) fn remove(&mut self, position: u64) -> Entry {
        let item = &mut self.items[(position - self.front) as usize];
        let entry = item.take().expect("a listed task is at its position");
        self.len -= 1;
        if self.items.len() > 2 * self.len {
            self.items.retain(Option::is_some);
            self.searched = [0; Search::COUNT];
            for (task, position) in self.tasks().zip(self.front..) {
                task.header.set_place((self.place)(position));
            }
        }
        self.trim();
        entry
    }

    /// Removes the holes at the front, and frees the memory that a burst has left unused.
    fn trim(&mut self) {
        while let Some(None) = self.items.front() {
            self.items.pop_front();
            self.front += 1;
        }
        if self.items.capacity() > SMALLEST_CAPACITY.max(4 * self.items.len()) {
            self.items.shrink_to(SMALLEST_CAPACITY.max(2 * self.items.len()));
        }
    }

    pub(crate) fn tasks(&self) -> impl DoubleEndedIterator<Item = &TaskRef> {
        self.entries().map(|entry| &entry.task)
    }

    pub(crate) fn entries(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.items.iter().flatten()
    }

    /// The oldest task that matches, ignoring the first `skip` tasks of the list. Repeated calls do
    /// not rescan the tasks before the first match.
    pub(crate) fn find(&mut self, search: Search, skip: usize) -> Option<&Entry> {
        let is_match = |item: &Option<Entry>| {
            item.as_ref().is_some_and(|entry| search.matches(&entry.task.header))
        };
        let known = self.searched[search as usize].saturating_sub(self.front) as usize;
        let first = known + self.items.range(known..).take_while(|item| !is_match(item)).count();
        self.searched[search as usize] = self.front + first as u64;
        let mut filled = self.items.iter().enumerate().filter(|(_, item)| item.is_some());
        let (after_skip, _) = filled.nth(skip)?;
        self.items.range(first.max(after_skip)..).find(|item| is_match(item))?.as_ref()
    }
}
