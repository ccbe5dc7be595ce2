//! The lanes that have tasks, by id.

use std::collections::BTreeMap;
use std::mem;

use super::lane::{Lane, member};
use crate::engine::machine::Effects;
use crate::task::{Flag, Header, LaneSpec, TaskRef};

#[derive(Default)]
pub(crate) struct Lanes {
    by_id: BTreeMap<u64, Lane>,
    /// The lanes that will hold more of their overflow once no caller waits for capacity.
    deferred: BTreeMap<u64, LaneSpec>,
    held: usize,
    overflow: usize,
}

impl Lanes {
    /// Gives `task` a slot in its lane. Returns false if no slot is free.
    #[inline]
    pub(crate) fn take_slot(&mut self, task: &TaskRef) -> bool {
        let spec = member(&task.header).lane;
        let lane = self.by_id.entry(spec.id).or_default();
        let is_free = lane.slots_taken() < spec.limit;
        if is_free {
            task.header.set(Flag::BusyKey, lane.slots_taken() > 0);
            lane.give_slot(task.clone());
        }
        is_free
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.held
    }

    pub(crate) fn overflow(&self) -> usize {
        self.overflow
    }

    /// Gives a leaving task's slot to its *successor*, the next task of the lane. Returns the
    /// successor, which is no longer in the lane's list.
    #[inline]
    pub(crate) fn pass_slot_on(&mut self, leaving: &Header) -> Option<TaskRef> {
        let spec = member(leaving).lane;
        let lane = self.of(spec);
        lane.free_slot(member(leaving));
        let Some(successor) =
            lane.queue.as_ref().and_then(|queue| queue.tasks.iter().next()).cloned()
        else {
            if lane.slots_taken() == 0 {
                self.by_id.remove(&spec.id);
                self.deferred.remove(&spec.id);
            }
            return None;
        };

        // Under overload a key with unstarted tasks is refused at submission. The tasks that are
        // already in its lane are not shed.
        successor.header.set(Flag::NoShed, true);
        successor.header.set(Flag::BusyKey, true);
        lane.give_slot(successor.clone());
        Some(self.take(&successor.header))
    }

    /// Counts the first task of the overflow as held, if the lane can hold it. The caller must then
    /// accept the task.
    pub(crate) fn hold_next(&mut self, spec: LaneSpec) -> Option<TaskRef> {
        let task = self.of(spec).queue().hold_next(spec.capacity)?;
        (self.held, self.overflow) = (self.held + 1, self.overflow - 1);
        Some(task)
    }

    pub(crate) fn defer(&mut self, spec: LaneSpec) {
        self.deferred.insert(spec.id, spec);
    }

    pub(crate) fn take_deferred(&mut self) -> impl Iterator<Item = LaneSpec> + use<> {
        mem::take(&mut self.deferred).into_values()
    }

    pub(crate) fn is_at_limit(&self, spec: LaneSpec) -> bool {
        self.by_id.get(&spec.id).is_some_and(|lane| lane.slots_taken() == spec.limit)
    }

    /// Whether a lane at its limit could hold a newcomer.
    pub(crate) fn can_hold_another(&mut self, spec: LaneSpec) -> bool {
        let queue = self.of(spec).queue();
        queue.held == queue.tasks.len() && queue.held < spec.capacity
    }

    #[inline]
    pub(crate) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    pub(crate) fn has_unstarted(&self, spec: LaneSpec) -> bool {
        self.by_id.get(&spec.id).is_some_and(Lane::has_unstarted)
    }

    pub(crate) fn get(&self, spec: LaneSpec) -> &Lane {
        &self.by_id[&spec.id]
    }

    pub(crate) fn of(&mut self, spec: LaneSpec) -> &mut Lane {
        self.by_id.get_mut(&spec.id).expect("a lane is kept while its slots are taken")
    }

    fn count_for(&mut self, task: &Header) -> &mut usize {
        if task.has(Flag::Accepted) { &mut self.held } else { &mut self.overflow }
    }

    pub(crate) fn push(&mut self, task: TaskRef) {
        *self.count_for(&task.header) += 1;
        let lane = self.of(member(&task.header).lane);
        lane.spare_newest();
        lane.queue().push(task);
    }

    pub(crate) fn take(&mut self, task: &Header) -> TaskRef {
        *self.count_for(task) -= 1;
        self.of(member(task).lane).queue().take(task)
    }

    /// The tasks that wait for slots, lane by lane.
    pub(crate) fn tasks(&self) -> impl Iterator<Item = &TaskRef> {
        let queues = self.by_id.values().filter_map(|lane| lane.queue.as_deref());
        queues.flat_map(|queue| queue.tasks.iter())
    }

    pub(crate) fn held_tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.tasks().filter(|task| task.header.is_held())
    }

    /// Removes all the held tasks if `held` is true, and otherwise all the overflow.
    pub(crate) fn take_all(&mut self, held: bool) -> Vec<TaskRef> {
        let tasks = self.tasks().filter(|task| task.header.is_held() == held);
        tasks.cloned().collect::<Vec<_>>().iter().map(|task| self.take(&task.header)).collect()
    }

    /// Wakes a worker that is joining a held task of the same lane as `header`, if there is any.
    #[inline]
    pub(crate) fn wake_a_joiner(&mut self, header: &Header, fx: &mut Effects) {
        let lane = header.lane().and_then(|member| self.by_id.get_mut(&member.lane.id));
        if let Some(queue) = lane.and_then(|lane| lane.queue.as_mut()) {
            queue.wake_a_joiner(fx);
        }
    }
}
