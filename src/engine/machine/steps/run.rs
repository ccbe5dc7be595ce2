//! What a worker does next.

use std::sync::Arc;
use std::time::Duration;

use super::{Effects, Machine};
use crate::State;
use crate::engine::machine::stores::{Check, Entry, Run, WorkerState};
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::sys::thread_state::OsThread;
use crate::task::Place;

pub(crate) enum Step {
    Run(Entry),
    /// Carry out the effects and ask again. The effects may run user code, so until they are done
    /// the worker takes no task and does not join the idle stack.
    Again,
    /// Spin until there is a hint of work, for a short while at most, and ask again.
    Spin,
    /// Wait for the signal, or until the worker has been idle for this long.
    Wait(Duration),
    /// Drop the `WorkerLocal` values, and ask again.
    DropLocals,
    Exit,
}

/// What a worker says about itself when it asks what to do.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct IdleReport {
    /// How long the worker has had no task.
    pub(crate) length: Duration,
    /// The worker has just run a task, or seen a task that another worker took.
    pub(crate) would_spin: bool,
    /// How long other work had the worker's CPU during a spin.
    pub(crate) lost_cpu: Option<Duration>,
    /// The worker has `WorkerLocal` values.
    pub(crate) has_locals: bool,
    /// The worker's thread, in the first report after the OS has identified it.
    pub(crate) thread: Option<OsThread>,
}

impl Machine {
    /// Decides the next step of the worker in `slot`, and settles its previous task if necessary.
    /// The worker keeps a reference to that task (invariant 5).
    #[inline(always)]
    pub(crate) fn next(
        &mut self,
        slot: usize,
        signal: &Arc<Signal>,
        idle: IdleReport,
        now: Moment,
        fx: &mut Effects,
    ) -> Step {
        if let Some(away) = idle.lost_cpu {
            self.pacer.on_lost_cpu(away, now);
        }
        if idle.thread.is_some() {
            self.workers.spawn_in(slot).os_thread = idle.thread;
        }
        match self.workers.state(slot) {
            WorkerState::Gone => return Step::Exit,
            WorkerState::Idle
                if self.backlog.runnable() == 0 && idle.length < self.keep_alive() =>
            {
                return Step::Wait(self.keep_alive());
            }
            WorkerState::Idle => drop(self.workers.leave_idle(slot)),
            WorkerState::Running(_) => self.finish(slot, now, fx),
            WorkerState::Starting(Some(_)) if !fx.slow.is_empty() => return Step::Again,
            WorkerState::Searching
            | WorkerState::Spinning
            | WorkerState::InUserCode
            | WorkerState::Leaving
            | WorkerState::Returning
            | WorkerState::Starting(_) => {
                if let WorkerState::Starting(Some(first)) =
                    self.workers.assign(slot, WorkerState::Returning)
                {
                    // A wait for a new thread is no sign of overload, so this task is not shed.
                    let first = self.unless_overdue(first, fx);
                    return self.start(slot, first, now, fx);
                }
            }
        }
        self.dispatch(|| now, fx);
        self.reserve_for_worker(now, fx);
        self.announce_idle(fx);
        if !fx.slow.is_empty() {
            return self.run_effects_first(slot, fx);
        }
        if self.workers.threads() > self.config.max_threads {
            return self.retire(slot, fx);
        }
        if let Some(entry) = self.take_next() {
            let entry = self.unless_overdue_or_shed(entry, now, fx);
            return self.start(slot, entry, now, fx);
        }
        if !self.has_waiting_tasks() {
            self.shedder.on_spare_worker();
        }
        self.rest(slot, signal, idle, now, fx)
    }

    /// For a worker that has found no task to take.
    fn rest(
        &mut self,
        slot: usize,
        signal: &Arc<Signal>,
        idle: IdleReport,
        now: Moment,
        fx: &mut Effects,
    ) -> Step {
        let has_expired = idle.length >= self.keep_alive();
        if has_expired && idle.has_locals {
            self.workers.assign(slot, WorkerState::Leaving);
            return Step::DropLocals;
        }
        if has_expired || self.is_drained() {
            return self.retire(slot, fx);
        }
        if idle.would_spin && self.may_spin(now) {
            self.workers.assign(slot, WorkerState::Spinning);
            return Step::Spin;
        }
        self.workers.push_idle(slot, Arc::clone(signal), self.warm.contains(&slot));
        Step::Wait(self.keep_alive())
    }

    /// The wake protocol does not rely on a spinner, so spinning needs an idle worker that can be
    /// woken as well.
    fn may_spin(&mut self, now: Moment) -> bool {
        self.state == State::Running
            && self.backlog.is_empty()
            && self.workers.spinning() == 0
            && self.workers.has_idle()
            && self.pacer.may_spin(self.workers.busy(), self.counters.completed, now)
    }

    /// How long a worker may stay idle, given the current number of threads.
    #[inline]
    pub(super) fn keep_alive(&self) -> Duration {
        if self.config.core_timeout || self.workers.staying() > self.config.core_threads {
            self.config.keep_alive
        } else {
            Duration::MAX
        }
    }

    #[inline(always)]
    fn start(&mut self, slot: usize, entry: Option<Entry>, now: Moment, fx: &mut Effects) -> Step {
        let Some(entry) = entry else {
            return self.run_effects_first(slot, fx);
        };
        let run_state = self.on_run_start(&entry.task.header);
        entry.task.header.set_place(Place::Running(slot));
        let run = Run { run_state, ..self.begin_run(&entry, now, fx) };
        self.workers.assign(slot, WorkerState::Running(run));
        self.wake_for_queue(fx);
        Step::Run(entry)
    }

    /// Whether `unless_overdue_or_shed` is sure to let the task through.
    #[inline]
    pub(super) fn is_in_good_time(&self, entry: &Entry, now: Moment) -> bool {
        !entry.task.header.is_overdue(|| now) && !self.shedder.is_late(entry.since, now)
    }

    /// Returns the task if it may start. Ends it instead if it is past its deadline or must be
    /// shed, since the timer may be late in doing so.
    #[inline]
    pub(super) fn unless_overdue_or_shed(
        &mut self,
        entry: Entry,
        now: Moment,
        fx: &mut Effects,
    ) -> Option<Entry> {
        let entry = self.unless_overdue(entry, fx)?;
        if self.must_shed(&entry, now) {
            self.shed(entry.task, fx);
            return None;
        }
        Some(entry)
    }

    #[inline]
    fn unless_overdue(&mut self, entry: Entry, fx: &mut Effects) -> Option<Entry> {
        // Read the clock again, since the task may have arrived after the worker last read it.
        if entry.task.header.is_overdue(self.clock) {
            self.expire(entry.task, fx);
            return None;
        }
        Some(entry)
    }

    #[inline]
    pub(super) fn begin_run(&mut self, entry: &Entry, now: Moment, fx: &mut Effects) -> Run {
        if let Some(deadline) = self.stuck.deadline(now) {
            self.timer.check_by(Check::Stuck, now, deadline, fx);
        }
        self.note_origin(entry.task.header.tie.origin(), &entry.task.header.pool);
        self.forget_joiner(&entry.task.header);
        self.shedder.on_start(entry.task.header.priority, now);
        if let Some(profile) = &mut self.profile {
            profile.on_start(entry.task.header.kind, now.since(entry.since.max(self.stamped_from)));
        }
        Run::new(entry, now)
    }

    pub(super) fn run_effects_first(&mut self, slot: usize, fx: &mut Effects) -> Step {
        self.workers.assign(slot, WorkerState::InUserCode);
        self.catch_up(fx);
        Step::Again
    }

    pub(super) fn retire(&mut self, slot: usize, fx: &mut Effects) -> Step {
        self.workers.assign(slot, WorkerState::Gone);
        self.rebalance(fx);
        Step::Exit
    }
}
