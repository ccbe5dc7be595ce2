//! One key's lane: the tasks that have the lane's slots, and the tasks that wait for a slot.

use std::collections::BTreeMap;
use std::mem;

use crate::TaskId;
use crate::engine::effects::{Effect, Effects};
use crate::engine::queue::{Entry, List, Search};
use crate::sys::clock::Moment;
use crate::task::{Flag, Header, Membership, Place, TaskRef};

/// A lane exists only while at least one of its slots is taken.
#[derive(Default)]
pub(super) struct Lane {
    /// The task in slot 0. Most keys never have a second task, so `others` seldom allocates.
    first: Option<TaskRef>,
    others: Vec<TaskRef>,
    /// The slot of the task that most recently got a slot, until that task leaves.
    newest: Option<usize>,
    queue: Option<Box<LaneQueue>>,
}

impl Lane {
    pub(super) fn slots_taken(&self) -> usize {
        usize::from(self.first.is_some()) + self.others.len()
    }

    pub(super) fn in_slots(&self) -> impl Iterator<Item = &TaskRef> {
        self.first.iter().chain(&self.others)
    }

    pub(super) fn waiting(&self) -> impl Iterator<Item = &TaskRef> {
        self.queue.iter().flat_map(|queue| queue.tasks.tasks())
    }

    /// The waiting tasks that are accepted. This stops before a long overflow.
    pub(super) fn accepted(&self) -> impl Iterator<Item = &Entry> {
        self.queue.iter().flat_map(|queue| {
            let entries = queue.tasks.entries();
            entries.filter(|entry| entry.task.header.has(Flag::Accepted)).take(queue.accepted)
        })
    }

    pub(super) fn give_slot(&mut self, task: TaskRef) {
        self.protect_newest();
        self.newest = Some(self.slots_taken());
        member(&task.header).set_slot(self.newest);
        match self.first {
            None => self.first = Some(task),
            Some(_) => self.others.push(task),
        }
    }

    /// Frees a leaving task's slot, and moves the task in the last slot into the gap. The caller
    /// must have a reference to the leaving task (invariant 5).
    pub(super) fn free_slot(&mut self, leaving: &Membership) {
        self.unsettle(leaving);
        let last = self.slots_taken() - 1;
        self.swap_slots(slot(leaving), last);
        if self.others.pop().is_none() {
            self.first = None;
        }
        leaving.set_slot(None);
        if self.newest == Some(last) {
            self.newest = None;
        }
    }

    fn swap_slots(&mut self, one: usize, other: usize) {
        let low = one.min(other);
        let high = one.max(other);
        if low == high {
            return;
        }
        if low == 0 {
            mem::swap(self.first.as_mut().expect("slot 0 is taken"), &mut self.others[high - 1]);
        } else {
            self.others.swap(low - 1, high - 1);
        }
        for slot in [low, high] {
            let task = self.in_slots().nth(slot).expect("the slot is taken");
            member(&task.header).set_slot(Some(slot));
        }
        if self.newest == Some(low) {
            self.newest = Some(high);
        } else if self.newest == Some(high) {
            self.newest = Some(low);
        }
    }

    /// The tasks in the slots that a joiner has yet to see to.
    pub(super) fn unsettled(&self) -> impl Iterator<Item = &TaskRef> {
        self.in_slots().skip(self.queue.as_ref().map_or(0, |queue| queue.settled))
    }

    /// For a task that is in `unsettled`.
    pub(super) fn settle(&mut self, task: &Membership) {
        let gap = self.queue().settled;
        self.queue().settled += 1;
        self.swap_slots(slot(task), gap);
    }

    pub(super) fn unsettle(&mut self, task: &Membership) {
        let Some(queue) = &mut self.queue else { return };
        if slot(task) < queue.settled {
            queue.settled -= 1;
            let gap = queue.settled;
            self.swap_slots(slot(task), gap);
        }
    }

    /// Protects the newest task with a slot from shedding. Called when a later task of the key
    /// arrives, since shedding the earlier task would then leave a gap in the key's sequence.
    pub(super) fn protect_newest(&self) {
        if let Some(newest) = self.newest.and_then(|slot| self.in_slots().nth(slot)) {
            newest.header.set(Flag::NoShed, true);
        }
    }

    /// Whether any task of this key has yet to start.
    pub(super) fn has_unstarted(&self) -> bool {
        let is_unstarted =
            |task: &TaskRef| matches!(task.header.place(), Place::Waiting(_) | Place::Queued(_));
        self.in_slots().any(is_unstarted) || self.waiting().next().is_some()
    }

    pub(super) fn queue(&mut self) -> &mut LaneQueue {
        self.queue.get_or_insert_with(|| Box::new(LaneQueue::new()))
    }

    /// Wakes one joiner, which is enough to run the tasks in the slots if no other worker will.
    pub(super) fn wake_a_joiner(&mut self, fx: &mut Effects) {
        let Some(queue) = &mut self.queue else { return };
        if let Some((_, joined)) = queue.joined.pop_first() {
            queue.slots_kept -= joined.slots_kept;
            fx.push(Effect::WakeJoiner(joined.task));
        }
    }
}

/// The tasks that wait for a slot, in order of arrival.
pub(super) struct LaneQueue {
    tasks: List,
    /// How many of them the pool has accepted. The rest are the overflow.
    accepted: usize,
    arrivals: u64,
    /// The arrival number of the task that was accepted last.
    last_accepted: u64,
    joined: BTreeMap<TaskId, Joined>,
    /// The sum of `Joined::slots_kept`.
    slots_kept: usize,
    /// The tasks in this many of the first slots are *settled*: a joiner can do nothing more for
    /// them, because they have started or are wanted for their weight.
    settled: usize,
}

/// An accepted task that a worker is joining. That worker may have to run the tasks in the slots.
struct Joined {
    task: TaskRef,
    /// How many of the lane's slots the joiner keeps while it waits, because it is itself running
    /// tasks of the lane.
    slots_kept: usize,
}

impl LaneQueue {
    fn new() -> LaneQueue {
        LaneQueue {
            tasks: List::new(Place::InLane),
            accepted: 0,
            arrivals: 0,
            last_accepted: 0,
            joined: BTreeMap::new(),
            slots_kept: 0,
            settled: 0,
        }
    }

    pub(super) fn push(&mut self, task: TaskRef, since: Moment) {
        self.arrivals += 1;
        if task.header.has(Flag::Accepted) {
            self.accepted += 1;
            self.last_accepted = self.arrivals;
        }
        self.tasks.push(Entry { task, since, arrival: self.arrivals });
    }

    pub(super) fn take(&mut self, task: &Header) -> TaskRef {
        self.accepted -= usize::from(task.has(Flag::Accepted));
        self.forget_joiner(task);
        self.tasks.remove(position(task)).task
    }

    /// A newcomer may not be accepted ahead of the overflow.
    pub(super) fn has_room(&self, capacity: usize) -> bool {
        self.accepted == self.tasks.len() && self.accepted < capacity
    }

    /// The first task of the overflow, if there is room for it. A scheduled task is accepted
    /// already when it comes due, so it can be behind the overflow. That earlier overflow then waits
    /// until the lane has no accepted tasks.
    pub(super) fn next_to_accept(&self, capacity: usize) -> Option<&Entry> {
        if self.accepted >= capacity {
            return None;
        }
        let first = self.tasks.find(Search::Unaccepted, 0)?;
        (self.accepted == 0 || first.arrival > self.last_accepted).then_some(first)
    }

    pub(super) fn accept_next(&mut self, capacity: usize) -> Option<TaskRef> {
        let next = self.next_to_accept(capacity)?.clone();
        self.accepted += 1;
        self.last_accepted = next.arrival;
        Some(next.task)
    }

    pub(super) fn note_joiner(&mut self, task: &Header, slots_kept: usize) {
        self.forget_joiner(task);
        let task = self.tasks.get(position(task)).task.clone();
        self.joined.insert(task.header.id, Joined { task, slots_kept });
        self.slots_kept += slots_kept;
    }

    pub(super) fn forget_joiner(&mut self, task: &Header) {
        if let Some(joined) = self.joined.remove(&task.id) {
            self.slots_kept -= joined.slots_kept;
        }
    }

    pub(super) fn slots_kept_by_other_joiners(&self, task: &Header) -> usize {
        self.slots_kept - self.joined.get(&task.id).map_or(0, |joined| joined.slots_kept)
    }
}

pub(super) fn member(task: &Header) -> &Membership {
    task.lane().expect("only a task with a lane gets here")
}

fn slot(task: &Membership) -> usize {
    task.slot().expect("the task has a slot")
}

fn position(task: &Header) -> u64 {
    let Place::InLane(position) = task.place() else { unreachable!("the task is in its lane") };
    position
}
