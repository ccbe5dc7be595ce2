//! One key's lane: the tasks that have its slots, and those behind them.

use std::collections::BTreeMap;

use super::list::{Entry, List};
use crate::TaskId;
use crate::engine::machine::{Effect, Effects};
use crate::sys::clock::Moment;
use crate::task::{Flag, Header, Membership, Place, TaskRef};

/// A lane that has a slot taken.
#[derive(Default)]
pub(crate) struct Lane {
    /// The task in slot 0. Most keys never have another, and so need no list.
    first: Option<TaskRef>,
    others: Vec<TaskRef>,
    /// The slot of the task that was last given one, while it has it.
    newest: Option<usize>,
    pub(super) behind: Option<Box<Behind>>,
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

    /// The task in the last slot fills the gap. The caller has a reference to the one that leaves
    /// (the machine's invariant 5).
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

    /// A later task of its key has come, so shedding the one before would leave a hole.
    #[inline]
    pub(super) fn spare_newest(&self) {
        self.newest().inspect(|task| task.header.set(Flag::Spared, true));
    }

    /// Whether one of its tasks has yet to start.
    pub(crate) fn has_backlog(&self) -> bool {
        let is_waiting = |task: &TaskRef| {
            matches!(task.header.place(), Place::Waiting(_) | Place::Parked(_) | Place::Queued(_))
        };
        self.in_slots().any(is_waiting) || self.behind.as_ref().is_some_and(|b| b.next().is_some())
    }

    pub(crate) fn behind(&mut self) -> &mut Behind {
        self.behind.get_or_insert_with(|| {
            let (held, overflow) = (List::new(Place::Held), List::new(Place::Overflow));
            let joined = BTreeMap::new();
            Box::new(Behind {
                held,
                overflow,
                arrivals: 0,
                last_held: Moment(0),
                joined,
                slots_kept: 0,
            })
        })
    }
}

/// The tasks that wait for a slot. In both lists an entry's `since` is its number in the order of
/// arrival, since a task's wait for the pool starts only when it has a slot.
pub(crate) struct Behind {
    pub(super) held: List,
    pub(super) overflow: List,
    arrivals: u64,
    last_held: Moment,
    /// Held tasks whose joiners, which are workers, may have to run the tasks ahead of them.
    /// With each, how many of the lane's slots its joiner keeps meanwhile.
    joined: BTreeMap<TaskId, (TaskRef, usize)>,
    slots_kept: usize,
}

impl Behind {
    pub(crate) fn push(&mut self, task: TaskRef, is_accepted: bool) {
        self.arrivals += 1;
        let entry = Entry { task, since: Moment(self.arrivals) };
        if is_accepted { self.hold(entry) } else { self.overflow.push(entry) }
    }

    pub(super) fn hold_next(&mut self) -> TaskRef {
        let entry = self.overflow.pop().expect("the overflow has a task");
        let task = entry.task.clone();
        self.hold(entry);
        task
    }

    fn hold(&mut self, entry: Entry) {
        self.last_held = entry.since;
        self.held.push(entry);
    }

    /// Whether the first of the overflow can be held. Only a scheduled task is ever held ahead of
    /// one that came before it, and that one must then keep its place in the overflow.
    pub(crate) fn can_hold_overflow(&self, capacity: usize) -> bool {
        let is_in_order = |entry: &Entry| self.held.is_empty() || entry.since > self.last_held;
        self.held.len() < capacity && self.overflow.peek().is_some_and(is_in_order)
    }

    /// The task that came first.
    pub(crate) fn next(&self) -> Option<&TaskRef> {
        let firsts = [self.held.peek(), self.overflow.peek()].into_iter().flatten();
        firsts.min_by_key(|entry| entry.since).map(|entry| &entry.task)
    }

    /// Takes out the task in `place`.
    pub(crate) fn take(&mut self, place: Place) -> TaskRef {
        let Entry { task, .. } = match place {
            Place::Held(position) => self.held.remove(position),
            Place::Overflow(position) => self.overflow.remove(position),
            _ => unreachable!("the task is in its lane"),
        };
        self.slots_kept -= self.joined.remove(&task.header.id).map_or(0, |(_, kept)| kept);
        task
    }

    pub(crate) fn note_joiner(&mut self, task: &Header, kept: usize) {
        let Place::Held(position) = task.place() else { unreachable!("the task is held") };
        let task = &self.held.get(position).task;
        let before = self.joined.insert(task.header.id, (task.clone(), kept));
        self.slots_kept = self.slots_kept + kept - before.map_or(0, |(_, kept)| kept);
    }

    /// Leaves out the joiner of `task`.
    pub(crate) fn slots_kept_by_joiners(&self, task: &Header) -> usize {
        self.slots_kept - self.joined.get(&task.id).map_or(0, |(_, kept)| *kept)
    }

    /// One joiner is enough to look at the tasks in the slots.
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
