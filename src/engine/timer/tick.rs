//! What a timer thread does next.

use std::io;
use std::sync::Arc;

use super::entries::{Check, Due};
use super::threads::TIMER_KEEP_ALIVE;
use crate::RejectReason;
use crate::engine::cpu_limit::Target;
use crate::engine::effects::{Effect, Effects};
use crate::engine::machine::Machine;
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::task::Place;

/// The most due tasks to move to the backlog in one transition.
const BATCH: usize = 128;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum TimerStep {
    /// Carry out the effects and ask again.
    Again,
    /// Ask the OS about these threads, and give the answers to `record_samples` before asking
    /// again.
    Sample(Vec<Target>),
    /// Wait for the signal, or until this time, when the next entry is due.
    Watch(Moment),
    /// Nothing is left to watch. Wait for the signal, or until the keep-alive ends at this time.
    Linger(Moment),
    Exit,
}

impl Machine {
    /// Tells the timer thread that owns `signal` what to do next. `has_lingered` says that the
    /// thread has just slept for `TIMER_KEEP_ALIVE` with nothing to watch.
    pub(crate) fn timer_step(
        &mut self,
        signal: &Arc<Signal>,
        has_lingered: bool,
        fx: &mut Effects,
    ) -> TimerStep {
        let now = self.core.now;
        let may_linger = !has_lingered && self.lifecycle.is_running();
        // The step depends on whether this thread has user code to run, so find that out first.
        self.dispatch(fx);
        if !self.timer.threads.take_watch(signal) {
            return self.step_off_watch(signal, may_linger, fx);
        }
        fx.is_keeping_time = true;

        // Do one thing that is due.
        if !fx.may_stall() {
            if let Some(targets) = self.cpu_limit.take_targets() {
                return TimerStep::Sample(targets);
            }
        }
        // Firing adds effects, so it waits until those from `dispatch` have been carried out.
        if fx.may_stall() || self.fire_due(fx) {
            self.move_work_on(fx);
            if self.timer.would_run_user_code(fx) {
                self.hand_over_watch(fx);
            }
            return TimerStep::Again;
        }
        // Counts that changed on this thread reach the metrics recorder only off watch.
        let report_by = self.metrics_due_at();
        if report_by.is_some_and(|time| time <= now) {
            self.hand_over_watch(fx);
            return TimerStep::Again;
        }

        // Nothing is due, so sleep or leave.
        if let Some(first) = self.timer.first().into_iter().chain(report_by).min() {
            self.timer.threads.sleep(signal, first, now);
            return TimerStep::Watch(first);
        }
        if may_linger {
            self.timer.threads.sleep(signal, now + TIMER_KEEP_ALIVE, now);
            return TimerStep::Linger(now + TIMER_KEEP_ALIVE);
        }
        self.hand_over_watch(fx);
        self.timer.threads.on_exit();
        TimerStep::Exit
    }

    /// For a thread that finds another on watch.
    fn step_off_watch(
        &mut self,
        signal: &Arc<Signal>,
        may_linger: bool,
        fx: &mut Effects,
    ) -> TimerStep {
        if let Some(task) = self.timer.pop_aborted() {
            fx.push(Effect::End(task, Unrun::Cancelled));
        }
        // A spare must be ready to take the watch, so run any user code before becoming one.
        if fx.may_stall() {
            return TimerStep::Again;
        }
        if !may_linger {
            self.timer.threads.on_exit();
            return TimerStep::Exit;
        }
        fx.is_keeping_time = true;
        self.timer.threads.keep_as_spare(signal);
        TimerStep::Linger(self.core.now + TIMER_KEEP_ALIVE)
    }

    fn hand_over_watch(&mut self, fx: &mut Effects) {
        fx.is_keeping_time = false;
        self.timer.threads.give_up_watch();
        let first =
            if self.cpu_limit.has_targets() { Some(self.core.now) } else { self.timer.first() };
        if let Some(first) = first {
            self.timer.threads.wake_by(first, fx);
        }
    }

    /// Fires a batch of scheduled tasks, or else one entry that may lead to user code. Such an
    /// entry fires alone, so that no other waits behind that code. Returns false if nothing is due.
    fn fire_due(&mut self, fx: &mut Effects) -> bool {
        let Some(due) = self.timer.next_due(self.core.now) else { return false };
        match due {
            Due::Task(task) if task.header.place() == Place::Scheduled => self.queue_due_tasks(fx),
            Due::Task(task) => self.time_out(task, fx),
            Due::Alarm(waker) => fx.push(Effect::Wake(waker)),
            Due::Aborted(task) => fx.push(Effect::End(task, Unrun::Cancelled)),
            Due::Check(Check::Stuck) => self.report_stuck_run(fx),
            Due::Check(Check::Overload) => self.shed_next(fx),
            Due::Check(Check::Cpus) => {
                // Start no thread: rounds are too frequent to retry a failed spawn on each.
                self.cpu_limit.begin_round(&self.core);
                return true;
            }
        }
        self.core.start_threads_for_backlog(fx);
        true
    }

    fn queue_due_tasks(&mut self, fx: &mut Effects) {
        for _ in 0..BATCH {
            let Some(task) = self.timer.due_task(self.core.now) else { break };
            if task.header.place() != Place::Scheduled {
                break;
            }
            self.queue_due_task(&task.header, fx);
        }
    }

    /// A timer thread could not be spawned.
    pub(crate) fn on_timer_spawn_failure(&mut self, fx: &mut Effects) {
        self.core.counters.spawn_failures += 1;
        self.timer.threads.on_failure();
        if self.timer.threads.has_any() {
            return;
        }
        self.timer.cancel_checks();
        let error = io::Error::other("there is no thread to ask it from");
        self.cpu_limit.on_sampling_failure(error, self.core.now, fx);
        // Timeouts stay for the next timer thread. Workers check deadlines, so no overdue task
        // starts.
        for task in self.timer.scheduled() {
            self.unschedule(&task.header);
            self.end_unrun(task, Unrun::Rejected(RejectReason::SpawnFailed), fx);
        }
        for task in self.timer.take_aborted() {
            fx.push(Effect::End(task, Unrun::Cancelled));
        }
        // A woken future sets its alarm again, which tries the spawn again.
        for waker in self.timer.take_alarms() {
            fx.push(Effect::Wake(waker));
        }
    }
}
