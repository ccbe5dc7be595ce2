//! Workers that wait for a task of their own pool.
//!
//! **A worker in `blocking_join` sleeps only while another worker will take its task.** If none
//! will, it runs the task itself, *inline*. That is the last resort, because the two tasks then
//! share one stack. For a task that its lane holds, the same goes for the tasks in that lane's slots.

use std::cmp::Reverse;
use std::thread::Thread;
use std::{mem, ptr};

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::{Entry, Run, member, rank};
use crate::sys::sync::IS_MODEL;
use crate::task::{Flag, Header, Help, Place, TaskRef};

/// A worker that waits for a task.
pub(crate) struct Joiner {
    pub(crate) thread: Thread,
    /// If not, it is in a hook, a waker or a destructor. It may itself be the free worker that would
    /// take the task, so it always runs it.
    pub(crate) is_in_task: bool,
    /// If not, it waits for a set, and another member may release it.
    pub(crate) waits_for_no_other: bool,
}

impl Joiner {
    fn is_on(&self, thread: &Thread) -> bool {
        // All threads of a model share one OS thread.
        !IS_MODEL && thread.id() == self.thread.id()
    }
}

impl Machine {
    /// Starts a task for a worker that is joining `header`, if the rule says that it must.
    pub(crate) fn start_inline(
        &mut self,
        header: &Header,
        joiner: &Joiner,
        fx: &mut Effects,
    ) -> Result<Entry, Help> {
        header.set(Flag::JoinedByWorker, true);
        let Place::Held(_) = header.place() else {
            return self.start_if_stranded(header, joiner, fx).ok_or(Help::Waiting);
        };
        let spec = member(header).lane;
        let is_on_its_stack = |task: &&TaskRef| match task.header.place() {
            Place::Running(slot) => {
                self.workers.thread(slot).is_some_and(|thread| joiner.is_on(thread))
            }
            Place::Inline => joiner.is_on(&self.inline[self.inline_index(&task.header)].1),
            _ => false,
        };
        // A task that has finished, and whose worker is in a waker, is about to give its slot up.
        let is_kept = |task: &&TaskRef| task.header.is_pending() && is_on_its_stack(task);
        let kept = self.lanes.get(spec).in_slots().filter(is_kept).count();
        // A timeout will end the wait.
        let kept = if header.deadline().is_some() { 0 } else { kept };
        let lane = self.lanes.of(spec);
        if kept > 0 && kept + lane.behind().slots_kept_by_joiners(header) >= spec.limit {
            return Err(Help::Deadlock);
        }
        lane.behind().note_joiner(header, 0);
        let is_unstarted = |task: &&TaskRef| !matches!(task.header.place(), Place::Running(_));
        let ahead: Vec<_> = lane.in_slots().filter(is_unstarted).cloned().collect();
        let started =
            ahead.iter().find_map(|task| self.start_if_stranded(&task.header, joiner, fx));
        // Its slots are kept for good only if it now sleeps.
        if started.is_none()
            && joiner.waits_for_no_other
            && matches!(header.place(), Place::Held(_))
        {
            self.lanes.of(spec).behind().note_joiner(header, kept);
        }
        started.ok_or(Help::Waiting)
    }

    fn start_if_stranded(
        &mut self,
        header: &Header,
        joiner: &Joiner,
        fx: &mut Effects,
    ) -> Option<Entry> {
        let entry = match header.place() {
            Place::Queued(position) if joiner.is_in_task && self.is_spoken_for(header) => {
                self.note_joined(self.queue.get(header, position).task.clone());
                return None;
            }
            Place::Queued(position) => self.dequeue(header, position),
            // The joiner is about to block, which will let the task start.
            Place::Parked(position) if joiner.is_in_task && self.has_sure_thread() => {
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
            self.inline.push((run, joiner.thread.clone()));
        });
        self.rebalance(fx);
        started
    }

    /// Whether the task is near enough the front of the queue for another worker to take it.
    fn is_spoken_for(&self, header: &Header) -> bool {
        let count = self.available().saturating_sub(self.unlent());
        matches!(header.place(), Place::Queued(at) if self.queue.is_within(count, header, at))
    }

    /// Whether a parked task would get a thread, if the running ones all blocked.
    fn has_sure_thread(&self) -> bool {
        self.spare_threads(0) > 0 && self.unlent() == 0
    }

    fn note_joined(&mut self, task: TaskRef) {
        let order = |task: &TaskRef| match task.header.place() {
            Place::Queued(position) => Some((Reverse(rank(&task.header)), position)),
            _ => None,
        };
        if let Err(index) = self.joined.binary_search_by_key(&order(&task), order) {
            self.joined.insert(index, task);
        }
    }

    /// Takes a task out of the queue before its turn.
    pub(super) fn dequeue(&mut self, header: &Header, position: u64) -> Entry {
        self.joined.retain(|task| !ptr::eq(&task.header, header));
        self.queue.remove(header, position)
    }

    /// Wakes each joiner whose task no worker will take any more, as when a more urgent task has
    /// come. `joined` is in the queue's order, so those tasks are at its back.
    #[cold]
    pub(super) fn review_joins(&mut self, fx: &mut Effects) {
        // A task that has left the queue is held by its worker or by an effect as well (invariant 5).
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
        if task.header.has(Flag::JoinedByWorker) {
            fx.push(Effect::WakeJoiner(task.clone()));
        } else {
            self.lanes.wake_a_joiner(&task.header, fx);
        }
    }

    pub(super) fn take_inline(&mut self, task: &Header) -> Run {
        self.inline.swap_remove(self.inline_index(task)).0
    }

    pub(super) fn inline_index(&self, task: &Header) -> usize {
        let index = self.inline.iter().rposition(|(run, _)| run.task.header.id == task.id);
        index.expect("an inline task is listed")
    }
}
