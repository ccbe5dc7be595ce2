//! When a task is due, when it expires, and when it repeats.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::MissedTickBehavior;

use crate::sys::clock::Moment;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Schedule {
    /// Submitted, with only a timeout to keep.
    #[default]
    Now,
    Delayed,
    Rate(Duration, MissedTickBehavior),
    Delay(Duration),
}

/// The atomics change only under the pool's lock, which orders them.
pub(crate) struct Timing {
    schedule: Schedule,
    limit: Option<Duration>,
    due: AtomicU64,
    /// Breaks ties between equal times: the order of submission. Zero until first armed.
    ticket: AtomicU64,
    ending: AtomicBool,
}

impl Timing {
    pub(crate) fn new(due: Moment, schedule: Schedule, limit: Option<Duration>) -> Timing {
        Timing {
            schedule,
            limit,
            due: AtomicU64::new(due.0),
            ticket: AtomicU64::new(0),
            ending: AtomicBool::new(false),
        }
    }

    pub(crate) fn is_scheduled(&self) -> bool {
        self.schedule != Schedule::Now
    }

    pub(crate) fn is_series(&self) -> bool {
        matches!(self.schedule, Schedule::Rate(..) | Schedule::Delay(_))
    }

    pub(crate) fn due(&self) -> Moment {
        Moment(self.due.load(Relaxed))
    }

    pub(crate) fn deadline(&self) -> Option<Moment> {
        self.limit.map(|limit| self.due() + limit)
    }

    pub(crate) fn ticket(&self) -> u64 {
        self.ticket.load(Relaxed)
    }

    pub(crate) fn set_ticket(&self, ticket: u64) {
        self.ticket.store(ticket, Relaxed);
    }

    /// Makes the current run of a series its last.
    pub(crate) fn end(&self) {
        self.ending.store(true, Relaxed);
    }

    pub(crate) fn is_ending(&self) -> bool {
        self.ending.load(Relaxed)
    }

    /// Moves a series on to its next run, the previous one having ended `now`.
    pub(crate) fn advance(&self, now: Moment) {
        let next = match self.schedule {
            Schedule::Now | Schedule::Delayed => unreachable!("only a series runs again"),
            Schedule::Delay(delay) => now + delay,
            Schedule::Rate(period, missed) => next_tick(self.due() + period, period, missed, now),
        };
        self.due.store(next.0, Relaxed);
    }
}

/// As in tokio's `Interval`, a missed tick still runs once, at once. The behaviours differ in
/// the due time that it is given, from which the following tick counts.
fn next_tick(next: Moment, period: Duration, missed: MissedTickBehavior, now: Moment) -> Moment {
    match missed {
        _ if next >= now => next,
        MissedTickBehavior::Burst => next,
        MissedTickBehavior::Delay => now,
        MissedTickBehavior::Skip => {
            let into_period = now.since(next).as_nanos() % period.as_nanos();
            Moment(now.0 - into_period as u64)
        }
    }
}
