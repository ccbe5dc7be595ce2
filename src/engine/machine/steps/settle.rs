//! *Settling* a finished run: counting it as completed, and freeing its capacity.
//!
//! A worker settles its task when it asks for the next. The task's handle, `stats` or a submitter
//! may do so sooner, so that a caller who has seen a result also finds the capacity free.

use super::{Effects, Machine};
use crate::engine::machine::stores::{Run, WorkerState};
use crate::sys::clock::Moment;
use crate::task::{Header, Outcome, Place, TaskRef};

impl Machine {
    #[inline(always)]
    pub(super) fn finish(&mut self, slot: usize, now: Moment, fx: &mut Effects) {
        let WorkerState::Running(run) = self.workers.assign(slot, WorkerState::Returning) else {
            unreachable!("a running task's worker is running it")
        };
        self.count_run(run, now, fx);
    }

    #[inline(always)]
    pub(super) fn count_run(&mut self, run: Run, now: Moment, fx: &mut Effects) {
        self.on_run_end(&run, now);
        let Run { task, began, is_stuck, .. } = run;
        if let Some(profile) = &mut self.profile {
            profile.on_end(task.header.kind, now.since(began));
        }
        self.shedder.on_end(task.header.priority, began, now);
        self.counters.completed += 1;
        self.stuck.on_end(is_stuck);
        self.drop_timeout(&task.header);
        // Only a periodic task finishes a run with no outcome.
        match task.header.outcome() {
            Some(outcome) => self.counters.panicked += u64::from(outcome == Outcome::Panicked),
            None if task.header.is_pending() => {
                self.repeat(task, began, fx);
                return self.rebalance(fx);
            }
            // The periodic task was stopped during this run, and the worker has resolved its
            // handle.
            None => self.counters.cancelled += 1,
        }
        self.leave_lane(&task.header, fx);
        task.header.set_place(Place::Ended);
    }

    /// Settles a task whose run is over, unless the task is settled already.
    pub(crate) fn settle(&mut self, task: &Header, fx: &mut Effects) {
        match task.place() {
            Place::Running(slot) => self.finish(slot, self.stamp(), fx),
            Place::Inline => {
                let run = self.take_inline(task);
                self.count_run(run, self.stamp(), fx);
            }
            _ => return,
        }
        self.rebalance(fx);
    }

    /// Settles a worker's task before the worker calls the waker, so that a waker that stalls
    /// cannot hold up the task's successor in its lane.
    pub(crate) fn settle_before_waker(&mut self, slot: usize, fx: &mut Effects) {
        if let WorkerState::Running(_) = self.workers.state(slot) {
            self.finish(slot, self.stamp(), fx);
            self.run_effects_first(slot, fx);
        }
    }

    /// Settles the finished tasks of the workers whose slots, modulo 64, are set in `mask`.
    pub(crate) fn settle_slots(&mut self, mut mask: u64, fx: &mut Effects) {
        while mask != 0 {
            for slot in (mask.trailing_zeros() as usize..self.workers.slots()).step_by(64) {
                if matches!(self.workers.state(slot), WorkerState::Running(run) if run.task.header.outcome().is_some())
                {
                    self.finish(slot, self.stamp(), fx);
                }
            }
            mask &= mask - 1;
        }
        self.rebalance(fx);
    }

    /// Settles the finished tasks whose workers have no waker to call.
    pub(super) fn settle_quiet_tasks(&mut self, fx: &mut Effects) {
        let finished = self.started().filter(|task| task.header.has_finished_quietly());
        for task in finished.cloned().collect::<Vec<_>>() {
            self.settle(&task.header, fx);
        }
    }

    pub(super) fn runs(&self) -> impl Iterator<Item = &Run> {
        self.workers.runs().chain(self.inline.iter().map(|(run, _)| run))
    }

    /// The tasks that have started and are not yet counted as completed.
    pub(super) fn started(&self) -> impl Iterator<Item = &TaskRef> {
        self.runs().map(|run| &run.task)
    }
}
