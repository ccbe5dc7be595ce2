//! Lanes: a limit on the tasks of one key.
//!
//! A task of a lane needs one of its *slots* to be anywhere in the pool: in line, queued or running.
//! **Nobody waits for a slot while one is free**, so a slot that is given up goes straight to the
//! next task of its lane. Behind the slots are the *held* tasks, which are accepted, and behind
//! those the *overflow*: calls of `run` that are not.
//!
//! A held task inherits the room of the task before it. So that busy keys cannot keep the pool's
//! room among themselves, no more are held while anyone is in line: the overflow then joins the
//! back of the line, one task for each slot that comes free.

use std::collections::{BTreeMap, btree_map};

use super::list::List;
use super::{Admission, Effect, Effects, Entry, Machine, WhenFull};
use crate::RejectReason;
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::{Header, LaneSpec, Membership, Place, TaskRef};

/// The lanes that have a slot taken.
#[derive(Default)]
pub(super) struct Lanes {
    by_id: BTreeMap<u64, Lane>,
    pub(super) held: usize,
    pub(super) overflow: usize,
}

#[derive(Default)]
struct Lane {
    slots_taken: usize,
    /// Most keys never have a task waiting.
    behind: Option<Box<Behind>>,
}

struct Behind {
    held: List,
    overflow: List,
    /// Held tasks whose joiners, which are workers, may have to run the tasks ahead of them.
    joined: Vec<TaskRef>,
}

impl Lanes {
    /// False if the lane has none free.
    #[inline]
    fn take_slot(&mut self, member: &Membership) -> bool {
        let lane = self.by_id.entry(member.lane.id).or_default();
        member.set_slot(lane.slots_taken < member.lane.limit);
        lane.slots_taken += usize::from(member.has_slot());
        member.has_slot()
    }

    /// Frees the slot of a task that has run. False, with no change, if another may want it.
    #[inline]
    pub(super) fn leave_quietly(&mut self, header: &Header) -> bool {
        let Some(member) = header.lane() else { return true };
        match self.by_id.entry(member.lane.id) {
            btree_map::Entry::Occupied(lane) if lane.get().behind.is_none() => free_slot(lane),
            _ => return false,
        }
        member.set_slot(false);
        true
    }

    fn is_at_limit(&self, lane: LaneSpec) -> bool {
        self.by_id.get(&lane.id).is_some_and(|known| known.slots_taken == lane.limit)
    }

    fn behind(&mut self, lane: LaneSpec) -> &mut Behind {
        let lane = self.by_id.get_mut(&lane.id).expect("a lane is kept while its slots are taken");
        lane.behind.get_or_insert_with(|| {
            let (held, overflow) = (List::new(Place::Held), List::new(Place::Overflow));
            Box::new(Behind { held, overflow, joined: Vec::new() })
        })
    }

    fn hold(&mut self, task: TaskRef) {
        self.held += 1;
        self.behind(member(&task.header).lane).held.push(unstamped(task));
    }

    /// Lane by lane, each in order.
    pub(super) fn held_tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.by_id
            .values()
            .filter_map(|lane| lane.behind.as_ref())
            .flat_map(|behind| behind.held.iter())
    }

    /// Takes every task out of one of the two lists of every lane.
    fn drain(&mut self, list: fn(&mut Behind) -> &mut List, fx: &mut Effects) -> Vec<TaskRef> {
        let mut tasks = Vec::new();
        for behind in self.by_id.values_mut().filter_map(|lane| lane.behind.as_mut()) {
            behind.wake_joiners(fx);
            tasks.extend(std::iter::from_fn(|| Some(list(behind).pop()?.task)));
        }
        tasks
    }

    /// For `shutdown_now`.
    pub(super) fn take_held(&mut self, fx: &mut Effects) -> Vec<TaskRef> {
        self.held = 0;
        self.drain(|behind| &mut behind.held, fx)
    }

    /// A worker is joining the held task at `position`.
    pub(super) fn note_joiner(&mut self, header: &Header, position: u64) {
        let behind = self.behind(member(header).lane);
        if !behind.joined.iter().any(|task| task.header.id == header.id) {
            behind.joined.push(behind.held.get(position).task.clone());
        }
    }

    /// Wakes the workers that are joining tasks behind this one.
    pub(super) fn wake_joiners(&mut self, header: &Header, fx: &mut Effects) {
        if let Some(member) = header.lane() {
            self.behind(member.lane).wake_joiners(fx);
        }
    }
}

impl Behind {
    #[inline]
    fn wake_joiners(&mut self, fx: &mut Effects) {
        self.joined.drain(..).for_each(|task| fx.push(Effect::WakeJoiner(task)));
    }
}

impl Machine {
    /// `admit`, for a task of a lane.
    pub(super) fn admit_by_lane(
        &mut self,
        task: TaskRef,
        may_wait: bool,
        fx: &mut Effects,
    ) -> Admission {
        let member = member(&task.header);
        let lane = member.lane;
        if !may_wait && self.is_full() && !self.lanes.is_at_limit(lane) {
            return self.admit_to_pool(task, WhenFull::Try, fx);
        }
        if self.lanes.take_slot(member) {
            return self.admit_to_pool(task, WhenFull::Wait, fx);
        }
        let has_room = self.line.is_empty() && self.hold_overflow(lane, fx);
        if !has_room && !may_wait {
            return self.refuse(RejectReason::Saturated);
        }
        self.keep_timeout(&task, fx);
        if has_room {
            self.counters.accepted += 1;
            self.lanes.hold(task);
        } else {
            self.lanes.overflow += 1;
            self.lanes.behind(lane).overflow.push(unstamped(task));
        }
        Admission::Accepted
    }

    /// Accepts as much of the overflow as the lane can hold. True if it could hold more.
    fn hold_overflow(&mut self, lane: LaneSpec, fx: &mut Effects) -> bool {
        let (behind, mut moved) = (self.lanes.behind(lane), 0);
        while behind.held.len() < lane.capacity {
            let Some(entry) = behind.overflow.pop() else { break };
            if self.fixed.holds_clock {
                fx.push(Effect::HoldClock(entry.task.clone()));
            }
            behind.held.push(entry);
            moved += 1;
        }
        let has_room = behind.held.len() < lane.capacity;
        self.counters.accepted += moved as u64;
        (self.lanes.held, self.lanes.overflow) =
            (self.lanes.held + moved, self.lanes.overflow - moved);
        has_room
    }

    /// Whether the task's lane would keep it waiting, or refuse it.
    pub(crate) fn is_lane_at_limit(&self, header: &Header) -> bool {
        header.lane().is_some_and(|member| self.lanes.is_at_limit(member.lane))
    }

    /// For a task that has come due. Gives it back unless its lane holds it, whatever the capacity.
    pub(super) fn pass_lane(&mut self, task: TaskRef, fx: &mut Effects) -> Option<TaskRef> {
        if task.header.lane().is_none_or(|member| self.lanes.take_slot(member)) {
            return Some(task);
        }
        if task.header.is_joined_by_worker() {
            fx.push(Effect::WakeJoiner(task.clone()));
        }
        self.lanes.hold(task);
        None
    }

    /// Takes a held or overflowing task out of its lane.
    pub(super) fn take_from_lane(&mut self, header: &Header, fx: &mut Effects) -> TaskRef {
        let lane = member(header).lane;
        let behind = self.lanes.behind(lane);
        behind.wake_joiners(fx);
        let (entry, count) = match header.place() {
            Place::Held(position) => (behind.held.remove(position), &mut self.lanes.held),
            Place::Overflow(position) => {
                (behind.overflow.remove(position), &mut self.lanes.overflow)
            }
            _ => unreachable!("the task is in its lane"),
        };
        *count -= 1;
        if self.line.is_empty() {
            self.hold_overflow(lane, fx);
        }
        entry.task
    }

    /// Passes on the slot of a task that is leaving the pool, if it has one, before its place
    /// changes. The caller then admits from the line and applies the wake rule.
    #[inline]
    pub(super) fn leave_lane(&mut self, header: &Header, fx: &mut Effects) {
        if let Some(member) = header.lane().filter(|member| member.has_slot()) {
            member.set_slot(false);
            self.pass_slot_on(member.lane, header.place(), fx);
        }
    }

    fn pass_slot_on(&mut self, spec: LaneSpec, from: Place, fx: &mut Effects) {
        let btree_map::Entry::Occupied(mut lane) = self.lanes.by_id.entry(spec.id) else {
            unreachable!("a lane is kept while its slots are taken")
        };
        let next = lane.get_mut().behind.as_mut().and_then(|behind| {
            behind.wake_joiners(fx);
            behind.held.pop().or_else(|| behind.overflow.pop())
        });
        let Some(Entry { task, .. }) = next else { return free_slot(lane) };
        member(&task.header).set_slot(true);
        if self.line.is_empty() {
            self.hold_overflow(spec, fx);
        }
        if let Place::Overflow(_) = task.header.place() {
            self.lanes.overflow -= 1;
            return self.line.push(self.entry(task));
        }
        self.lanes.held -= 1;
        self.enqueue_late(self.entry(task), fx);
        // These had no worker of their own to leave to it.
        if let Place::Waiting(_) | Place::Inline = from {
            self.spawn_for_queue(fx);
        }
    }

    /// Refuses the overflow, at shutdown.
    pub(super) fn close_lanes(&mut self, fx: &mut Effects) {
        self.lanes.overflow = 0;
        for task in self.lanes.drain(|behind| &mut behind.overflow, fx) {
            self.end(task, Unrun::Rejected(RejectReason::Shutdown), fx);
        }
    }
}

fn free_slot(mut lane: btree_map::OccupiedEntry<'_, u64, Lane>) {
    lane.get_mut().slots_taken -= 1;
    if lane.get().slots_taken == 0 {
        lane.remove();
    }
}

#[inline]
fn member(task: &Header) -> &Membership {
    task.lane().expect("only a task with a lane gets here")
}

/// A task's wait starts when its lane lets it through.
fn unstamped(task: TaskRef) -> Entry {
    Entry { task, since: Moment(0) }
}
