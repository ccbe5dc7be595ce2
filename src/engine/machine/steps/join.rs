//! Workers that wait for a task of their own pool. Such a worker is a *joiner*.
//!
//! **A worker in `blocking_join` sleeps only while another worker will take the joined task.**
//! Otherwise the joiner runs the task itself, *inline*. That is the last resort, because the two
//! tasks then share one stack. If the joined task is held in a lane, the rule applies to the tasks
//! that have the lane's slots.

use std::mem;
use std::thread::Thread;

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::{Entry, Run, member};
use crate::sys::sync::IS_MODEL;
use crate::task::{Flag, Header, Help, Place, TaskRef};

/// A worker that waits for a task.
pub(crate) struct Joiner {
    pub(crate) thread: Thread,
    /// False if the joiner is in a hook, a waker or a destructor. The joiner may then itself be the
    /// free worker that would take the task, so it always runs the task inline.
    pub(crate) is_in_task: bool,
    /// False if the joiner waits for any task of a set, so that another task may end the wait.
    pub(crate) waits_for_no_other: bool,
}

impl Joiner {
    fn is_on(&self, thread: &Thread) -> bool {
        // All threads of a loom model share one OS thread.
        !IS_MODEL && thread.id() == self.thread.id()
    }
}

impl Machine {
    /// Starts a task inline for a worker that is joining `header`, if no other worker will take it.
    /// The task is `header` itself, or a task ahead of `header` in its lane.
    pub(crate) fn start_inline(
        &mut self,
        header: &Header,
        joiner: &Joiner,
        fx: &mut Effects,
    ) -> Result<Entry, Help> {
        header.set(Flag::JoinedByWorker, true);
        if !header.is_held() {
            return self.start_if_stranded(header, joiner, fx).ok_or(Help::Waiting);
        }
        let spec = member(header).lane;
        let is_on_its_stack = |task: &&TaskRef| match task.header.place() {
            Place::Running(slot) => {
                self.workers.thread(slot).is_some_and(|thread| joiner.is_on(thread))
            }
            Place::Inline => joiner.is_on(&self.inline[self.inline_index(&task.header)].1),
            _ => false,
        };
        // A finished task keeps no slot: its worker is in a waker, and is about to free the slot.
        let is_kept = |task: &&TaskRef| task.header.is_pending() && is_on_its_stack(task);
        let kept = self.lanes.get(spec).in_slots().filter(is_kept).count();
        // If the joined task has a deadline, the timeout ends the wait, so there is no deadlock.
        let kept = if header.deadline().is_some() { 0 } else { kept };
        let lane = self.lanes.of(spec);
        if kept > 0 && kept + lane.queue().slots_kept_by_joiners(header) >= spec.limit {
            return Err(Help::Deadlock);
        }
        lane.queue().note_joiner(header, 0);
        let is_unstarted = |task: &&TaskRef| !matches!(task.header.place(), Place::Running(_));
        let ahead: Vec<_> = lane.in_slots().filter(is_unstarted).cloned().collect();
        let started =
            ahead.iter().find_map(|task| self.start_if_stranded(&task.header, joiner, fx));
        // The joiner keeps its slots indefinitely only if it now goes to sleep.
        if started.is_none() && joiner.waits_for_no_other && header.is_held() {
            self.lanes.of(spec).queue().note_joiner(header, kept);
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
            Place::Queued(position) if joiner.is_in_task && self.is_sure_of_worker(header) => {
                self.joined.insert(header.id, self.backlog.get(header, position).task.clone());
                return None;
            }
            Place::Queued(position) => self.backlog.remove(header, position),
            // The task may be waiting for the capacity that the joiner's own task uses.
            Place::Waiting(position) => self.waiters.tasks.remove(header, position),
            _ => return None,
        };
        let now = (self.clock)();
        let started = self.unless_overdue_or_shed(entry, now, fx).inspect(|entry| {
            self.accept(header);
            self.release_reservation(header);
            header.set_place(Place::Inline);
            let run = self.begin_run(entry, now, fx);
            self.inline.push((run, joiner.thread.clone()));
        });
        self.rebalance(fx);
        started
    }

    /// Whether another worker will take this task from the backlog.
    fn is_sure_of_worker(&self, header: &Header) -> bool {
        let Place::Queued(position) = header.place() else { return false };
        let workers = self.available();
        if !self.has_limit() {
            return self.backlog.is_within(workers, header, position);
        }
        // A throttled task needs only a thread to be had, since the joiner is about to block and so
        // will stop counting against the limit.
        workers >= self.backlog.runnable()
            && (self.backlog.unreserved() == 0 || self.obtainable_threads(0) > 0)
    }

    /// Wakes each joiner whose task is no longer sure of a worker, as when a more urgent task has
    /// arrived.
    #[cold]
    pub(super) fn review_joins(&mut self, fx: &mut Effects) {
        let is_sure = |task: &TaskRef| self.is_sure_of_worker(&task.header);
        // Under a limit the answer is the same for every task.
        let checked = if self.has_limit() { 1 } else { usize::MAX };
        if self.joined.values().take(checked).all(is_sure) {
            return;
        }
        for (id, task) in mem::take(&mut self.joined) {
            match self.is_sure_of_worker(&task.header) {
                true => drop(self.joined.insert(id, task)),
                false => self.wake_joiner(&task, fx),
            }
        }
    }

    /// For a task that is starting or ending.
    #[inline]
    pub(super) fn forget_joiner(&mut self, task: &Header) {
        if !self.joined.is_empty() {
            self.joined.remove(&task.id);
        }
    }

    /// Called for a task that is in the backlog or about to join it. Wakes the task's joiner, or
    /// else a worker that is joining a later task of the same lane, to check whether it must run
    /// the task.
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
