//! Everything that is due at some time: tasks, alarms and other features' checks.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::task::Waker;
use std::time::Duration;

use super::deadlines::Deadlines;
use super::threads::TimerThreads;
use crate::engine::effects::{Effect, Effects};
use crate::engine::settings::FixedSettings;
use crate::sys::clock::Moment;
use crate::task::{Header, Place, TaskRef};

/// The furthest ahead that a check is set, so a check that is no longer needed keeps a timer thread
/// alive for at most this long.
const LONGEST_CHECK: Duration = Duration::from_secs(1);

/// The room for aborted tasks that is kept after a burst of them.
const ABORTED_KEPT: usize = 256;

/// A call from the timer to a feature. A check fires once, and the feature sets the next check
/// if it still needs one.
#[derive(Clone, Copy)]
pub(crate) enum Check {
    Stuck,
    Overload,
    Cpus,
}

impl Check {
    const ALL: [Check; 3] = [Check::Stuck, Check::Overload, Check::Cpus];
}

/// An alarm's time, and a serial number that tells equal times apart.
pub(crate) type AlarmKey = (Moment, u64);

/// Something whose time has come.
pub(crate) enum Due {
    Alarm(Waker),
    /// The task stays in the timer until the caller removes it.
    Task(TaskRef),
    /// An aborted task, whose closure is to be dropped.
    Aborted(TaskRef),
    Check(Check),
}

#[derive(Default)]
pub(crate) struct Timer {
    tasks: Deadlines,
    pub(super) threads: TimerThreads,
    alarms: BTreeMap<AlarmKey, Waker>,
    alarms_set: u64,
    /// Aborted tasks whose closures a timer thread must drop, each with the time of its abort.
    aborted: VecDeque<(Moment, TaskRef)>,
    checks: [Option<Moment>; Check::ALL.len()],
    /// Starting a worker runs user code.
    has_custom_factory: bool,
}

impl Timer {
    pub(crate) fn new(fixed: &FixedSettings) -> Timer {
        Timer { has_custom_factory: fixed.has_custom_factory, ..Timer::default() }
    }

    pub(crate) fn len(&self) -> usize {
        self.tasks.len()
            + self.alarms.len()
            + self.aborted.len()
            + self.checks.iter().flatten().count()
    }

    /// Ensures that `check` fires no later than `at`.
    pub(crate) fn check_by(&mut self, check: Check, now: Moment, at: Moment, fx: &mut Effects) {
        let at = at.min(now + LONGEST_CHECK);
        if self.checks[check as usize].is_none_or(|set| at < set) {
            self.checks[check as usize] = Some(at);
            self.threads.wake_by(at, fx);
        }
    }

    pub(crate) fn has_check(&self, check: Check) -> bool {
        self.checks[check as usize].is_some()
    }

    pub(crate) fn cancel_check(&mut self, check: Check) {
        self.checks[check as usize] = None;
    }

    pub(crate) fn cancel_checks(&mut self) {
        self.checks.fill(None);
    }

    pub(super) fn add(&mut self, at: Moment, task: TaskRef, fx: &mut Effects) {
        self.tasks.insert(at, task);
        self.threads.wake_by(at, fx);
    }

    /// Adds the task's deadline, if it has one.
    pub(crate) fn add_timeout(&mut self, task: &TaskRef, fx: &mut Effects) {
        if let Some(deadline) = task.header.deadline() {
            self.add(deadline, task.clone(), fx);
        }
    }

    /// Brings the deadline of a task that starts now forward to the end of its `run_timeout`.
    #[inline]
    pub(crate) fn on_start(&mut self, task: &TaskRef, now: Moment, fx: &mut Effects) {
        let Some(limit) = task.header.timing().and_then(|timing| timing.run_limit) else { return };
        if task.header.deadline().is_none_or(|deadline| now + limit < deadline) {
            self.remove(&task.header);
            self.add(now + limit, task.clone(), fx);
        }
    }

    /// Removes the task's due time or deadline, if the timer has either.
    pub(crate) fn remove(&mut self, task: &Header) -> Option<TaskRef> {
        self.tasks.remove(task)
    }

    /// The scheduled tasks, in due order.
    pub(crate) fn scheduled(&self) -> Vec<TaskRef> {
        self.tasks.sorted(|task| task.place() == Place::Scheduled)
    }

    pub(crate) fn set_alarm(&mut self, at: Moment, waker: Waker, fx: &mut Effects) -> AlarmKey {
        self.alarms_set += 1;
        self.alarms.insert((at, self.alarms_set), waker);
        self.threads.wake_by(at, fx);
        (at, self.alarms_set)
    }

    pub(crate) fn clear_alarm(&mut self, key: AlarmKey) -> Option<Waker> {
        self.alarms.remove(&key)
    }

    pub(crate) fn take_alarms(&mut self) -> impl Iterator<Item = Waker> {
        mem::take(&mut self.alarms).into_values()
    }

    pub(crate) fn drop_aborted(&mut self, task: TaskRef, now: Moment, fx: &mut Effects) {
        self.aborted.push_back((now, task));
        self.threads.wake_by(now, fx);
    }

    pub(crate) fn take_aborted(&mut self) -> impl Iterator<Item = TaskRef> {
        mem::take(&mut self.aborted).into_iter().map(|(_, task)| task)
    }

    pub(super) fn pop_aborted(&mut self) -> Option<TaskRef> {
        let (_, task) = self.aborted.pop_front()?;
        if self.aborted.is_empty() {
            self.aborted.shrink_to(ABORTED_KEPT);
        }
        Some(task)
    }

    /// The last thread leaves aborted tasks to the others. Their destructors may all block on one
    /// lock, and a shutdown's deadline must still fire.
    fn first_abort(&self) -> Option<Moment> {
        let (at, _) = self.aborted.front()?;
        self.threads.has_relief().then_some(*at)
    }

    pub(crate) fn first(&mut self) -> Option<Moment> {
        let task = self.tasks.first().map(|(at, _)| *at);
        let alarm = self.alarms.first_key_value().map(|((at, _), _)| *at);
        let aborted = self.first_abort();
        [task, alarm, aborted].into_iter().chain(self.checks).flatten().min()
    }

    pub(crate) fn next_due(&mut self, now: Moment) -> Option<Due> {
        let first = self.first().filter(|first| *first <= now)?;
        if let Some(alarm) = self.alarms.first_entry() {
            let (at, _) = *alarm.key();
            if at == first {
                return Some(Due::Alarm(alarm.remove()));
            }
        }
        if self.first_abort() == Some(first) {
            return self.pop_aborted().map(Due::Aborted);
        }
        if let Some(task) = self.due_task(first) {
            return Some(Due::Task(task));
        }
        let index = self.checks.iter().position(|at| *at == Some(first))?;
        self.checks[index] = None;
        Some(Due::Check(Check::ALL[index]))
    }

    pub(crate) fn due_task(&mut self, now: Moment) -> Option<TaskRef> {
        self.tasks.first().filter(|(at, _)| *at <= now).map(|(_, task)| task.clone())
    }

    /// Wakes a timer thread that is in a long sleep for entries that have all been removed, so that
    /// the thread can exit.
    pub(crate) fn end_needless_sleep(&mut self, fx: &mut Effects) {
        if self.threads.is_in_long_sleep() && self.len() == 0 {
            self.threads.wake_watcher(fx);
        }
    }

    /// Wakes the timer threads that have nothing to watch, so that they exit at once after
    /// shutdown.
    pub(crate) fn dismiss_unused_threads(&mut self, fx: &mut Effects) {
        self.threads.dismiss_spares(fx);
        // A thread that is on watch itself may be waiting to report to the metrics.
        if self.len() == 0 && !fx.is_keeping_time {
            self.threads.wake_watcher(fx);
        }
    }

    /// Whether this transition has found that no timer thread can be spawned.
    pub(crate) fn take_failure(&mut self) -> bool {
        self.threads.take_failure()
    }

    /// Whether a timer thread must give up the watch before it carries out `fx`.
    pub(super) fn would_run_user_code(&self, fx: &Effects) -> bool {
        fx.slow.iter().any(|effect| match effect {
            Effect::Start(_) => self.has_custom_factory,
            Effect::EnsureGuard(_) => false,
            _ => true,
        })
    }
}
