//! What a worker does next: finish its run, take a task, wait, or leave.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::{Run, WorkerState};
use crate::engine::effects::Effects;
use crate::engine::machine::{Core, Machine};
use crate::engine::queue::Entry;
use crate::engine::timer::timing;
use crate::sys::signal::Signal;
use crate::sys::wakers;
use crate::task::{Ending, Place, TaskRef, WorkerId};

/// What the machine tells a worker to do. After any step but `Exit`, the worker asks again.
pub(crate) enum Step {
    Run(Entry),
    /// Call the waker of the last task's handle. This comes after the effects, so that a waker that
    /// stalls holds up none of them.
    Wake(Waker),
    /// Only carry out the effects. They may run user code, so until they are done the worker has no
    /// task and is not on the idle stack.
    Again,
    /// Wait for the signal, or until the worker has been idle for this long.
    Wait(Duration),
    /// Spin until there is a sign of work, for a short while at most.
    Spin,
    /// Ask the OS which thread this is, so that the CPU limit can sample it.
    Identify,
    /// Drop the `WorkerLocal` values.
    DropLocals,
    Exit,
}

/// What a worker says about itself when it asks what to do.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct WorkerReport {
    /// How long the worker has had no task.
    pub(crate) idle_for: Duration,
    /// The worker has just run a task, or seen one arrive while it was spinning.
    pub(crate) has_just_seen_work: bool,
    /// The worker has `WorkerLocal` values.
    pub(crate) has_locals: bool,
    /// The CPU time of the run that has just ended, if the CPU limit asked for it.
    pub(crate) cpu_time: Option<Duration>,
}

impl Machine {
    /// Decides a worker's next step. The worker keeps a reference to its last task (invariant 5).
    pub(crate) fn next(
        &mut self,
        worker: WorkerId,
        signal: &Arc<Signal>,
        report: WorkerReport,
        fx: &mut Effects,
    ) -> Step {
        // Take note of where the worker has been.
        match self.core.workers.state(worker) {
            WorkerState::Retired => return Step::Exit,
            WorkerState::Assigned(_) => {}
            WorkerState::Running(_) => {
                self.cpu_limit.note_cpu_time(report.cpu_time);
                if let Some(waker) = self.finish_run_on(worker, fx) {
                    return Step::Wake(waker);
                }
            }
            WorkerState::Idle if self.core.may_keep_sleeping(report) => {
                return Step::Wait(self.core.keep_alive());
            }
            _ => drop(self.core.workers.set_state(worker, WorkerState::Returning)),
        }
        if self.cpu_limit.must_identify(worker, &self.core) {
            return Step::Identify;
        }

        // Let waiting work move into the capacity that this worker brings.
        if !self.core.workers.has_assigned_task(worker) {
            self.cpu_limit.on_ask(worker);
            if self.core.backlog.has_choice_of_class() {
                self.release_for_worker(fx);
            }
            self.dispatch(fx);
            if self.core.backlog.ungranted() > 0 {
                self.cpu_limit.grant_start_for(worker, &mut self.core, &self.shedding, fx);
            }
            self.announce_idle(fx);
        }
        if fx.may_stall() {
            return self.step_aside(worker, fx);
        }

        // Take a task.
        if let Some(entry) = self.core.workers.take_assigned_task(worker) {
            return self.start(worker, entry, fx);
        }
        if self.core.workers.threads() > self.core.config.max_threads {
            return self.retire(worker);
        }
        if let Some(entry) = self.cpu_limit.take_next(&mut self.core) {
            return self.start(worker, entry, fx);
        }
        self.shedding.on_spare_worker(&self.core, &self.waiters);

        // There is no task, so leave or wait.
        let has_expired = report.idle_for >= self.core.keep_alive();
        if has_expired && report.has_locals {
            self.core.workers.set_state(worker, WorkerState::DroppingLocals);
            return Step::DropLocals;
        }
        if has_expired || self.is_closed_and_empty() {
            return self.retire(worker);
        }
        if report.has_just_seen_work && self.lifecycle.is_running() && self.core.try_spin(worker) {
            return Step::Spin;
        }
        let is_warm = self.cpu_limit.is_warm(worker);
        self.core.workers.make_idle(worker, Arc::clone(signal), is_warm);
        Step::Wait(self.core.keep_alive())
    }

    /// The worker stops counting as a thread. It is in the table until it reports its exit.
    fn retire(&mut self, worker: WorkerId) -> Step {
        self.core.workers.set_state(worker, WorkerState::Retired);
        Step::Exit
    }

    /// Has the worker carry out effects that may stall, with no other task relying on it meanwhile.
    fn step_aside(&mut self, worker: WorkerId, fx: &mut Effects) -> Step {
        if !self.core.workers.has_assigned_task(worker) {
            self.core.workers.set_state(worker, WorkerState::InUserCode);
            self.core.start_threads_for_backlog(fx);
        }
        Step::Again
    }

    fn start(&mut self, worker: WorkerId, entry: Entry, fx: &mut Effects) -> Step {
        if self.end_if_too_old(&entry, fx) || self.hold_again_if_overridden(&entry, fx) {
            return self.step_aside(worker, fx);
        }
        let mut run = self.begin_run(&entry, fx);
        self.cpu_limit.on_start(&mut run, &mut self.core);
        entry.task.header.set_place(Place::Running(worker));
        self.core.workers.set_state(worker, WorkerState::Running(run));
        self.core.pass_wake_on(fx);
        Step::Run(entry)
    }

    /// Ends a task that has been taken out of its place, if it is past its deadline or must be
    /// shed. The timer does that too, but may be behind. Returns whether the task was ended.
    #[inline]
    pub(crate) fn end_if_too_old(&mut self, entry: &Entry, fx: &mut Effects) -> bool {
        if entry.task.header.is_overdue(self.core.now) {
            self.expire(Arc::clone(&entry.task), fx);
            return true;
        }
        if self.shedding.is_on() && self.shedding.must_shed(entry, self.core.now) {
            self.shed(Arc::clone(&entry.task), fx);
            return true;
        }
        false
    }

    /// What every start has in common, whether on a worker or inline in a join.
    #[inline]
    pub(crate) fn begin_run(&mut self, entry: &Entry, fx: &mut Effects) -> Run {
        let run = Run::new(entry, self.core.now);
        self.timer.on_start(&run.task, run.began, fx);
        self.stuck.on_start(&run, &mut self.timer, fx);
        self.joins.forget(&run.task.header);
        self.weights.on_start(&run.task.header);
        self.shedding.on_start(&run);
        self.reports.on_start(&run);
        run
    }

    /// Finishes the worker's run, and returns the handle's waker if that may run user code. The
    /// worker must then call it before it may take another task.
    fn finish_run_on(&mut self, worker: WorkerId, fx: &mut Effects) -> Option<Waker> {
        let before = self.core.workers.set_state(worker, WorkerState::Returning);
        let WorkerState::Running(run) = before else { unreachable!("the worker has a run") };
        let waker = self.count_and_publish(&run);
        let task = self.clear_up_after(run, fx);
        let (waker, task) = waker.zip(task)?;
        if wakers::is_prompt(&waker) {
            fx.wake(waker);
            return None;
        }
        self.leave_for_waker(worker, task, fx);
        Some(waker)
    }

    fn leave_for_waker(&mut self, worker: WorkerId, task: TaskRef, fx: &mut Effects) {
        let has_lane = task.header.lane().is_some();
        if !has_lane {
            // The capacity and the start that the run has freed count on this worker coming back.
            // Otherwise every awaited result could add a thread.
            self.cpu_limit.keep_start();
            self.dispatch(fx);
        }
        self.core.workers.set_state(worker, WorkerState::InWaker(task));
        if has_lane {
            // A whole lane must not wait for a waker that stalls.
            self.core.start_threads_for_backlog(fx);
        }
    }

    /// Counts a run whose closure has returned, and only then lets its handle see the result. So a
    /// caller that has the result finds the stats up to date and the capacity free. Returns the
    /// handle's waker.
    #[inline]
    pub(crate) fn count_and_publish(&mut self, run: &Run) -> Option<Waker> {
        let now = self.core.now;
        self.cpu_limit.on_end(run, now);
        self.weights.on_end(&run.task.header);
        self.shedding.on_end(run, now);
        self.stuck.on_end(run);
        self.reports.on_end(run, now);

        let counters = &mut self.core.counters;
        counters.completed += 1;
        // A periodic task that will run again has no ending, and nothing to publish.
        match run.task.header.ending()? {
            Ending::Returned => {}
            Ending::Panicked => counters.panicked += 1,
            Ending::Unrun => counters.cancelled += 1,
        }
        run.task.publish()
    }

    /// Frees a finished run's timeout and its slot in a lane, or schedules a periodic task again.
    /// Returns the task if it has ended.
    #[inline]
    pub(crate) fn clear_up_after(&mut self, run: Run, fx: &mut Effects) -> Option<TaskRef> {
        let task = run.task;
        if task.header.ending().is_none() {
            timing(&task.header).after_run(run.began, self.core.now, self.pause.resumed_at());
            self.repeat(task, fx);
            return None;
        }
        self.timer.remove(&task.header);
        self.leave_lane(&task.header, fx);
        task.header.set_place(Place::Ended);
        Some(task)
    }
}

impl Core {
    /// **The keep-alive rule**: how long a worker may stay idle, given the number of threads now.
    /// No particular worker is a core thread: the last `core_threads` workers stay.
    fn keep_alive(&self) -> Duration {
        if self.config.core_timeout || self.workers.staying() > self.config.core_threads {
            self.config.keep_alive
        } else {
            Duration::MAX
        }
    }

    /// Whether an idle worker that has woken by itself may keep its place on the idle stack.
    fn may_keep_sleeping(&self, report: WorkerReport) -> bool {
        self.backlog.runnable() == 0 && report.idle_for < self.keep_alive()
    }
}
