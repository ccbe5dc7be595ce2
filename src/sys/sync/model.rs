//! The loom backend. loom has no time, so this one keeps a virtual clock.

use std::cell::Cell;
use std::time::Duration;

pub(crate) use loom::sync::{Condvar, Mutex, MutexGuard, atomic};
pub(crate) use loom::thread;

/// A spin ends at once, which loom may place anywhere in the schedule.
pub(crate) const IS_MODEL: bool = true;

/// The fewest, so that two workers are enough to depend on passing the wake on.
pub(crate) const WAKES_IN_FLIGHT: usize = 1;

/// Waits below this run out at once, which lets loom place the timeout anywhere in the
/// schedule. Longer ones never do, so a missed wake-up shows as a deadlock.
const HORIZON: Duration = Duration::from_secs(1);

macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $init:expr;) => {
        loom::thread_local!(static $name: $type = $init);
    };
}
pub(crate) use per_thread;

// All threads of a model share one OS thread, and so this clock. It runs on from one schedule to
// the next, and starts late so that the first finds time zero as long past as the others do.
std::thread_local!(static CLOCK: Cell<Duration> = const { Cell::new(Duration::from_secs(3600)) });

pub(crate) struct Parker(loom::sync::Notify);

impl Parker {
    pub(crate) fn new() -> Parker {
        Parker(loom::sync::Notify::new())
    }

    pub(crate) fn park(&self, limit: Option<Duration>) {
        match limit {
            Some(limit) if limit < HORIZON => CLOCK.set(CLOCK.get() + limit),
            _ => self.0.wait(),
        }
    }

    pub(crate) fn unpark(&self) {
        self.0.notify();
    }
}

pub(crate) fn elapsed() -> Duration {
    CLOCK.get()
}

/// Enough for a worker to spin.
pub(crate) fn cpus() -> usize {
    4
}
