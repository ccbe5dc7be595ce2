//! Workers that wait for a task of their own pool.
//!
//! **A worker in `blocking_join` sleeps only while another worker will take its task.** If none
//! will, it runs the task itself, *inline*. That is the last resort, because the two tasks then
//! share one stack.

use std::collections::HashSet;
use std::sync::Arc;

use super::workers::Run;
use super::{Effect, Effects, Entry, Machine};
use crate::task::{Header, Place, TaskRef};

impl Machine {
    /// Starts a queued task for the worker that is joining it, unless another will take it. For a
    /// task that its lane holds, the same goes for the first queued task of that lane.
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
        if let (Place::Held(position), Some(member)) = (header.place(), header.lane()) {
            self.lanes.note_joiner(header, position);
            let is_ahead =
                |task: &&TaskRef| task.header.lane().is_some_and(|m| m.lane.id == member.lane.id);
            let ahead = self.queue.iter().find(is_ahead)?.clone();
            return self.start_if_stranded(&ahead.header, in_task, fx);
        }
        self.start_if_stranded(header, in_task, fx)
    }

    fn start_if_stranded(
        &mut self,
        header: &Header,
        in_task: bool,
        fx: &mut Effects,
    ) -> Option<Entry> {
        let Place::Queued(position) = header.place() else { return None };
        let spoken_for = self.spoken_for().find(|task| task.header.id == header.id).cloned();
        if let Some(task) = spoken_for.filter(|_| in_task) {
            if !self.joined.iter().any(|other| Arc::ptr_eq(other, &task)) {
                self.joined.push(task);
            }
            return None;
        }
        let entry = self.queue.remove(header.priority, position);
        let started = self.may_start(entry, fx).inspect(|entry| {
            header.set_place(Place::Inline);
            let run = self.begin_run(&entry.task, fx);
            self.inline.push(run);
        });
        self.rebalance(fx);
        started
    }

    /// The tasks near enough the front of the queue for other workers to take them.
    fn spoken_for(&self) -> impl Iterator<Item = &TaskRef> {
        self.queue.iter().take(self.available_beyond_cpu_limit())
    }

    /// Wakes the joiners whose tasks have lost their workers, as to a more urgent task.
    #[cold]
    pub(super) fn review_joins(&mut self, fx: &mut Effects) {
        let spoken_for: Option<HashSet<_>> = (self.queue.len() > self.available_beyond_cpu_limit())
            .then(|| self.spoken_for().map(|task| task.header.id).collect());
        for task in std::mem::take(&mut self.joined) {
            match task.header.place() {
                Place::Queued(_)
                    if spoken_for.as_ref().is_none_or(|ids| ids.contains(&task.header.id)) =>
                {
                    self.joined.push(task)
                }
                Place::Queued(_) => {
                    self.lanes.wake_joiners(&task.header, fx);
                    if task.header.is_joined_by_worker() {
                        fx.push(Effect::WakeJoiner(task));
                    }
                }
                // This transition moved it, so a worker or an effect has a reference too (5).
                _ => {}
            }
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
