//! The loom backend. loom has no time, so this one keeps a virtual clock.

use std::cell::Cell;
use std::time::Duration;

pub(crate) use loom::sync::{Condvar, Mutex, MutexGuard, atomic};
pub(crate) use loom::thread;

/// True under loom. Spins then return immediately, and loom explores every point in the schedule at
/// which a real spin could have ended.
pub(crate) const IS_MODEL: bool = true;

/// As low as possible, so that a model with only two workers already depends on a woken worker
/// waking the next.
pub(crate) const MOST_SEARCHING: usize = 1;

/// A wait shorter than this times out immediately, which lets loom place the timeout anywhere in
/// the schedule. A longer wait never times out, so a missed wake-up shows as a deadlock.
const HORIZON: Duration = Duration::from_secs(1);

macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $init:expr;) => {
        loom::thread_local!(static $name: $type = $init);
    };
}
pub(crate) use per_thread;

// All threads of a model share one OS thread, so they share this clock. It is not reset between
// schedules. It starts at one hour so that time zero is in the distant past for the first schedule,
// as it is for later ones.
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

/// Enough CPUs that workers are allowed to spin.
pub(crate) fn cpus() -> usize {
    4
}
