//! What a worker does next, and the counting of finished runs.

use std::sync::Arc;
use std::time::Duration;

use super::shed::Shedder;
use super::workers::{Run, WorkerState};
use super::{Effects, Entry, Machine};
use crate::State;
use crate::sys::clock::Moment;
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
    /// Drop the `WorkerLocal` values, and ask again.
    DropLocals,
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
}

/// Whether a quick step may move a task on, with `top` the highest priority in the inbox.
#[inline]
fn may_go(entry: &Entry, shedder: &mut Shedder, top: i32, now: Moment) -> bool {
    entry.task.header.priority >= top
        && !entry.task.header.is_overdue(|| now)
        && !shedder.must_shed(entry, || now)
}

impl Machine {
    /// The commonest step, from one task to the next with nobody to tell. It needs no look at the
    /// inbox, whose highest priority is `top`. The worker keeps a reference to its last task (5).
    ///
    /// It makes room for one task, and gives that to the line if anyone is in it. The inbox has no
    /// credit then, so its answers stay true either way.
    ///
    /// Workers that were searching still are, so the wake rule holds without the `wants_wake`
    /// check. The check only brings more workers to a backlog sooner.
    #[inline]
    pub(crate) fn next_quickly(&mut self, slot: usize, top: i32, now: Moment) -> Option<Entry> {
        let WorkerState::Running(last) = self.workers.state(slot) else { return None };
        let (has_line, admits_quietly) = (!self.line.is_empty(), self.admits_quietly());
        let mut may_go = |entry: &Entry| may_go(entry, &mut self.shedder, top, now);
        if !self.queue.peek().is_some_and(&mut may_go)
            || (has_line && !(admits_quietly && self.line.next_task().is_some_and(may_go)))
            || last.task.header.outcome() != Some(Outcome::Returned)
            || last.is_stuck
            || last.is_blocked
            || self.workers.busy() > self.cpu.max()
            || !self.joined.is_empty()
            || self.wants_wake(self.queue.len() - 1)
            || self.workers.threads() > self.config.max_threads
            || (has_line && self.line_outranks_queue())
            || (self.line.len() == 1 && self.lanes.is_waiting_for_line())
            || !self.lanes.leave_quietly(&last.task.header)
        {
            return None;
        }
        last.task.header.set_place(Place::Ended);
        self.counters.completed += 1;
        let next = self.queue.pop()?;
        next.task.header.set_place(Place::Running(slot));
        let last = self.workers.swap_task(slot, Run::new(&next.task, now));
        self.drop_timeout(&last.header);
        if has_line && self.room() > 0 {
            self.counters.accepted += 1;
            self.queue.push(self.line.tasks.pop().expect("a task is next"));
        }
        Some(next)
    }

    /// The same for a worker whose last task has been counted already, as in a busy lane. It
    /// leaves the room as it is.
    #[inline]
    pub(crate) fn start_quickly(&mut self, slot: usize, top: i32, now: Moment) -> Option<Entry> {
        if !matches!(self.workers.state(slot), WorkerState::Returning | WorkerState::InUserCode)
            || !self.queue.peek().is_some_and(|entry| may_go(entry, &mut self.shedder, top, now))
            || self.workers.busy() >= self.max()
            || self.fixed.stuck_after.is_some()
            || !self.joined.is_empty()
            || self.wants_wake(self.queue.len() - 1)
            || self.workers.threads() > self.config.max_threads
            || self.state != State::Running
        {
            return None;
        }
        let next = self.queue.pop()?;
        next.task.header.set_place(Place::Running(slot));
        self.workers.assign(slot, WorkerState::Running(Run::new(&next.task, now)));
        Some(next)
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
            WorkerState::Idle if !self.may_take_task() && idle.length < self.keep_alive() => {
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
            | WorkerState::Leaving
            | WorkerState::Returning
            | WorkerState::Starting(_) => {
                if let WorkerState::Starting(Some(first)) =
                    self.workers.assign(slot, WorkerState::Returning)
                {
                    // It has waited for its thread alone, which is no sign of overload.
                    let first = self.unless_overdue(first, fx);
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
        if self.may_take_task() {
            let entry = self.queue.pop().expect("the queue has a task");
            let entry = self.may_start(entry, fx);
            return self.start(slot, entry, fx);
        }
        self.note_spare_worker();
        let has_expired = idle.length >= self.keep_alive();
        if has_expired && idle.has_locals {
            self.workers.assign(slot, WorkerState::Leaving);
            return Step::DropLocals;
        }
        if has_expired || self.is_drained() {
            return self.retire(slot, fx);
        }
        self.rest(slot, signal, idle)
    }

    #[inline]
    fn may_take_task(&self) -> bool {
        !self.queue.is_empty() && self.workers.busy() < self.cpu.max()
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

    #[inline]
    fn start(&mut self, slot: usize, entry: Option<Entry>, fx: &mut Effects) -> Step {
        let Some(entry) = entry else {
            return self.run_effects_first(slot, fx);
        };
        entry.task.header.set_place(Place::Running(slot));
        let run = self.begin_run(&entry.task, fx);
        self.workers.assign(slot, WorkerState::Running(run));
        self.wake_for_queue(fx);
        Step::Run(entry)
    }

    /// Ends a task that is past its deadline or is to be shed, which the timer may be late to do.
    #[inline]
    pub(super) fn may_start(&mut self, entry: Entry, fx: &mut Effects) -> Option<Entry> {
        let entry = self.unless_overdue(entry, fx)?;
        if self.shedder.must_shed(&entry, self.clock) {
            self.shed(entry.task, fx);
            return None;
        }
        Some(entry)
    }

    #[inline]
    fn unless_overdue(&mut self, entry: Entry, fx: &mut Effects) -> Option<Entry> {
        if entry.task.header.is_overdue(self.clock) {
            self.expire(entry.task, fx);
            return None;
        }
        Some(entry)
    }

    #[inline]
    pub(super) fn begin_run(&mut self, task: &TaskRef, fx: &mut Effects) -> Run {
        let now = (self.clock)();
        self.watch_for_stuck(now, fx);
        Run::new(task, now)
    }

    fn run_effects_first(&mut self, slot: usize, fx: &mut Effects) -> Step {
        self.workers.assign(slot, WorkerState::InUserCode);
        self.spawn_for_queue(fx);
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
        let WorkerState::Running(run) = self.workers.assign(slot, WorkerState::Returning) else {
            unreachable!("a running task's worker is running it")
        };
        self.count_run(run, fx);
    }

    #[inline]
    fn count_run(&mut self, Run { task, started, is_stuck, is_blocked }: Run, fx: &mut Effects) {
        if is_blocked {
            self.cpu.end_blocked_run();
        }
        self.counters.completed += 1;
        self.counters.stuck -= usize::from(is_stuck);
        self.drop_timeout(&task.header);
        // Only a series finishes a run with no outcome.
        match task.header.outcome() {
            Some(outcome) => self.counters.panicked += u64::from(outcome == Outcome::Panicked),
            None if task.header.is_pending() => {
                self.repeat(task, started, fx);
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
            Place::Running(slot) => self.finish(slot, fx),
            Place::Inline => {
                let run = self.take_inline(task);
                self.count_run(run, fx);
            }
            _ => return,
        }
        self.rebalance(fx);
    }

    /// For a worker whose task has a lane to pass on, which a waker that stalls must not hold up.
    pub(crate) fn settle_before_waker(&mut self, slot: usize, fx: &mut Effects) {
        if let WorkerState::Running(_) = self.workers.state(slot) {
            self.finish(slot, fx);
            self.run_effects_first(slot, fx);
        }
    }

    /// Whether the running task, a stream's turn, should make way. If not, its run begins afresh.
    pub(crate) fn should_end_turn(&mut self, task: &Header) -> bool {
        let run = match task.place() {
            Place::Running(slot) => self.workers.run_mut(slot),
            _ => None,
        };
        let Some(run) = run.filter(|run| !run.is_stuck) else { return true };
        run.started = (self.clock)();
        self.queue.len() > self.available() || !self.line.is_empty()
    }

    /// Settles the finished tasks of the workers whose slots, modulo 64, are set in `mask`.
    pub(crate) fn settle_slots(&mut self, mut mask: u64, fx: &mut Effects) {
        while mask != 0 {
            for slot in (mask.trailing_zeros() as usize..self.workers.slots()).step_by(64) {
                if matches!(self.workers.state(slot), WorkerState::Running(run) if run.task.header.outcome().is_some())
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

    pub(super) fn runs(&self) -> impl Iterator<Item = &Run> {
        self.workers.runs().chain(&self.inline)
    }

    /// The tasks that have started and are not yet counted as completed.
    pub(super) fn started(&self) -> impl Iterator<Item = &TaskRef> {
        self.runs().map(|run| &run.task)
    }
}
