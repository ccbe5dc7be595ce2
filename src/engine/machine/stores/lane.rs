//! One key's lane: the tasks that have the lane's slots, and the tasks that wait for a slot.

use std::collections::BTreeMap;

use super::list::{Entry, List, Search};
use crate::TaskId;
use crate::engine::machine::{Effect, Effects};
use crate::sys::clock::Moment;
use crate::task::{Flag, Header, Membership, Place, TaskRef};

/// A lane exists only while at least one of its slots is taken.
#[derive(Default)]
pub(crate) struct Lane {
    /// The task in slot 0. Most keys never have a second task, so `others` seldom allocates.
    first: Option<TaskRef>,
    others: Vec<TaskRef>,
    /// The slot of the task that most recently got a slot, until that task leaves.
    newest: Option<usize>,
    pub(super) queue: Option<Box<LaneQueue>>,
}

impl Lane {
    #[inline]
    pub(crate) fn slots_taken(&self) -> usize {
        usize::from(self.first.is_some()) + self.others.len()
    }

    pub(crate) fn in_slots(&self) -> impl Iterator<Item = &TaskRef> {
        self.first.iter().chain(&self.others)
    }

    #[inline]
    pub(crate) fn give_slot(&mut self, task: TaskRef) {
        self.spare_newest();
        self.newest = Some(self.slots_taken());
        member(&task.header).set_slot(self.newest);
        match self.first {
            None => self.first = Some(task),
            Some(_) => self.others.push(task),
        }
    }

    /// Frees a leaving task's slot, and moves the task in the last slot into the gap. The caller
    /// must have a reference to the leaving task (the machine's invariant 5).
    #[inline]
    pub(crate) fn free_slot(&mut self, leaving: &Membership) {
        let slot = leaving.slot().expect("the task has a slot");
        leaving.set_slot(None);
        let last = self.others.pop().or_else(|| self.first.take()).expect("a slot is taken");
        self.newest = self.newest.filter(|newest| *newest != slot);
        if slot < self.slots_taken() {
            self.newest = self.newest.map(|at| if at == self.slots_taken() { slot } else { at });
            member(&last.header).set_slot(Some(slot));
            match slot.checked_sub(1) {
                None => self.first = Some(last),
                Some(index) => self.others[index] = last,
            }
        }
    }

    fn newest(&self) -> Option<&TaskRef> {
        self.in_slots().nth(self.newest?)
    }

    /// Protects the newest task with a slot from shedding. Called when a later task of the key
    /// arrives, since shedding the earlier task would then leave a gap in the key's sequence.
    #[inline]
    pub(super) fn spare_newest(&self) {
        self.newest().inspect(|task| task.header.set(Flag::NoShed, true));
    }

    /// Whether any task of this key has yet to start.
    pub(crate) fn has_unstarted(&self) -> bool {
        let is_waiting =
            |task: &TaskRef| matches!(task.header.place(), Place::Waiting(_) | Place::Queued(_));
        self.in_slots().any(is_waiting) || self.queue.as_ref().is_some_and(|q| !q.tasks.is_empty())
    }

    pub(crate) fn queue(&mut self) -> &mut LaneQueue {
        self.queue.get_or_insert_with(|| {
            let (tasks, joined) = (List::new(Place::InLane), BTreeMap::new());
            Box::new(LaneQueue { tasks, held: 0, arrivals: 0, last_held: 0, joined, slots_kept: 0 })
        })
    }
}

/// The tasks that wait for a slot, in order of arrival. The tasks that the pool has accepted are
/// *held*, and the others are the *overflow*.
pub(crate) struct LaneQueue {
    pub(super) tasks: List,
    pub(super) held: usize,
    arrivals: u64,
    /// The arrival number of the task that most recently became held.
    last_held: u64,
    /// The held tasks that workers are joining. Such a worker may have to run the tasks that have
    /// the slots. The number with each task is how many of this lane's slots its joiner keeps while
    /// it waits, because the joiner is itself running tasks of the lane.
    joined: BTreeMap<TaskId, (TaskRef, usize)>,
    /// The sum of the numbers in `joined`.
    slots_kept: usize,
}

impl LaneQueue {
    pub(super) fn push(&mut self, task: TaskRef) {
        self.arrivals += 1;
        if task.header.has(Flag::Accepted) {
            (self.held, self.last_held) = (self.held + 1, self.arrivals);
        }
        // A task's wait for the pool starts only when it gets a slot.
        self.tasks.push(Entry { task, since: Moment(0), arrival: self.arrivals });
    }

    /// The first task of the overflow, if the lane can hold it. A scheduled task is held as soon as
    /// it comes due, so it can be behind the overflow. That earlier overflow is not held until the
    /// lane has no held tasks.
    pub(crate) fn next_to_hold(&mut self, capacity: usize) -> Option<&Entry> {
        let (held, last_held) = (self.held, self.last_held);
        let first = self.tasks.find(Search::Unaccepted, 0)?;
        (held < capacity && (held == 0 || first.arrival > last_held)).then_some(first)
    }

    pub(super) fn hold_next(&mut self, capacity: usize) -> Option<TaskRef> {
        let Entry { task, arrival, .. } = self.next_to_hold(capacity)?.clone();
        (self.held, self.last_held) = (self.held + 1, arrival);
        Some(task)
    }

    pub(super) fn take(&mut self, task: &Header) -> TaskRef {
        self.held -= usize::from(task.has(Flag::Accepted));
        self.slots_kept -= self.joined.remove(&task.id).map_or(0, |(_, kept)| kept);
        self.tasks.remove(position(task)).task
    }

    pub(crate) fn note_joiner(&mut self, task: &Header, kept: usize) {
        let task = &self.tasks.get(position(task)).task;
        let before = self.joined.insert(task.header.id, (task.clone(), kept));
        self.slots_kept = self.slots_kept + kept - before.map_or(0, |(_, kept)| kept);
    }

    /// How many slots are kept by joiners other than the joiner of `task`.
    pub(crate) fn slots_kept_by_joiners(&self, task: &Header) -> usize {
        self.slots_kept - self.joined.get(&task.id).map_or(0, |(_, kept)| *kept)
    }

    /// Wakes one joiner, which is enough to run the tasks in the slots if no other worker will.
    #[inline]
    pub(crate) fn wake_a_joiner(&mut self, fx: &mut Effects) {
        if let Some((_, (task, kept))) = self.joined.pop_first() {
            self.slots_kept -= kept;
            fx.push(Effect::WakeJoiner(task));
        }
    }
}

#[inline]
pub(crate) fn member(task: &Header) -> &Membership {
    task.lane().expect("only a task with a lane gets here")
}

fn position(task: &Header) -> u64 {
    let Place::InLane(position) = task.place() else { unreachable!("the task is in its lane") };
    position
}
