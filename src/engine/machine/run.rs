//! What a worker does next, and the counting of finished runs.

use std::sync::Arc;
use std::time::Duration;

use super::workers::WorkerState;
use super::{Effects, Machine};
use crate::sys::clock::Clock;
use crate::sys::signal::Signal;
use crate::task::{Header, Outcome, Place, TaskRef};

pub(crate) enum Step {
    Run(TaskRef),
    /// Carry out the effects and ask again. A worker takes no task, and joins no stack, while it
    /// has user code to run.
    Again,
    /// Spin until there is a hint of work, for a short while at most, and ask again.
    Spin,
    /// Wait for the signal, or until it has been idle for this long.
    Wait(Duration),
    Exit,
}

/// What a worker says about itself when it asks what to do.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct IdleReport {
    /// How long it has had no task.
    pub(crate) length: Duration,
    pub(crate) would_spin: bool,
}

impl Machine {
    /// The commonest step, from one plain task to the next with nobody to tell. It needs no look
    /// at the inbox and leaves the credit valid. Returns the next task and the last.
    ///
    /// Workers that were searching still are, so the wake rule holds without the `wants_wake`
    /// check. The check only brings more workers to a backlog sooner.
    #[inline]
    pub(crate) fn next_quickly(&mut self, slot: usize) -> Option<(TaskRef, TaskRef)> {
        let WorkerState::Running(last) = self.workers.state(slot) else { return None };
        let is_plain = self.queue.peek_normal()?.header.timing().is_none()
            && last.header.timing().is_none()
            && last.header.outcome() == Some(Outcome::Returned);
        if !is_plain
            || self.wants_wake(self.queue.len() - 1)
            || self.permits.has_waiters()
            || self.workers.threads() > self.config.max_threads
        {
            return None;
        }
        last.header.set_place(Place::Ended);
        self.counters.completed += 1;
        let next = self.queue.pop()?;
        next.header.set_place(Place::Running(slot));
        let last = self.workers.swap_task(slot, Arc::clone(&next));
        Some((next, last))
    }

    /// The worker in `slot` has no task. It keeps a reference to the one that it last ran (5).
    pub(crate) fn next(
        &mut self,
        slot: usize,
        signal: &Arc<Signal>,
        idle: IdleReport,
        now: Clock<'_>,
        fx: &mut Effects,
    ) -> Step {
        match self.workers.state(slot) {
            WorkerState::Gone => return Step::Exit,
            WorkerState::Idle if self.queue.is_empty() && idle.length < self.keep_alive() => {
                return Step::Wait(self.keep_alive());
            }
            WorkerState::Idle => self.workers.leave_idle(slot),
            WorkerState::Running(_) => {
                self.finish(slot, now, fx);
                self.grant_permits(fx);
                self.announce_idle(fx);
            }
            WorkerState::Searching
            | WorkerState::InUserCode
            | WorkerState::Returning
            | WorkerState::Starting(_) => {
                if let WorkerState::Starting(Some(first)) =
                    self.workers.assign(slot, WorkerState::Returning)
                {
                    return self.start(slot, first, now, fx);
                }
            }
        }
        if !fx.slow.is_empty() {
            return self.run_effects_first(slot, fx);
        }
        if self.workers.threads() > self.config.max_threads {
            return self.retire(slot, fx);
        }
        if let Some(task) = self.queue.pop() {
            return self.start(slot, task, now, fx);
        }
        if self.is_drained() || idle.length >= self.keep_alive() {
            return self.retire(slot, fx);
        }
        if idle.would_spin && self.may_spin() {
            self.workers.assign(slot, WorkerState::Searching);
            return Step::Spin;
        }
        self.workers.push_idle(slot, Arc::clone(signal));
        Step::Wait(self.keep_alive())
    }

    /// How long a worker may be idle as things stand.
    #[inline]
    fn keep_alive(&self) -> Duration {
        if self.config.core_timeout || self.workers.threads() > self.config.core_threads {
            self.config.keep_alive
        } else {
            Duration::MAX
        }
    }

    #[inline]
    fn start(&mut self, slot: usize, task: TaskRef, now: Clock<'_>, fx: &mut Effects) -> Step {
        // The timer may be late, but a task past its deadline never starts.
        if task.header.is_overdue(now) {
            self.expire(task, now(), fx);
            return self.run_effects_first(slot, fx);
        }
        task.header.set_place(Place::Running(slot));
        self.workers.assign(slot, WorkerState::Running(Arc::clone(&task)));
        self.wake_for_queue(fx);
        Step::Run(task)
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
    fn finish(&mut self, slot: usize, now: Clock<'_>, fx: &mut Effects) {
        let WorkerState::Running(task) = self.workers.assign(slot, WorkerState::Returning) else {
            unreachable!("a running task's worker is running it")
        };
        self.count_run(task, now, fx);
    }

    #[inline]
    fn count_run(&mut self, task: TaskRef, now: Clock<'_>, fx: &mut Effects) {
        self.counters.completed += 1;
        self.drop_timeout(&task.header);
        match task.header.outcome() {
            Some(outcome) => {
                self.counters.panicked += u64::from(outcome == Outcome::Panicked);
                task.header.set_place(Place::Ended);
            }
            // Only a series finishes a run with no outcome. It either goes on or ends here.
            None => {
                self.repeat(task, now(), fx);
                self.rebalance(fx);
            }
        }
    }

    /// Counts a task whose run is over, unless that has been done.
    pub(crate) fn settle(&mut self, task: &Header, now: Clock<'_>, fx: &mut Effects) {
        match task.place() {
            Place::Running(slot) => self.finish(slot, now, fx),
            Place::Inline => {
                let index = self.inline_index(task);
                let task = self.inline.swap_remove(index);
                self.count_run(task, now, fx);
            }
            _ => return,
        }
        self.rebalance(fx);
    }

    /// Settles the tasks that pass `test`, which implies that they have a result. False if none did.
    pub(super) fn settle_where(&mut self, test: fn(&Header) -> bool, fx: &mut Effects) -> bool {
        let finished: Vec<TaskRef> =
            self.started().filter(|task| test(&task.header)).cloned().collect();
        for task in &finished {
            self.settle(&task.header, &|| unreachable!("only a series needs the time"), fx);
        }
        !finished.is_empty()
    }

    /// Starts a queued task for the worker that is joining it.
    pub(crate) fn start_inline(
        &mut self,
        header: &Header,
        now: Clock<'_>,
        fx: &mut Effects,
    ) -> Option<TaskRef> {
        header.set_joined_by_worker();
        let Place::Queued(position) = header.place() else { return None };
        let task = self.queue.remove(header.priority, position);
        let started = if header.is_overdue(now) {
            self.expire(task, now(), fx);
            None
        } else {
            header.set_place(Place::Inline);
            self.inline.push(Arc::clone(&task));
            Some(task)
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
