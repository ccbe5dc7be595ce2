//! The lanes that have tasks, by id.

use std::collections::BTreeMap;
use std::mem;

use super::lane::{Behind, Lane, member};
use super::list::List;
use crate::engine::machine::Effects;
use crate::task::{Flag, Header, LaneSpec, Place, TaskRef};

#[derive(Default)]
pub(crate) struct Lanes {
    by_id: BTreeMap<u64, Lane>,
    /// The lanes that will hold more of their overflow once the line is empty.
    deferred: BTreeMap<u64, LaneSpec>,
    held: usize,
    overflow: usize,
}

impl Lanes {
    /// False if the lane has none free.
    #[inline]
    pub(crate) fn take_slot(&mut self, task: &TaskRef) -> bool {
        let spec = member(&task.header).lane;
        let lane = self.by_id.entry(spec.id).or_default();
        let is_free = lane.slots_taken() < spec.limit;
        if is_free {
            task.header.set(Flag::Follows, lane.slots_taken() > 0);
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

    /// Gives a leaving task's slot to the next task of its lane, and takes that one out of its list.
    #[inline]
    pub(crate) fn pass_slot_on(&mut self, leaving: &Header) -> Option<TaskRef> {
        let spec = member(leaving).lane;
        let lane = self.of(spec);
        lane.free_slot(member(leaving));
        let Some(heir) = lane.behind.as_ref().and_then(|behind| behind.next()).cloned() else {
            if lane.slots_taken() == 0 {
                self.by_id.remove(&spec.id);
                self.deferred.remove(&spec.id);
            }
            return None;
        };
        let place = heir.header.place();
        // Overload refuses a key with a backlog at submission, and spares what it has taken on.
        heir.header.set(Flag::Spared, true);
        heir.header.set(Flag::Follows, true);
        lane.give_slot(heir);
        Some(self.take(spec, place))
    }

    /// Moves the first task of the overflow among the held ones, and returns it.
    pub(crate) fn hold_next(&mut self, spec: LaneSpec) -> TaskRef {
        (self.held, self.overflow) = (self.held + 1, self.overflow - 1);
        self.of(spec).behind().hold_next()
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
    pub(crate) fn has_place(&mut self, spec: LaneSpec) -> bool {
        let behind = self.of(spec).behind();
        behind.overflow.is_empty() && behind.held.len() < spec.capacity
    }

    #[inline]
    pub(crate) fn is_waiting_for_line(&self) -> bool {
        !self.deferred.is_empty()
    }

    pub(crate) fn has_backlog(&self, spec: LaneSpec) -> bool {
        self.by_id.get(&spec.id).is_some_and(Lane::has_backlog)
    }

    pub(crate) fn get(&self, spec: LaneSpec) -> &Lane {
        &self.by_id[&spec.id]
    }

    pub(crate) fn of(&mut self, spec: LaneSpec) -> &mut Lane {
        self.by_id.get_mut(&spec.id).expect("a lane is kept while its slots are taken")
    }

    fn count(&mut self, is_held: bool) -> &mut usize {
        if is_held { &mut self.held } else { &mut self.overflow }
    }

    pub(crate) fn push(&mut self, task: TaskRef, is_accepted: bool) {
        *self.count(is_accepted) += 1;
        let lane = self.of(member(&task.header).lane);
        lane.spare_newest();
        lane.behind().push(task, is_accepted);
    }

    pub(crate) fn take(&mut self, spec: LaneSpec, place: Place) -> TaskRef {
        *self.count(matches!(place, Place::Held(_))) -= 1;
        self.of(spec).behind().take(place)
    }

    /// One of the two lists of every lane, each in order.
    fn tasks(&self, list: fn(&Behind) -> &List) -> impl Iterator<Item = &TaskRef> {
        let lists = self.by_id.values().filter_map(|lane| lane.behind.as_deref()).map(list);
        lists.flat_map(List::iter)
    }

    pub(crate) fn held_tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.tasks(|behind| &behind.held)
    }

    fn take_all(&mut self, list: fn(&Behind) -> &List) -> Vec<TaskRef> {
        let tasks: Vec<_> = self.tasks(list).cloned().collect();
        tasks.iter().map(|task| self.take(member(&task.header).lane, task.header.place())).collect()
    }

    pub(crate) fn take_held(&mut self) -> Vec<TaskRef> {
        self.take_all(|behind| &behind.held)
    }

    pub(crate) fn take_overflow(&mut self) -> Vec<TaskRef> {
        self.take_all(|behind| &behind.overflow)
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
