//! What a worker does next, and the counting of finished runs.

use std::sync::Arc;
use std::time::Duration;

use super::workers::WorkerState;
use super::{Effects, Entry, Machine};
use crate::sys::signal::Signal;
use crate::task::{Header, Outcome, Place, TaskRef};

pub(crate) enum Step {
    Run(Entry),
    /// Carry out the effects and ask again. A worker takes no task, and joins no stack, while it
    /// has user code to run.
    Again,
    /// Spin until there is a hint of work, for a short while at most, and ask again.
    Spin,
    /// Wait for the signal, or until it has been idle for this long.
    Wait(Duration),
    /// Wait for the signal, or for this long, and ask again.
    Nap(Duration),
    Exit,
}

/// What a worker says about itself when it asks what to do.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct IdleReport {
    /// How long it has had no task.
    pub(crate) length: Duration,
    /// It has just run a task, or seen one that another worker took.
    pub(crate) would_spin: bool,
    /// How long other work had its CPU during a spin.
    pub(crate) lost_cpu: Option<Duration>,
}

impl Machine {
    /// The commonest step, from one task to the next with nobody to tell. It needs no look at the
    /// inbox, whose highest priority is `top`. Returns the next task and the last.
    ///
    /// It makes room for one task, and gives that to the line if anyone is in it. The inbox has no
    /// credit then, so its answers stay true either way.
    ///
    /// Workers that were searching still are, so the wake rule holds without the `wants_wake`
    /// check. The check only brings more workers to a backlog sooner.
    #[inline]
    pub(crate) fn next_quickly(&mut self, slot: usize, top: i32) -> Option<(Entry, TaskRef)> {
        let WorkerState::Running(last) = self.workers.state(slot) else { return None };
        let may_go = |entry: &Entry| {
            entry.task.header.priority >= top && !entry.task.header.is_overdue(self.clock)
        };
        let has_line = !self.line.is_empty();
        if !self.queue.peek().is_some_and(may_go)
            || last.header.outcome() != Some(Outcome::Returned)
            || self.wants_wake(self.queue.len() - 1)
            || self.workers.threads() > self.config.max_threads
            || (has_line && !(self.admits_quietly() && self.line.next_task().is_some_and(may_go)))
        {
            return None;
        }
        if has_line && self.line_outranks_queue() {
            return None;
        }
        last.header.set_place(Place::Ended);
        self.counters.completed += 1;
        let next = self.queue.pop()?;
        next.task.header.set_place(Place::Running(slot));
        let last = self.workers.swap_task(slot, Arc::clone(&next.task));
        self.drop_timeout(&last.header);
        if has_line && self.room() > 0 {
            self.counters.accepted += 1;
            self.queue.push(self.line.tasks.pop().expect("a task is next"));
        }
        Some((next, last))
    }

    /// Whether the next task in line, once admitted, would run before every queued one.
    #[inline]
    fn line_outranks_queue(&self) -> bool {
        let priority = |entry: &Entry| entry.task.header.priority;
        self.line.tasks.peek().map(priority) > self.queue.peek().map(priority)
    }

    /// The worker in `slot` has no task. It keeps a reference to the one that it last ran (5).
    pub(crate) fn next(
        &mut self,
        slot: usize,
        signal: &Arc<Signal>,
        idle: IdleReport,
        fx: &mut Effects,
    ) -> Step {
        if let Some(away) = idle.lost_cpu {
            self.back_off(away);
        }
        if self.workers.standby() == Some(slot) && fx.slow.is_empty() {
            if let Some(nap) = self.renew_standby(slot) {
                return nap;
            }
        }
        match self.workers.state(slot) {
            WorkerState::Gone => return Step::Exit,
            WorkerState::Idle if self.queue.is_empty() && idle.length < self.keep_alive() => {
                return Step::Wait(self.keep_alive());
            }
            WorkerState::Idle => self.workers.leave_idle(slot),
            WorkerState::Running(_) => {
                self.finish(slot, fx);
                self.admit_from_line(fx);
                self.announce_idle(fx);
            }
            WorkerState::Starting(Some(_)) if !fx.slow.is_empty() => return Step::Again,
            WorkerState::Searching
            | WorkerState::Spinning
            | WorkerState::InUserCode
            | WorkerState::Returning
            | WorkerState::Starting(_) => {
                if let WorkerState::Starting(Some(first)) =
                    self.workers.assign(slot, WorkerState::Returning)
                {
                    return self.start(slot, first, fx);
                }
            }
        }
        if !fx.slow.is_empty() {
            return self.run_effects_first(slot, fx);
        }
        if self.workers.threads() > self.config.max_threads {
            return self.retire(slot, fx);
        }
        if let Some(entry) = self.queue.pop() {
            return self.start(slot, entry, fx);
        }
        if self.is_drained() || idle.length >= self.keep_alive() {
            return self.retire(slot, fx);
        }
        self.rest(slot, signal, idle)
    }

    /// How long a worker may be idle as things stand.
    #[inline]
    pub(super) fn keep_alive(&self) -> Duration {
        if self.config.core_timeout || self.workers.threads() > self.config.core_threads {
            self.config.keep_alive
        } else {
            Duration::MAX
        }
    }

    #[inline]
    fn start(&mut self, slot: usize, entry: Entry, fx: &mut Effects) -> Step {
        // The timer may be late, but a task past its deadline never starts.
        if entry.task.header.is_overdue(self.clock) {
            self.expire(entry.task, fx);
            return self.run_effects_first(slot, fx);
        }
        entry.task.header.set_place(Place::Running(slot));
        self.workers.assign(slot, WorkerState::Running(Arc::clone(&entry.task)));
        self.wake_for_queue(fx);
        Step::Run(entry)
    }

    fn run_effects_first(&mut self, slot: usize, fx: &mut Effects) -> Step {
        self.workers.assign(slot, WorkerState::InUserCode);
        self.rebalance(fx);
        Step::Again
    }

    fn retire(&mut self, slot: usize, fx: &mut Effects) -> Step {
        self.workers.assign(slot, WorkerState::Gone);
        self.rebalance(fx);
        Step::Exit
    }

    #[inline]
    fn finish(&mut self, slot: usize, fx: &mut Effects) {
        let WorkerState::Running(task) = self.workers.assign(slot, WorkerState::Returning) else {
            unreachable!("a running task's worker is running it")
        };
        self.count_run(task, fx);
    }

    #[inline]
    fn count_run(&mut self, task: TaskRef, fx: &mut Effects) {
        self.counters.completed += 1;
        self.drop_timeout(&task.header);
        match task.header.outcome() {
            Some(outcome) => {
                self.counters.panicked += u64::from(outcome == Outcome::Panicked);
                task.header.set_place(Place::Ended);
            }
            // Only a series finishes a run with no outcome. It either goes on or ends here.
            None => {
                self.repeat(task, (self.clock)(), fx);
                self.rebalance(fx);
            }
        }
    }

    /// Counts a task whose run is over, unless that has been done.
    pub(crate) fn settle(&mut self, task: &Header, fx: &mut Effects) {
        match task.place() {
            Place::Running(slot) => self.finish(slot, fx),
            Place::Inline => {
                let index = self.inline_index(task);
                let task = self.inline.swap_remove(index);
                self.count_run(task, fx);
            }
            _ => return,
        }
        self.rebalance(fx);
    }

    /// Settles the finished tasks of the workers whose slots, modulo 64, are set in `mask`.
    pub(crate) fn settle_slots(&mut self, mut mask: u64, fx: &mut Effects) {
        while mask != 0 {
            for slot in (mask.trailing_zeros() as usize..self.workers.slots()).step_by(64) {
                if matches!(self.workers.state(slot), WorkerState::Running(task) if task.header.outcome().is_some())
                {
                    self.finish(slot, fx);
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

    /// Starts a queued task for the worker that is joining it.
    pub(crate) fn start_inline(&mut self, header: &Header, fx: &mut Effects) -> Option<Entry> {
        header.set_joined_by_worker();
        let Place::Queued(position) = header.place() else { return None };
        let entry = self.queue.remove(header.priority, position);
        let started = if header.is_overdue(self.clock) {
            self.expire(entry.task, fx);
            None
        } else {
            header.set_place(Place::Inline);
            self.inline.push(Arc::clone(&entry.task));
            Some(entry)
        };
        self.rebalance(fx);
        started
    }

    pub(super) fn inline_index(&self, task: &Header) -> usize {
        let index = self.inline.iter().position(|other| other.header.id == task.id);
        index.expect("an inline task is listed")
    }

    /// The tasks that have started and are not yet counted as completed.
    pub(super) fn started(&self) -> impl Iterator<Item = &TaskRef> {
        let on_workers = self.workers.states().filter_map(|state| match state {
            WorkerState::Running(task) => Some(task),
            _ => None,
        });
        on_workers.chain(&self.inline)
    }
}
