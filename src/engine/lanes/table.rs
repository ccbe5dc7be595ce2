//! The lanes that have tasks, by id.

use std::collections::BTreeMap;
use std::mem;

use super::lane::{Lane, member};
use crate::engine::effects::{Effect, Effects};
use crate::engine::queue::Entry;
use crate::sys::clock::Moment;
use crate::sys::id_map::IdMap;
use crate::task::{Flag, Header, LaneSpec, Place, TaskRef};

#[derive(Default)]
pub(crate) struct Lanes {
    by_id: IdMap<Lane>,
    /// The lanes that will accept more of their overflow once no caller waits for capacity.
    deferred: BTreeMap<u64, LaneSpec>,
    /// How many tasks wait for slots and are accepted, and how many are not.
    accepted: usize,
    overflow: usize,
}

/// Slots.
impl Lanes {
    /// Gives `task` a slot in its lane. Returns false if no slot is free.
    pub(super) fn take_slot(&mut self, task: &TaskRef) -> bool {
        let spec = member(&task.header).lane;
        let lane = self.by_id.entry(spec.id).or_default();
        if lane.slots_taken() == spec.limit {
            return false;
        }
        task.header.set(Flag::GivesWay, lane.slots_taken() > 0);
        lane.give_slot(task.clone());
        true
    }

    /// Applies the lane's limit to a task that has come due. Returns the task if it may join the
    /// backlog. Otherwise the lane keeps the task, even beyond the lane's capacity.
    pub(crate) fn take_slot_or_keep(
        &mut self,
        task: TaskRef,
        due: Moment,
        fx: &mut Effects,
    ) -> Option<TaskRef> {
        let Some(member) = task.header.lane() else { return Some(task) };
        if self.take_slot(&task) {
            member.set_waiting_since(due);
            return Some(task);
        }
        if task.header.has(Flag::JoinedByWorker) {
            fx.push(Effect::WakeJoiner(task.clone()));
        }
        self.push(task, due);
        None
    }

    /// Gives a leaving task's slot to its successor, and takes the successor out of the lane's list.
    pub(super) fn pass_slot_on(&mut self, leaving: &Header) -> Option<TaskRef> {
        let spec = member(leaving).lane;
        let lane = self.lane_mut(spec);
        lane.free_slot(member(leaving));
        let Some(successor) = lane.waiting().next().cloned() else {
            if lane.slots_taken() == 0 {
                self.by_id.remove(spec.id);
                self.deferred.remove(&spec.id);
            }
            return None;
        };
        // Under overload a key with unstarted tasks is refused at submission. The tasks that are
        // already in its lane are not shed.
        successor.header.set(Flag::NoShed, true);
        successor.header.set(Flag::GivesWay, true);
        lane.give_slot(successor.clone());
        Some(self.take(&successor.header))
    }

    pub(super) fn is_in_use(&self, spec: LaneSpec) -> bool {
        self.by_id.get(spec.id).is_some()
    }

    pub(crate) fn has_unstarted(&self, spec: LaneSpec) -> bool {
        self.by_id.get(spec.id).is_some_and(Lane::has_unstarted)
    }

    fn lane_mut(&mut self, spec: LaneSpec) -> &mut Lane {
        self.by_id.get_mut(spec.id).expect("a lane is kept while its slots are taken")
    }
}

/// The tasks that wait for slots.
impl Lanes {
    pub(crate) fn accepted(&self) -> usize {
        self.accepted
    }

    pub(crate) fn overflow(&self) -> usize {
        self.overflow
    }

    pub(super) fn push(&mut self, task: TaskRef, now: Moment) {
        *self.count_for(&task.header) += 1;
        member(&task.header).set_waiting_since(now);
        let lane = self.lane_mut(member(&task.header).lane);
        lane.protect_newest();
        lane.queue().push(task, now);
    }

    pub(super) fn take(&mut self, task: &Header) -> TaskRef {
        *self.count_for(task) -= 1;
        self.lane_mut(member(task).lane).queue().take(task)
    }

    fn count_for(&mut self, task: &Header) -> &mut usize {
        if task.has(Flag::Accepted) { &mut self.accepted } else { &mut self.overflow }
    }

    /// Whether a lane whose slots are all taken could accept a newcomer.
    pub(super) fn has_room(&mut self, spec: LaneSpec) -> bool {
        self.lane_mut(spec).queue().has_room(spec.capacity)
    }

    pub(super) fn could_accept_overflow(&mut self, spec: LaneSpec) -> bool {
        self.lane_mut(spec).queue().next_to_accept(spec.capacity).is_some()
    }

    /// Counts the first task of the overflow as accepted, if the lane has room. The caller must then
    /// have the pool accept it.
    pub(super) fn accept_from_overflow(&mut self, spec: LaneSpec) -> Option<TaskRef> {
        let task = self.lane_mut(spec).queue().accept_next(spec.capacity)?;
        self.accepted += 1;
        self.overflow -= 1;
        Some(task)
    }

    pub(super) fn defer(&mut self, spec: LaneSpec) {
        self.deferred.insert(spec.id, spec);
    }

    pub(crate) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    pub(super) fn take_deferred(&mut self) -> impl Iterator<Item = LaneSpec> + use<> {
        mem::take(&mut self.deferred).into_values()
    }

    /// Lane by lane.
    pub(crate) fn tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.by_id.values_by_id().flat_map(Lane::waiting)
    }

    pub(crate) fn accepted_tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.tasks().filter(|task| task.header.has(Flag::Accepted))
    }

    pub(crate) fn accepted_entries(&self) -> impl Iterator<Item = &Entry> {
        self.by_id.values().flat_map(Lane::accepted).take(self.accepted)
    }

    pub(crate) fn take_accepted(&mut self) -> Vec<TaskRef> {
        self.take_all(self.accepted_tasks().cloned().collect())
    }

    pub(super) fn take_overflow(&mut self, test: impl Fn(&Header) -> bool) -> Vec<TaskRef> {
        let overflow = self.tasks().filter(|task| !task.header.has(Flag::Accepted));
        self.take_all(overflow.filter(|task| test(&task.header)).cloned().collect())
    }

    fn take_all(&mut self, tasks: Vec<TaskRef>) -> Vec<TaskRef> {
        for task in &tasks {
            self.take(&task.header);
        }
        tasks
    }
}

/// Workers that join a task which waits for a slot (see `join`).
impl Lanes {
    /// The tasks that have the slots of this task's lane.
    pub(crate) fn tasks_in_slots(&self, task: &Header) -> impl Iterator<Item = &TaskRef> {
        self.by_id.get(member(task).lane.id).into_iter().flat_map(Lane::in_slots)
    }

    /// The first of those tasks that is not settled (see `LaneQueue`), ignoring `skip` of them.
    pub(crate) fn unsettled(&self, task: &Header, skip: usize) -> Option<TaskRef> {
        self.by_id.get(member(task).lane.id)?.unsettled().nth(skip).cloned()
    }

    /// Hides one of the `unsettled` tasks from joiners.
    pub(crate) fn settle(&mut self, task: &Header) {
        self.lane_mut(member(task).lane).settle(member(task));
    }

    /// For any task in the backlog or among the waiters that a joiner must look at again.
    pub(crate) fn unsettle(&mut self, task: &Header) {
        if let Some(member) = task.lane() {
            self.lane_mut(member.lane).unsettle(member);
        }
    }

    /// Records that a worker joins `task`, and keeps `kept` of the lane's slots while it waits.
    pub(crate) fn note_joiner(&mut self, task: &Header, kept: usize) {
        self.lane_mut(member(task).lane).queue().note_joiner(task, kept);
    }

    /// For a task whose joiner has given up.
    pub(crate) fn forget_joiner(&mut self, task: &Header) {
        if let Place::InLane(_) = task.place() {
            self.lane_mut(member(task).lane).queue().forget_joiner(task);
        }
    }

    /// Whether every slot would be kept by a joiner, if the joiner of `task` kept `kept` of them.
    pub(crate) fn would_joiners_keep_all(&mut self, task: &Header, kept: usize) -> bool {
        let spec = member(task).lane;
        kept + self.lane_mut(spec).queue().slots_kept_by_other_joiners(task) >= spec.limit
    }

    /// Wakes a worker that is joining a waiting task of the same lane as `header`, if there is any.
    pub(crate) fn wake_a_joiner(&mut self, header: &Header, fx: &mut Effects) {
        let Some(member) = header.lane() else { return };
        if let Some(lane) = self.by_id.get_mut(member.lane.id) {
            lane.wake_a_joiner(fx);
        }
    }
}
