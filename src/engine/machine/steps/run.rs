//! What a worker does next.

use std::sync::Arc;
use std::time::Duration;

use super::{Effects, Machine};
use crate::State;
use crate::engine::machine::rules::cpu_limit::Mark;
use crate::engine::machine::stores::{Check, Entry, Run, WorkerState};
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::sys::thread_state::OsThread;
use crate::task::Place;

pub(crate) enum Step {
    Run(Entry),
    /// Carry out the effects and ask again. A worker takes no task, and joins no stack, while it
    /// has user code to run.
    Again,
    /// Spin until there is a hint of work, for a short while at most, and ask again.
    Spin,
    /// Wait for the signal, or until it has been idle for this long.
    Wait(Duration),
    /// Drop the `WorkerLocal` values, and ask again.
    DropLocals,
    /// Exit, but keep the borrowed thread for `LINGER` first.
    Linger,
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
    /// It has `WorkerLocal` values.
    pub(crate) has_locals: bool,
    /// Its thread, the first time that it knows.
    pub(crate) thread: Option<OsThread>,
}

impl Machine {
    /// The worker in `slot` has no task. It keeps a reference to its last one (invariant 5).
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
            WorkerState::Idle if self.queue.is_empty() && idle.length < self.keep_alive() => {
                return Step::Wait(self.keep_alive());
            }
            WorkerState::Idle => self.workers.leave_idle(slot),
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
        if idle.would_spin && fx.slow.is_empty() && self.must_give_thread_back(now) {
            return self.retire(slot, now, fx);
        }
        self.admit_from_line(|| now, fx);
        self.announce_idle(fx);
        if !fx.slow.is_empty() {
            return self.run_effects_first(slot, fx);
        }
        if self.workers.threads() > self.config.max_threads {
            return self.retire(slot, now, fx);
        }
        if self.must_make_way(slot) {
            return self.make_way(slot, now, fx);
        }
        if let Some(entry) = self.take_overtaken(now, fx) {
            return self.start(slot, entry, now, fx);
        }
        if let Some(entry) = self.queue.pop() {
            if let Some(rule) = self.borrowing.as_mut().filter(|_| !idle.length.is_zero()) {
                rule.on_wait_paid();
            }
            let entry = self.may_start(entry, now, fx);
            return self.start(slot, entry, now, fx);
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
        if !self.has_waiting_tasks() {
            self.shedder.on_spare_worker();
        }
        let has_expired = !self.may_keep_thread(idle) || idle.length >= self.keep_alive();
        if has_expired && idle.has_locals {
            self.workers.assign(slot, WorkerState::Leaving);
            return Step::DropLocals;
        }
        if has_expired || self.is_drained() {
            return self.retire(slot, now, fx);
        }
        if idle.would_spin && self.may_spin(now) {
            self.workers.assign(slot, WorkerState::Spinning);
            return Step::Spin;
        }
        self.workers.push_idle(slot, Arc::clone(signal));
        Step::Wait(self.keep_alive())
    }

    /// Nothing counts on a spinner, so there must be an idle worker to wake in its place.
    fn may_spin(&mut self, now: Moment) -> bool {
        self.state == State::Running
            && self.parked.is_empty()
            && self.workers.spinning() == 0
            && self.workers.has_idle()
            && self.pacer.may_spin(self.workers.busy(), self.counters.completed, now)
    }

    /// How long a worker may be idle as things stand.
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
        entry.task.header.set_place(Place::Running(slot));
        let mark = self.cpu.as_ref().map(|_| Mark::Fresh);
        let run = Run { mark, ..self.begin_run(&entry, now, fx) };
        self.workers.assign(slot, WorkerState::Running(run));
        // This worker may have been what kept more from being borrowed.
        if self.borrowing.is_some() {
            self.spawn_for_queue(fx);
        }
        self.wake_for_queue(fx);
        Step::Run(entry)
    }

    /// Whether `may_start` is sure to let the task through.
    #[inline]
    pub(super) fn is_in_good_time(&self, entry: &Entry, now: Moment) -> bool {
        !entry.task.header.is_overdue(|| now) && !self.shedder.is_late(entry.since, now)
    }

    /// Ends a task that is past its deadline or is to be shed, which the timer may be late to do.
    #[inline]
    pub(super) fn may_start(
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
        // The clock is read afresh, since the task may have come after `now`.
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
        self.shedder.on_start(entry.task.header.priority, now);
        if let Some(profile) = &mut self.profile {
            profile.on_start(entry.task.header.kind, now.since(entry.since.max(self.stamped_from)));
        }
        Run::new(&entry.task, now)
    }

    pub(super) fn run_effects_first(&mut self, slot: usize, fx: &mut Effects) -> Step {
        self.workers.assign(slot, WorkerState::InUserCode);
        self.catch_up(fx);
        Step::Again
    }

    pub(super) fn retire(&mut self, slot: usize, now: Moment, fx: &mut Effects) -> Step {
        self.workers.assign(slot, WorkerState::Gone);
        if let Some(rule) = &mut self.borrowing {
            rule.on_given_back(now);
            self.spawn_for_queue(fx);
        }
        self.rebalance(fx);
        Step::Exit
    }
}
