//! The tasks that the timer must act on, by time.
//!
//! Almost no timeout fires, so adding and removing must be cheap. A removed task leaves a hole in
//! `items` and a stale key in the heap. Both are swept out once the holes outnumber the tasks.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::sys::clock::Moment;
use crate::task::{Header, TaskRef, Timing};

/// Holes that are always tolerated, so that a small set is seldom swept.
const SLACK: usize = 256;

#[derive(Default)]
pub(super) struct Deadlines {
    /// In order of insertion. Each task's `Timing` stores the task's index here.
    items: Vec<Option<(Moment, TaskRef)>>,
    /// Times and indexes into `items`. Equal times fire in order of insertion.
    heap: BinaryHeap<Reverse<(Moment, usize)>>,
    len: usize,
}

impl Deadlines {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn insert(&mut self, at: Moment, task: TaskRef) {
        timing(&task.header).set_entry(Some(self.items.len()));
        self.heap.push(Reverse((at, self.items.len())));
        self.items.push(Some((at, task)));
        self.len += 1;
    }

    pub(super) fn remove(&mut self, task: &Header) -> Option<TaskRef> {
        let timing = task.timing()?;
        let (_, task) = self.items[timing.entry()?].take().expect("a task is at its index");
        timing.set_entry(None);
        self.len -= 1;
        if self.items.len() > 2 * self.len + SLACK {
            self.sweep();
        }
        Some(task)
    }

    fn sweep(&mut self) {
        self.items.retain(Option::is_some);
        let mut keys = std::mem::take(&mut self.heap).into_vec();
        keys.clear();
        for (index, (at, task)) in self.items.iter().flatten().enumerate() {
            timing(&task.header).set_entry(Some(index));
            keys.push(Reverse((*at, index)));
        }
        let wanted = 2 * (self.len + SLACK);
        if self.items.capacity() > 2 * wanted {
            self.items.shrink_to(wanted);
            keys.shrink_to(wanted);
        }
        self.heap = BinaryHeap::from(keys);
    }

    pub(super) fn first(&mut self) -> Option<&(Moment, TaskRef)> {
        loop {
            let &Reverse((_, index)) = self.heap.peek()?;
            if self.items[index].is_some() {
                return self.items[index].as_ref();
            }
            self.heap.pop();
        }
    }

    /// The tasks that pass `test`, sorted by time.
    pub(super) fn sorted(&self, test: impl Fn(&Header) -> bool) -> Vec<TaskRef> {
        let passing = self.items.iter().flatten().filter(|(_, task)| test(&task.header));
        let mut entries: Vec<_> = passing.collect();
        entries.sort_by_key(|(at, _)| *at);
        entries.into_iter().map(|(_, task)| task.clone()).collect()
    }
}

pub(crate) fn timing(task: &Header) -> &Timing {
    task.timing().expect("only a task with a timing reaches the timer")
}
