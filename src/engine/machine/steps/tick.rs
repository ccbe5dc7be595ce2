//! What a timer thread does next.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::{Effect, Effects, Machine};
use crate::engine::machine::rules::readings::Probe;
use crate::engine::machine::stores::{AlarmKey, Check, Due, LINGER};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::task::Place;
use crate::{RejectReason, State};

/// Due tasks queued in one hold of the lock.
const BATCH: usize = 128;
/// A worker usually tells the metrics of a timer's change, which saves handing over the watch.
const PUBLISH_WITHIN: Duration = Duration::from_millis(250);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum TimerStep {
    /// Carry out the effects and ask again.
    Again,
    /// Ask the OS about these threads, and give the answers to `take_readings` before asking again.
    Read(Vec<Probe>),
    /// Wait for the signal until then, with something to watch.
    Watch(Moment),
    /// The same, with nothing.
    Linger(Moment),
    Exit,
}

impl Machine {
    /// Tells the timer thread that owns `signal` what to do next. `lingered` says that it has
    /// just slept for `LINGER` with nothing to watch.
    pub(crate) fn timer_step(
        &mut self,
        signal: &Arc<Signal>,
        lingered: bool,
        fx: &mut Effects,
    ) -> TimerStep {
        let now = (self.clock)();
        let may_linger = !lingered && self.state == State::Running;
        if !self.timer.threads.take_watch(signal) {
            // A spare must be free to take the watch, so it has no user code to run.
            if !fx.slow.is_empty() {
                return TimerStep::Again;
            }
            if may_linger {
                fx.is_keeping_time = true;
                self.timer.threads.keep_as_spare(signal);
                return TimerStep::Linger(now + LINGER);
            }
            self.timer.threads.on_exit();
            return TimerStep::Exit;
        }
        fx.is_keeping_time = true;
        if let Some(probes) = fx.slow.is_empty().then(|| self.readings.take_probes()).flatten() {
            return TimerStep::Read(probes);
        }
        // Collecting the inbox, or taking readings, may have left effects too.
        if !fx.slow.is_empty() || self.fire_due(now, fx) {
            let is_user_code =
                |effect: &Effect| self.fixed.custom_factory || !matches!(effect, Effect::Start(_));
            if fx.slow.iter().any(is_user_code) {
                self.hand_over_watch(now, fx);
            }
            return TimerStep::Again;
        }
        let publish_by = self.publish_by(now);
        if publish_by.is_some_and(|time| time <= now) {
            self.hand_over_watch(now, fx);
            return TimerStep::Again;
        }
        let (step, until) = match self.timer.first().into_iter().chain(publish_by).min() {
            Some(first) => (TimerStep::Watch(first), first),
            None if may_linger => (TimerStep::Linger(now + LINGER), now + LINGER),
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
        if let Some(first) = self.readings.has_probes().then_some(now).or(self.timer.first()) {
            self.timer.threads.wake_by(first, fx);
        }
    }

    /// When this thread must tell the metrics of its changes, if no other has by then.
    fn publish_by(&mut self, now: Moment) -> Option<Moment> {
        let has_news = self.fixed.reports_waits && self.settled_stats() != self.published;
        self.unpublished_since = has_news.then(|| self.unpublished_since.unwrap_or(now));
        self.unpublished_since.map(|since| since + PUBLISH_WITHIN)
    }

    /// Fires a run of due tasks, or else one thing that may lead to user code. That one goes
    /// alone, so that nothing is stuck behind it.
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
            Some(Due::Check(Check::Cpus)) => {
                // Readings are too frequent to retry failed spawns at each.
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
        self.readings.on_failure((self.clock)());
        self.spawn_for_queue(fx);
        // Timeouts are left for the next timer thread. No overdue task starts meanwhile.
        for task in self.scheduled() {
            self.unschedule(&task.header);
            self.end(task, Unrun::Rejected(RejectReason::SpawnFailed), fx);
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
