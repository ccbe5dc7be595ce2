//! The timer: what is due when, and the threads that watch for it.
//!
//! One thread at a time is *on watch*, asleep until the first thing is due. Firing that can run
//! user code (a destructor, a waker, an interrupt callback), so a thread with such effects *gives
//! up the watch* first, and another takes it over: the *spare*, or a new one. A pool that only
//! schedules has no such effects, and so one timer thread. Threads leave when unused.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::deadlines::Deadlines;
use crate::engine::machine::Effects;
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::task::TaskRef;

/// How long a timer thread with nothing to watch stays.
pub(crate) const LINGER: Duration = Duration::from_secs(2);
/// Timers run late only while this many threads are all held up in user code.
pub(crate) const MAX_THREADS: usize = 4;

/// A check that has lost its reason keeps a timer thread for at most this long.
pub(crate) const LONGEST_CHECK: Duration = Duration::from_secs(1);

/// A rule that needs the timer to call it. Each sets its next call, for as long as it has reason.
#[derive(Clone, Copy)]
pub(crate) enum Check {
    Stuck,
    Overload,
    Cpus,
    CpusAtRest,
}

impl Check {
    pub(crate) const ALL: [Check; 4] =
        [Check::Stuck, Check::Overload, Check::Cpus, Check::CpusAtRest];
}

/// An alarm's time, and a serial number that tells equal times apart.
pub(crate) type AlarmKey = (Moment, u64);

#[derive(Default)]
pub(crate) enum Watch {
    #[default]
    Nobody,
    /// A thread is on its way, and will look at what is due.
    Coming,
    /// `is_long` if the sleep outlasts `LINGER`, and so must be cut short when nothing is left.
    Asleep { signal: Arc<Signal>, until: Moment, is_long: bool },
}

#[derive(Default)]
pub(crate) struct Timer {
    pub(crate) tasks: Deadlines,
    pub(crate) alarms: BTreeMap<AlarmKey, Waker>,
    pub(crate) alarms_set: u64,
    pub(crate) checks: [Option<Moment>; Check::ALL.len()],
    pub(crate) watch: Watch,
    pub(crate) spare: Option<Arc<Signal>>,
    pub(crate) threads: usize,
    /// This transition found that there is no thread to be had, and must not ask for another.
    pub(crate) has_failed: bool,
}

impl Timer {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.tasks.len() + self.alarms.len() + self.checks.iter().flatten().count()
    }

    /// Sees that `check` is called by `at`.
    #[inline]
    pub(crate) fn check_by(&mut self, check: Check, now: Moment, at: Moment, fx: &mut Effects) {
        let at = at.min(now + LONGEST_CHECK);
        if self.checks[check as usize].is_none_or(|set| at < set) {
            self.checks[check as usize] = Some(at);
            self.wake_by(at, fx);
        }
    }

    #[inline]
    pub(crate) fn has_check(&self, check: Check) -> bool {
        self.checks[check as usize].is_some()
    }

    pub(crate) fn cancel_check(&mut self, check: Check) {
        self.checks[check as usize] = None;
    }

    pub(crate) fn cancel_checks(&mut self) {
        self.checks.fill(None);
    }

    #[inline]
    pub(crate) fn insert(&mut self, at: Moment, task: TaskRef, fx: &mut Effects) {
        self.tasks.insert(at, task);
        self.wake_by(at, fx);
    }

    /// The time by which a timer thread is sure to make a transition.
    #[inline]
    pub(crate) fn awake_by(&self) -> Moment {
        match self.watch {
            Watch::Nobody => Moment::NEVER,
            Watch::Coming => Moment(0),
            Watch::Asleep { until, .. } => until,
        }
    }

    pub(crate) fn first(&mut self) -> Option<Moment> {
        let task = self.tasks.first().map(|(at, _)| *at);
        let alarm = self.alarms.first_key_value().map(|((at, _), _)| *at);
        [task, alarm].into_iter().chain(self.checks).flatten().min()
    }

    pub(crate) fn due_task(&mut self, now: Moment) -> Option<TaskRef> {
        self.tasks.first().filter(|(at, _)| *at <= now).map(|(_, task)| Arc::clone(task))
    }

    /// Sees that some thread will be awake by then.
    #[inline]
    pub(crate) fn wake_by(&mut self, at: Moment, fx: &mut Effects) {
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
    pub(crate) fn cut_long_sleep(&mut self, fx: &mut Effects) {
        if matches!(self.watch, Watch::Asleep { is_long: true, .. }) && self.len() == 0 {
            self.wake_watcher(fx);
        }
    }

    /// After shutdown no thread lingers.
    pub(crate) fn dismiss_if_unused(&mut self, fx: &mut Effects) {
        if let Some(spare) = self.spare.take() {
            fx.raise(spare);
        }
        if self.len() == 0 {
            self.wake_watcher(fx);
        }
    }

    pub(crate) fn wake_watcher(&mut self, fx: &mut Effects) {
        if let Watch::Asleep { signal, .. } = &self.watch {
            fx.raise(Arc::clone(signal));
            self.watch = Watch::Coming;
        }
    }
}
