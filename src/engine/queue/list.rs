//! Tasks in order of arrival, with removal from the middle in constant time.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::VecDeque;
use std::{iter, mem};

use crate::sys::clock::Moment;
use crate::task::{Flag, Header, Place, TaskRef};

/// A list in use never shrinks below this many items, so that small bursts do not reallocate.
const SMALLEST_CAPACITY: usize = 2048;

/// The capacity that `List::shrink` leaves.
const RESTING_CAPACITY: usize = 8;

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

    /// `DiscardOldest` drops the task for which this is lowest.
    pub(super) fn discard_order(&self) -> (i32, u64) {
        (self.task.header.priority, self.arrival)
    }
}

/// A task's priority and arrival number. The task with the lowest `Order` goes first.
pub(crate) type Order = (Reverse<i32>, u64);

enum Item {
    Task(Entry),
    /// Counting this one, there are at least this many holes in a row towards the back and towards
    /// the front. The ends of a run of holes know its whole length, so a walk passes it in a step.
    Hole {
        to_back: usize,
        to_front: usize,
    },
}

impl Item {
    fn entry(&self) -> Option<&Entry> {
        match self {
            Item::Task(entry) => Some(entry),
            Item::Hole { .. } => None,
        }
    }

    fn into_entry(self) -> Entry {
        let Item::Task(entry) = self else { unreachable!("a listed task is at its position") };
        entry
    }
}

/// The positions from `start` up to `end`, at which a search has found no match.
#[derive(Clone, Copy, Default)]
struct Searched {
    start: u64,
    end: u64,
}

/// A task's `Place` records its position in the list. A removed task leaves a hole, so that the
/// other tasks keep their positions. Holes are closed up when they outnumber the tasks, and the
/// front item is never a hole.
pub(crate) struct List {
    items: VecDeque<Item>,
    /// The position of the front item.
    front: u64,
    len: usize,
    place: fn(u64) -> Place,
    searched: [Cell<Searched>; Search::COUNT],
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
    const ALL: [Search; 4] =
        [Search::Discardable, Search::Sheddable, Search::Call, Search::Unaccepted];
    const COUNT: usize = Search::ALL.len();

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
        let searched = Default::default();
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
        self.items.push_back(Item::Task(entry));
        self.len += 1;
    }

    pub(super) fn push_front(&mut self, entry: Entry) {
        self.front -= 1;
        entry.task.header.set_place((self.place)(self.front));
        self.items.push_front(Item::Task(entry));
        self.len += 1;
        // A search may have covered this position while another task had it.
        for searched in &mut self.searched {
            let searched = searched.get_mut();
            searched.start = searched.start.max(self.front + 1);
        }
    }

    /// Takes the task at `position`, and gives `entry` that task's turn.
    pub(super) fn replace(&mut self, position: u64, mut entry: Entry) -> Entry {
        entry.arrival = self.get(position).arrival;
        entry.task.header.set_place((self.place)(position));
        for search in Search::ALL {
            let searched = self.searched[search as usize].get_mut();
            if position < searched.end && search.matches(&entry.task.header) {
                searched.end = position;
            }
        }
        let index = self.index(position);
        mem::replace(&mut self.items[index], Item::Task(entry)).into_entry()
    }

    fn index(&self, position: u64) -> usize {
        (position - self.front) as usize
    }

    fn next_position(&self) -> u64 {
        self.front + self.items.len() as u64
    }

    pub(crate) fn first(&self) -> Option<&Entry> {
        self.items.front()?.entry()
    }

    pub(super) fn last(&self) -> Option<&Entry> {
        let end = self.items.len();
        self.items.get(end.checked_sub(1 + self.holes_before(end))?)?.entry()
    }

    /// The caller gives the task its new place, as after `remove`.
    pub(crate) fn pop(&mut self) -> Option<Entry> {
        let entry = self.items.pop_front()?.into_entry();
        self.front += 1;
        self.len -= 1;
        self.trim();
        Some(entry)
    }

    pub(crate) fn get(&self, position: u64) -> &Entry {
        self.items[self.index(position)].entry().expect("a listed task is at its position")
    }

    /// Whether the task at `position` is one of the first `count`.
    pub(crate) fn is_within(&self, count: usize, position: u64) -> bool {
        let index = self.index(position);
        if index < count {
            return true;
        }
        let holes = self.items.len() - self.len;
        index < count + holes && self.indexed().take(count).any(|(other, _)| other == index)
    }

    pub(crate) fn remove(&mut self, position: u64) -> Entry {
        let entry = self.make_hole(self.index(position));
        self.len -= 1;
        if self.items.len() > 2 * self.len {
            self.items.retain(|item| item.entry().is_some());
            self.searched = Default::default();
            for (task, position) in self.tasks().zip(self.front..) {
                task.header.set_place((self.place)(position));
            }
        }
        self.trim();
        entry
    }

    /// Takes a task out, and joins the runs of holes on either side of it.
    fn make_hole(&mut self, index: usize) -> Entry {
        let first = index - self.holes_before(index);
        let last = index + self.holes_from(index + 1);
        let hole = |at| Item::Hole { to_back: last - at + 1, to_front: at - first + 1 };
        let entry = mem::replace(&mut self.items[index], hole(index)).into_entry();
        self.items[first] = hole(first);
        self.items[last] = hole(last);
        entry
    }

    fn holes_from(&self, index: usize) -> usize {
        match self.items.get(index) {
            Some(Item::Hole { to_back, .. }) => *to_back,
            _ => 0,
        }
    }

    fn holes_before(&self, index: usize) -> usize {
        match index.checked_sub(1).and_then(|before| self.items.get(before)) {
            Some(Item::Hole { to_front, .. }) => *to_front,
            _ => 0,
        }
    }

    /// Removes the holes at the front, and frees the memory that a burst has left unused.
    fn trim(&mut self) {
        while let Some(Item::Hole { .. }) = self.items.front() {
            self.items.pop_front();
            self.front += 1;
        }
        if self.items.capacity() > SMALLEST_CAPACITY.max(4 * self.items.len()) {
            self.items.shrink_to(SMALLEST_CAPACITY.max(2 * self.items.len()));
        }
    }

    /// For an empty list that may not be used again soon.
    pub(super) fn shrink(&mut self) {
        self.items.shrink_to(RESTING_CAPACITY);
    }

    pub(crate) fn tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.entries().map(|entry| &entry.task)
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.indexed().map(|(_, entry)| entry)
    }

    /// Each task, with its index in `items`.
    fn indexed(&self) -> impl Iterator<Item = (usize, &Entry)> {
        let mut next = 0;
        iter::from_fn(move || {
            let index = next + self.holes_from(next);
            next = index + 1;
            Some((index, self.items.get(index)?.entry()?))
        })
    }

    /// The oldest task that matches, ignoring the first `skip` tasks of the list. Repeated calls do
    /// not rescan the tasks before the match.
    pub(crate) fn find(&self, search: Search, skip: usize) -> Option<&Entry> {
        let (first, _) = self.indexed().nth(skip)?;
        let start = self.front + first as u64;
        let known = self.searched[search as usize].get();
        let mut position = start;
        let found = loop {
            if (known.start..known.end).contains(&position) {
                position = known.end;
            }
            match self.items.get(self.index(position)) {
                None => break None,
                Some(Item::Hole { to_back, .. }) => position += *to_back as u64,
                Some(Item::Task(entry)) if search.matches(&entry.task.header) => break Some(entry),
                Some(Item::Task(_)) => position += 1,
            }
        };
        // If the match comes before the positions that were searched earlier, keep the record of
        // those.
        if position >= known.start {
            self.searched[search as usize].set(Searched { start, end: position });
        }
        found
    }
}
