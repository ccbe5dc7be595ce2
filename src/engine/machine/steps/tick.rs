//! What a timer thread does next.

use std::io;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::{Effect, Effects, Machine};
use crate::engine::machine::rules::sampler::Target;
use crate::engine::machine::stores::{AlarmKey, Check, Due, TIMER_KEEP_ALIVE};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::task::Place;
use crate::{RejectReason, State};

/// The most due tasks to move to the backlog in one transition.
const BATCH: usize = 128;
/// How long a timer thread waits for another thread to report its changes to the metrics. A worker
/// usually does, which saves the timer thread from handing over the watch to call the recorder.
const REPORT_WITHIN: Duration = Duration::from_millis(250);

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
    /// Tells the timer thread that owns `signal` what to do next. `lingered` says that the thread
    /// has just slept for `TIMER_KEEP_ALIVE` with nothing to watch.
    pub(crate) fn timer_step(
        &mut self,
        signal: &Arc<Signal>,
        lingered: bool,
        fx: &mut Effects,
    ) -> TimerStep {
        let now = (self.clock)();
        let may_linger = !lingered && self.state == State::Running;
        if !self.timer.threads.take_watch(signal) {
            // A spare must be ready to take the watch, so run any user code before becoming a
            // spare.
            if !fx.slow.is_empty() {
                return TimerStep::Again;
            }
            if may_linger {
                fx.is_keeping_time = true;
                self.timer.threads.keep_as_spare(signal);
                return TimerStep::Linger(now + TIMER_KEEP_ALIVE);
            }
            self.timer.threads.on_exit();
            return TimerStep::Exit;
        }
        fx.is_keeping_time = true;
        if let Some(targets) = fx.slow.is_empty().then(|| self.sampler.targets.take()).flatten() {
            return TimerStep::Sample(targets);
        }
        // Collecting the inbox, or recording samples, may have left effects too.
        if !fx.slow.is_empty() || self.fire_due(now, fx) {
            let is_user_code = |effect: &Effect| match effect {
                Effect::Start(_) => self.fixed.custom_factory,
                Effect::EnsureGuard(_) => false,
                _ => true,
            };
            if fx.slow.iter().any(is_user_code) {
                self.hand_over_watch(now, fx);
            }
            return TimerStep::Again;
        }
        let report_by = self.report_by(now);
        if report_by.is_some_and(|time| time <= now) {
            self.hand_over_watch(now, fx);
            return TimerStep::Again;
        }
        let (step, until) = match self.timer.first().into_iter().chain(report_by).min() {
            Some(first) => (TimerStep::Watch(first), first),
            None if may_linger => {
                (TimerStep::Linger(now + TIMER_KEEP_ALIVE), now + TIMER_KEEP_ALIVE)
            }
            None => {
                self.hand_over_watch(now, fx);
                self.timer.threads.on_exit();
                return TimerStep::Exit;
            }
        };
        self.timer.threads.sleep(signal, until, now);
        step
    }

    fn hand_over_watch(&mut self, now: Moment, fx: &mut Effects) {
        fx.is_keeping_time = false;
        self.timer.threads.give_up_watch();
        if let Some(first) = self.sampler.targets.is_some().then_some(now).or(self.timer.first()) {
            self.timer.threads.wake_by(first, fx);
        }
    }

    /// When this thread must report its changes to the metrics, if no other thread has by then.
    fn report_by(&mut self, now: Moment) -> Option<Moment> {
        let has_news = self.fixed.reports_waits && self.settled_stats() != self.reported;
        self.unreported_since = has_news.then(|| self.unreported_since.unwrap_or(now));
        self.unreported_since.map(|since| since + REPORT_WITHIN)
    }

    /// Fires a batch of scheduled tasks, or else one entry that may lead to user code. Such an
    /// entry fires alone, so that no other waits behind that code. Returns false if nothing is due.
    fn fire_due(&mut self, now: Moment, fx: &mut Effects) -> bool {
        match self.timer.next_due(now) {
            None => return false,
            Some(Due::Alarm(waker)) => fx.push(Effect::Wake(waker)),
            Some(Due::Task(task)) if task.header.place() == Place::Scheduled => {
                self.release_due(now, fx);
            }
            Some(Due::Task(task)) => self.time_out(task, fx),
            Some(Due::Check(Check::Stuck)) => self.check_for_stuck(now, fx),
            Some(Due::Check(Check::Overload)) => self.check_for_overload(now, fx),
            Some(Due::Aborted(task)) => fx.push(Effect::End(task, Unrun::Cancelled)),
            Some(Due::Check(Check::Cpus)) => {
                // Skip `catch_up`, because samples are too frequent to retry failed spawns on each.
                self.check_cpus(now);
                self.rebalance(fx);
                return true;
            }
        }
        self.catch_up(fx);
        true
    }

    fn release_due(&mut self, now: Moment, fx: &mut Effects) {
        for _ in 0..BATCH {
            match self.timer.due_task(now) {
                Some(task) if task.header.place() == Place::Scheduled => {
                    self.release(&task.header, fx)
                }
                _ => break,
            }
        }
    }

    /// A timer thread could not be spawned.
    pub(crate) fn timer_failed(&mut self, fx: &mut Effects) {
        self.counters.spawn_failures += 1;
        if !self.timer.threads.on_failure() {
            return;
        }
        self.timer.cancel_checks();
        self.on_sampling_failure(io::Error::other("there is no thread to ask it from"), fx);
        // Timeouts stay for the next timer thread. Workers check deadlines, so no overdue task
        // starts.
        for task in self.scheduled() {
            self.unschedule(&task.header);
            self.end(task, Unrun::Rejected(RejectReason::SpawnFailed), fx);
        }
        for task in self.timer.take_aborted() {
            fx.push(Effect::End(task, Unrun::Cancelled));
        }
        // A woken future sets its alarm again, which retries the spawn.
        for waker in self.timer.take_alarms() {
            fx.push(Effect::Wake(waker));
        }
        self.rebalance(fx);
    }

    pub(crate) fn set_alarm(&mut self, at: Moment, waker: Waker, fx: &mut Effects) -> AlarmKey {
        self.timer.set_alarm(at, waker, fx)
    }

    /// Returns the alarm's waker if it has not rung, to be dropped outside the lock (invariant 5).
    pub(crate) fn clear_alarm(&mut self, key: AlarmKey, fx: &mut Effects) -> Option<Waker> {
        let waker = self.timer.clear_alarm(key);
        self.rebalance(fx);
        waker
    }
}
