//! The lanes that have tasks, by id.

use std::collections::{BTreeMap, btree_map};

use super::lane::{Behind, Lane, member};
use super::list::List;
use crate::engine::machine::Effects;
use crate::task::{Header, LaneSpec, Place, TaskRef};

#[derive(Default)]
pub(crate) struct Lanes {
    pub(crate) by_id: BTreeMap<u64, Lane>,
    /// The lanes that will hold more of their overflow once the line is empty.
    pub(crate) deferred: BTreeMap<u64, LaneSpec>,
    pub(crate) held: usize,
    pub(crate) overflow: usize,
}

impl Lanes {
    /// False if the lane has none free.
    #[inline]
    pub(crate) fn take_slot(&mut self, task: &TaskRef) -> bool {
        let spec = member(&task.header).lane;
        let lane = self.by_id.entry(spec.id).or_default();
        let is_free = lane.slots_taken() < spec.limit;
        if is_free {
            lane.give_slot(task.clone());
        }
        is_free
    }

    /// Frees the slot of a task that has run. False, with no change, if another may want it.
    #[inline]
    pub(crate) fn leave_quietly(&mut self, header: &Header) -> bool {
        let Some(member) = header.lane() else { return true };
        match self.by_id.entry(member.lane.id) {
            btree_map::Entry::Occupied(mut lane) if lane.get().behind.is_none() => {
                lane.get_mut().free_slot(member);
                if lane.get().slots_taken() == 0 {
                    lane.remove();
                }
                true
            }
            _ => false,
        }
    }

    pub(crate) fn is_at_limit(&self, spec: LaneSpec) -> bool {
        self.by_id.get(&spec.id).is_some_and(|lane| lane.slots_taken() == spec.limit)
    }

    /// Whether a lane at its limit could hold a newcomer.
    pub(crate) fn has_place(&mut self, spec: LaneSpec) -> bool {
        let behind = self.of(spec).behind();
        behind.overflow.is_empty() && behind.held.len() < spec.capacity
    }

    #[inline]
    pub(crate) fn is_waiting_for_line(&self) -> bool {
        !self.deferred.is_empty()
    }

    pub(crate) fn of(&mut self, spec: LaneSpec) -> &mut Lane {
        self.by_id.get_mut(&spec.id).expect("a lane is kept while its slots are taken")
    }

    pub(crate) fn count(&mut self, is_held: bool) -> &mut usize {
        if is_held { &mut self.held } else { &mut self.overflow }
    }

    pub(crate) fn push(&mut self, task: TaskRef, is_accepted: bool) {
        *self.count(is_accepted) += 1;
        self.of(member(&task.header).lane).behind().push(task, is_accepted);
    }

    pub(crate) fn take(&mut self, spec: LaneSpec, place: Place) -> TaskRef {
        *self.count(matches!(place, Place::Held(_))) -= 1;
        self.of(spec).behind().take(place)
    }

    /// One of the two lists of every lane, each in order.
    pub(crate) fn tasks(&self, list: fn(&Behind) -> &List) -> impl Iterator<Item = &TaskRef> {
        let lists = self.by_id.values().filter_map(|lane| lane.behind.as_deref()).map(list);
        lists.flat_map(List::iter)
    }

    pub(crate) fn held_tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.tasks(|behind| &behind.held)
    }

    pub(crate) fn take_all(&mut self, list: fn(&Behind) -> &List) -> Vec<TaskRef> {
        let tasks: Vec<_> = self.tasks(list).cloned().collect();
        tasks.iter().map(|task| self.take(member(&task.header).lane, task.header.place())).collect()
    }

    /// For `shutdown_now`.
    pub(crate) fn take_held(&mut self) -> Vec<TaskRef> {
        self.take_all(|behind| &behind.held)
    }

    /// Wakes a worker that is joining a task behind this one, if there is one.
    #[inline]
    pub(crate) fn wake_a_joiner(&mut self, header: &Header, fx: &mut Effects) {
        let lane = header.lane().and_then(|member| self.by_id.get_mut(&member.lane.id));
        if let Some(behind) = lane.and_then(|lane| lane.behind.as_mut()) {
            behind.wake_a_joiner(fx);
        }
    }
}
