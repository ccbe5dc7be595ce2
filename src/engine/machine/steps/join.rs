//! Workers that wait for a task of their own pool.
//!
//! **A worker in `blocking_join` sleeps only while another worker will take its task.** If none
//! will, it runs the task itself, *inline*. That is the last resort, because the two tasks then
//! share one stack. For a task that its lane holds, the same goes for the tasks in that lane's slots.

use std::cmp::Reverse;
use std::{mem, ptr};

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::{Entry, Run, member};
use crate::task::{Header, Place, TaskRef};

impl Machine {
    /// Starts a task for a worker that is joining `header`, if the rule says that it must.
    ///
    /// A joiner that is not `in_task` is in a hook, a waker or a destructor. It may itself be the
    /// free worker that would take the task, so it always runs it.
    pub(crate) fn start_inline(
        &mut self,
        header: &Header,
        in_task: bool,
        fx: &mut Effects,
    ) -> Option<Entry> {
        header.set_joined_by_worker();
        let Place::Held(position) = header.place() else {
            return self.start_if_stranded(header, in_task, fx);
        };
        let lane = self.lanes.of(member(header).lane);
        lane.behind().note_joiner(position);
        let is_unstarted = |task: &&TaskRef| !matches!(task.header.place(), Place::Running(_));
        let ahead: Vec<_> = lane.in_slots().filter(is_unstarted).cloned().collect();
        ahead.iter().find_map(|task| self.start_if_stranded(&task.header, in_task, fx))
    }

    fn start_if_stranded(
        &mut self,
        header: &Header,
        in_task: bool,
        fx: &mut Effects,
    ) -> Option<Entry> {
        let entry = match header.place() {
            Place::Queued(position) if in_task && self.is_spoken_for(header) => {
                self.note_joined(self.queue.get(header.priority, position).task.clone());
                return None;
            }
            Place::Queued(position) => self.dequeue(header, position),
            // The joiner is about to block, which will let the task start.
            Place::Parked(position) if in_task && self.has_sure_thread() => {
                self.parked_joins.insert(header.id, self.parked.get(header, position).task.clone());
                return None;
            }
            Place::Parked(position) => self.unpark(header, position),
            // The room that it waits for may be the joiner's own.
            Place::Waiting(position) => self.line.remove(header, position),
            _ => return None,
        };
        let now = (self.clock)();
        let started = self.may_start(entry, now, fx).inspect(|entry| {
            self.counters.accepted += u64::from(matches!(header.place(), Place::Waiting(_)));
            self.leave_limit(header);
            header.set_place(Place::Inline);
            let run = self.begin_run(entry, now, fx);
            self.inline.push(run);
        });
        self.rebalance(fx);
        started
    }

    /// Whether the task is near enough the front of the queue for another worker to take it.
    fn is_spoken_for(&self, header: &Header) -> bool {
        let count = self.available().saturating_sub(self.unlent());
        matches!(header.place(), Place::Queued(at) if self.queue.is_within(count, header.priority, at))
    }

    /// Whether a parked task would get a thread, if the running ones all blocked.
    fn has_sure_thread(&self) -> bool {
        self.spare_threads(0) > 0 && self.unlent() == 0
    }

    fn note_joined(&mut self, task: TaskRef) {
        let order = |task: &TaskRef| match task.header.place() {
            Place::Queued(position) => Some((Reverse(task.header.priority), position)),
            _ => None,
        };
        if let Err(index) = self.joined.binary_search_by_key(&order(&task), order) {
            self.joined.insert(index, task);
        }
    }

    /// Takes a task out of the queue before its turn.
    pub(super) fn dequeue(&mut self, header: &Header, position: u64) -> Entry {
        self.joined.retain(|task| !ptr::eq(&task.header, header));
        self.queue.remove(header.priority, position)
    }

    /// Wakes each joiner whose task no worker will take any more, as when a more urgent task has
    /// come. `joined` is in the queue's order, so those tasks are at its back.
    #[cold]
    pub(super) fn review_joins(&mut self, fx: &mut Effects) {
        // A task that has left the queue is held by its worker or by an effect as well (5).
        let has_left = |task: &TaskRef| !matches!(task.header.place(), Place::Queued(_));
        while self.joined.front().is_some_and(has_left) {
            self.joined.pop_front();
        }
        while self.joined.back().is_some_and(|last| !self.is_spoken_for(&last.header)) {
            let task = self.joined.pop_back().expect("there is a last");
            self.wake_joiner(&task, fx);
        }
        if !self.has_sure_thread() {
            mem::take(&mut self.parked_joins).values().for_each(|task| self.wake_joiner(task, fx));
        }
    }

    /// For when every waiting task has moved.
    pub(super) fn wake_all_joiners(&mut self, fx: &mut Effects) {
        let parked = mem::take(&mut self.parked_joins).into_values();
        for task in mem::take(&mut self.joined).into_iter().chain(parked) {
            self.wake_joiner(&task, fx);
        }
    }

    /// Has a joiner look at a task that is queued, or about to be: its own, or one behind it.
    #[inline]
    pub(super) fn wake_joiner(&mut self, task: &TaskRef, fx: &mut Effects) {
        if task.header.is_joined_by_worker() {
            fx.push(Effect::WakeJoiner(task.clone()));
        } else {
            self.lanes.wake_a_joiner(&task.header, fx);
        }
    }

    pub(super) fn take_inline(&mut self, task: &Header) -> Run {
        self.inline.swap_remove(self.inline_index(task))
    }

    pub(super) fn inline_index(&self, task: &Header) -> usize {
        let index = self.inline.iter().rposition(|run| run.task.header.id == task.id);
        index.expect("an inline task is listed")
    }
}
