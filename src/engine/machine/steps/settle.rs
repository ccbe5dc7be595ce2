//! Counting finished runs, and freeing their room.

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

    /// `finish`, before the worker is back. No task counts on one that will have to make way.
    #[inline]
    fn finish_for_worker(&mut self, slot: usize, fx: &mut Effects) {
        self.finish(slot, self.stamp(), fx);
        if self.has_last_proven_thread() {
            self.workers.assign(slot, WorkerState::InUserCode);
        }
    }

    #[inline(always)]
    pub(super) fn count_run(
        &mut self,
        Run { task, began, is_stuck, mark }: Run,
        now: Moment,
        fx: &mut Effects,
    ) {
        if let (Some(cpu), Some(mark)) = (&mut self.cpu, mark) {
            cpu.on_end(task.header.kind, mark, began, now);
        }
        if let Some(profile) = &mut self.profile {
            profile.on_end(task.header.kind, now.since(began));
        }
        self.shedder.on_end(task.header.priority, began, now);
        self.counters.completed += 1;
        self.stuck.on_end(is_stuck);
        self.drop_timeout(&task.header);
        // Only a series finishes a run with no outcome.
        match task.header.outcome() {
            Some(outcome) => self.counters.panicked += u64::from(outcome == Outcome::Panicked),
            None if task.header.is_pending() => {
                self.repeat(task, began, fx);
                return self.rebalance(fx);
            }
            // It was stopped during this run, and its worker has resolved its handle.
            None => self.counters.cancelled += 1,
        }
        self.leave_lane(&task.header, fx);
        task.header.set_place(Place::Ended);
    }

    /// Counts a task whose run is over, unless that has been done.
    pub(crate) fn settle(&mut self, task: &Header, fx: &mut Effects) {
        match task.place() {
            Place::Running(slot) => self.finish_for_worker(slot, fx),
            Place::Inline => {
                let run = self.take_inline(task);
                self.count_run(run, self.stamp(), fx);
            }
            _ => return,
        }
        self.rebalance(fx);
    }

    /// For a worker whose task has a lane to pass on, which a waker that stalls must not hold up.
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
                    self.finish_for_worker(slot, fx);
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
