//! When a task is due, when it expires, and when it repeats.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::MissedTickBehavior;

use crate::sys::clock::Moment;

/// A run that starts at most this late has not missed its tick, as in tokio's `Interval`.
const TOLERANCE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Schedule {
    /// Submitted to run at once.
    #[default]
    Now,
    Delayed,
    Rate(Duration, MissedTickBehavior),
    Delay(Duration),
}

/// A task's schedule and timeout. The atomics change only under the pool's lock, so relaxed
/// ordering is enough.
#[derive(Debug, Default)]
pub(crate) struct Timing {
    schedule: Schedule,
    /// The `timeout`, which counts waiting.
    pub(crate) limit: Option<Duration>,
    /// The `run_timeout`, which does not.
    pub(crate) run_limit: Option<Duration>,
    /// The `Moment` at which the task is due. Until `submit` adds the current time, this holds only
    /// the delay.
    due: AtomicU64,
    /// The `Moment` at which a periodic task's last run ended.
    last_end: AtomicU64,
    /// The index of the task's entry in the timer, plus one, or 0 for none.
    entry: AtomicUsize,
    ending: AtomicBool,
}

impl Clone for Timing {
    fn clone(&self) -> Timing {
        let due = AtomicU64::new(self.due().0);
        let Timing { schedule, limit, run_limit, .. } = *self;
        Timing { schedule, limit, run_limit, due, ..Timing::default() }
    }
}

impl Timing {
    pub(crate) fn plan(&mut self, delay: Duration, schedule: Schedule) {
        self.schedule = schedule;
        self.due = AtomicU64::new((Moment(0) + delay).0);
    }

    /// Makes the delay count from `now`.
    #[inline]
    pub(super) fn submit(&mut self, now: Moment) {
        self.due = AtomicU64::new(now.0.saturating_add(self.due().0));
    }

    /// Whether the timer has anything to do for the task.
    #[inline]
    pub(super) fn is_set(&self) -> bool {
        self.has_limit() || self.is_scheduled()
    }

    #[inline]
    pub(crate) fn has_limit(&self) -> bool {
        self.limit.is_some() || self.run_limit.is_some()
    }

    #[inline]
    pub(crate) fn is_scheduled(&self) -> bool {
        !matches!(self.schedule, Schedule::Now)
    }

    pub(crate) fn is_periodic(&self) -> bool {
        matches!(self.schedule, Schedule::Rate(..) | Schedule::Delay(_))
    }

    pub(crate) fn due(&self) -> Moment {
        Moment(self.due.load(Relaxed))
    }

    /// When the task could first have started. Runs never overlap, so an overrun delays the next.
    #[inline]
    pub(crate) fn ready_at(&self) -> Moment {
        self.due().max(Moment(self.last_end.load(Relaxed)))
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Moment> {
        self.limit.map(|limit| self.ready_at() + limit)
    }

    pub(crate) fn entry(&self) -> Option<usize> {
        self.entry.load(Relaxed).checked_sub(1)
    }

    pub(crate) fn set_entry(&self, index: Option<usize>) {
        self.entry.store(index.map_or(0, |index| index + 1), Relaxed);
    }

    /// Makes the current run of a periodic task its last.
    pub(crate) fn end(&self) {
        self.ending.store(true, Relaxed);
    }

    pub(crate) fn is_ending(&self) -> bool {
        self.ending.load(Relaxed)
    }

    /// Sets the next due time of a periodic task whose latest run lasted from `started` to `now`.
    /// If the pool `resumed` before that run, the run stands for every tick until then.
    pub(crate) fn after_run(&self, started: Moment, now: Moment, resumed: Moment) {
        self.last_end.store(now.0, Relaxed);
        if let Schedule::Rate(period, MissedTickBehavior::Burst) = self.schedule {
            if resumed <= started {
                let last_missed = next_tick(self.due(), period, MissedTickBehavior::Skip, resumed);
                self.due.store(last_missed.0, Relaxed);
            }
        }
        self.advance(started, now);
    }

    /// Sets the next due time of a periodic task whose run has expired, past any later ticks that
    /// have expired too. Returns how many runs are lost in all.
    pub(crate) fn after_expiry(&self, now: Moment) -> u64 {
        self.advance(now, now);
        let (Schedule::Rate(period, _), Some(limit)) = (self.schedule, self.limit) else {
            return 1;
        };
        let deadline = self.due() + limit;
        if now < deadline {
            return 1;
        }
        let period = (Moment(0) + period).0;
        let skipped = (now.0 - deadline.0) / period + 1;
        self.due.store(self.due().0.saturating_add(skipped.saturating_mul(period)), Relaxed);
        1 + skipped
    }

    fn advance(&self, started: Moment, now: Moment) {
        let next = match self.schedule {
            Schedule::Now | Schedule::Delayed => unreachable!("only a periodic task runs again"),
            Schedule::Delay(delay) => now + delay,
            Schedule::Rate(period, missed) => {
                let is_late = started.since(self.due()) > TOLERANCE.min(period);
                let last = if is_late {
                    next_tick(self.due(), period, missed, started)
                } else {
                    self.due()
                };
                next_tick(last + period, period, missed, now)
            }
        };
        self.due.store(next.0, Relaxed);
    }
}

/// The due time to give the tick that was planned for `next`. As in tokio's `Interval`, a missed
/// tick still runs once, immediately. The behaviours differ in the due time that they record for
/// the missed tick, from which the following tick is counted.
fn next_tick(next: Moment, period: Duration, missed: MissedTickBehavior, now: Moment) -> Moment {
    if next >= now {
        return next;
    }
    match missed {
        MissedTickBehavior::Burst => next,
        MissedTickBehavior::Delay => now,
        MissedTickBehavior::Skip => {
            let into_period = now.since(next).as_nanos() % period.as_nanos();
            Moment(now.0 - into_period as u64)
        }
    }
}
