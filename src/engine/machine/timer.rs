//! The timer: what is due when, and the threads that watch for it.
//!
//! One thread at a time is *on watch*, asleep until the first thing is due. Firing that can run
//! user code (a destructor, a waker, an interrupt callback), so a thread with such effects *gives
//! up the watch* first, and another takes it over: the *spare*, or a new one. A pool that only
//! schedules has no such effects, and so one timer thread. Threads leave when unused.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::deadlines::Deadlines;
use super::{Effect, Effects, Machine, Probe};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::task::{Place, TaskRef};
use crate::{RejectReason, State};

/// How long a timer thread with nothing to watch stays.
const LINGER: Duration = Duration::from_secs(2);
/// Timers run late only while this many threads are all held up in user code.
const MAX_THREADS: usize = 4;
/// Due tasks queued in one hold of the lock.
const BATCH: usize = 128;

/// A check that has lost its reason keeps a timer thread for at most this long.
const LONGEST_CHECK: Duration = Duration::from_secs(1);

/// A rule that needs the timer to call it. Each sets its next call, for as long as it has reason.
#[derive(Clone, Copy)]
pub(super) enum Check {
    Stuck,
    Overload,
    Cpus,
    CpusAtRest,
}

impl Check {
    const ALL: [Check; 4] = [Check::Stuck, Check::Overload, Check::Cpus, Check::CpusAtRest];
}

/// An alarm's time, and a serial number that tells equal times apart.
pub(crate) type AlarmKey = (Moment, u64);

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

#[derive(Default)]
enum Watch {
    #[default]
    Nobody,
    /// A thread is on its way, and will look at what is due.
    Coming,
    /// `is_long` if the sleep outlasts `LINGER`, and so must be cut short when nothing is left.
    Asleep { signal: Arc<Signal>, until: Moment, is_long: bool },
}

#[derive(Default)]
pub(super) struct Timer {
    pub(super) tasks: Deadlines,
    alarms: BTreeMap<AlarmKey, Waker>,
    alarms_set: u64,
    checks: [Option<Moment>; Check::ALL.len()],
    watch: Watch,
    spare: Option<Arc<Signal>>,
    pub(super) threads: usize,
    /// This transition found that there is no thread to be had, and must not ask for another.
    pub(super) has_failed: bool,
}

impl Timer {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.tasks.len() + self.alarms.len() + self.checks.iter().flatten().count()
    }

    /// Sees that `check` is called by `at`.
    #[inline]
    pub(super) fn check_by(&mut self, check: Check, now: Moment, at: Moment, fx: &mut Effects) {
        let at = at.min(now + LONGEST_CHECK);
        if self.checks[check as usize].is_none_or(|set| at < set) {
            self.checks[check as usize] = Some(at);
            self.wake_by(at, fx);
        }
    }

    #[inline]
    pub(super) fn has_check(&self, check: Check) -> bool {
        self.checks[check as usize].is_some()
    }

    pub(super) fn cancel_check(&mut self, check: Check) {
        self.checks[check as usize] = None;
    }

    pub(super) fn cancel_checks(&mut self) {
        self.checks.fill(None);
    }

    #[inline]
    pub(super) fn insert(&mut self, at: Moment, task: TaskRef, fx: &mut Effects) {
        self.tasks.insert(at, task);
        self.wake_by(at, fx);
    }

    /// The time by which a timer thread is sure to make a transition.
    #[inline]
    pub(super) fn awake_by(&self) -> Moment {
        match self.watch {
            Watch::Nobody => Moment::NEVER,
            Watch::Coming => Moment(0),
            Watch::Asleep { until, .. } => until,
        }
    }

    fn first(&mut self) -> Option<Moment> {
        let task = self.tasks.first().map(|(at, _)| *at);
        let alarm = self.alarms.first_key_value().map(|((at, _), _)| *at);
        [task, alarm].into_iter().chain(self.checks).flatten().min()
    }

    fn due_task(&mut self, now: Moment) -> Option<TaskRef> {
        self.tasks.first().filter(|(at, _)| *at <= now).map(|(_, task)| Arc::clone(task))
    }

    /// Sees that some thread will be awake by then.
    #[inline]
    fn wake_by(&mut self, at: Moment, fx: &mut Effects) {
        match &self.watch {
            Watch::Asleep { signal, until, .. } if at < *until => fx.raise(Arc::clone(signal)),
            Watch::Asleep { .. } | Watch::Coming => return,
            Watch::Nobody => match self.spare.take() {
                Some(spare) => fx.raise(spare),
                None if self.threads < MAX_THREADS => {
                    self.threads += 1;
                    fx.start_timer = true;
                }
                None => return,
            },
        }
        self.watch = Watch::Coming;
    }

    /// Wakes a thread that sleeps on for things that have all been removed, so that it can leave.
    #[inline]
    pub(super) fn cut_long_sleep(&mut self, fx: &mut Effects) {
        if matches!(self.watch, Watch::Asleep { is_long: true, .. }) && self.len() == 0 {
            self.wake_watcher(fx);
        }
    }

    /// After shutdown no thread lingers.
    pub(super) fn dismiss_if_unused(&mut self, fx: &mut Effects) {
        if let Some(spare) = self.spare.take() {
            fx.raise(spare);
        }
        if self.len() == 0 {
            self.wake_watcher(fx);
        }
    }

    fn wake_watcher(&mut self, fx: &mut Effects) {
        if let Watch::Asleep { signal, .. } = &self.watch {
            fx.raise(Arc::clone(signal));
            self.watch = Watch::Coming;
        }
    }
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
        self.timer.spare.take_if(|spare| Arc::ptr_eq(spare, signal));
        if matches!(&self.timer.watch, Watch::Asleep { signal: other, .. } if !Arc::ptr_eq(other, signal))
        {
            // The spare must be free to take the watch, so it has no user code to run.
            if !fx.slow.is_empty() {
                return TimerStep::Again;
            }
            if may_linger && self.timer.spare.is_none() {
                self.timer.spare = Some(Arc::clone(signal));
                return TimerStep::Linger(now + LINGER);
            }
            self.timer.threads -= 1;
            return TimerStep::Exit;
        }
        self.timer.watch = Watch::Coming;
        if let Some(probes) = fx.slow.is_empty().then(|| self.cpu.take_probes()).flatten() {
            return TimerStep::Read(probes);
        }
        // Collecting the inbox, or taking readings, may have left effects too.
        if !fx.slow.is_empty() || self.fire_due(now, fx) {
            let is_user_code =
                |effect: &Effect| self.fixed.custom_factory || !matches!(effect, Effect::Start(_));
            if fx.slow.iter().any(is_user_code) {
                self.timer.watch = Watch::Nobody;
                if let Some(first) = self.cpu.has_probes().then_some(now).or(self.timer.first()) {
                    self.timer.wake_by(first, fx);
                }
            }
            return TimerStep::Again;
        }
        let (step, until) = match self.timer.first() {
            Some(first) => (TimerStep::Watch(first), first),
            None if may_linger => (TimerStep::Linger(now + LINGER), now + LINGER),
            None => {
                self.timer.watch = Watch::Nobody;
                self.timer.threads -= 1;
                return TimerStep::Exit;
            }
        };
        let is_long = until > now + LINGER;
        self.timer.watch = Watch::Asleep { signal: Arc::clone(signal), until, is_long };
        step
    }

    /// Fires a run of due tasks, or else one thing that may lead to user code. That one goes
    /// alone, so that nothing is stuck behind it.
    fn fire_due(&mut self, now: Moment, fx: &mut Effects) -> bool {
        let Some(first) = self.timer.first().filter(|first| *first <= now) else { return false };
        if let Some(alarm) = self.timer.alarms.first_entry().filter(|alarm| alarm.key().0 == first)
        {
            fx.push(Effect::Wake(alarm.remove()));
        } else if let Some(task) = self.timer.due_task(first) {
            if task.header.place() == Place::Scheduled {
                self.release_due(now, fx);
            } else {
                self.time_out(task, fx);
            }
        } else if let Some(index) = self.timer.checks.iter().position(|at| *at == Some(first)) {
            self.timer.checks[index] = None;
            match Check::ALL[index] {
                Check::Stuck => self.check_for_stuck(now, fx),
                Check::Overload => self.check_for_overload(now, fx),
                Check::Cpus => self.check_cpus(now, fx),
                Check::CpusAtRest => self.check_cpus_at_rest(now, fx),
            }
        }
        self.spawn_for_queue(fx);
        self.rebalance(fx);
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
        self.timer.threads -= 1;
        if let Watch::Coming = self.timer.watch {
            self.timer.watch = Watch::Nobody;
        }
        if self.timer.threads > 0 {
            return;
        }
        self.timer.cancel_checks();
        self.timer.has_failed = true;
        self.cpu.lift();
        self.spawn_for_queue(fx);
        // Timeouts are left for the next timer thread. No overdue task starts meanwhile.
        for task in self.scheduled() {
            self.unschedule(&task.header);
            self.end(task, Unrun::Rejected(RejectReason::SpawnFailed), fx);
        }
        // A woken future sets its alarm again, which retries the spawn.
        for waker in mem::take(&mut self.timer.alarms).into_values() {
            fx.push(Effect::Wake(waker));
        }
        self.rebalance(fx);
    }

    pub(crate) fn set_alarm(&mut self, at: Moment, waker: Waker, fx: &mut Effects) -> AlarmKey {
        self.timer.alarms_set += 1;
        let key = (at, self.timer.alarms_set);
        self.timer.alarms.insert(key, waker);
        self.timer.wake_by(at, fx);
        key
    }

    /// Returns the alarm's waker if it has not rung, to be dropped outside the lock (5).
    pub(crate) fn clear_alarm(&mut self, key: AlarmKey, fx: &mut Effects) -> Option<Waker> {
        let waker = self.timer.alarms.remove(&key);
        self.rebalance(fx);
        waker
    }
}
