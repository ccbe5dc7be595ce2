//! The production backend.

use std::num::NonZero;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub(crate) use std::sync::{Condvar, Mutex, MutexGuard, atomic};
pub(crate) use std::thread;

pub(crate) const IS_MODEL: bool = false;

/// The most workers that may have been woken without yet having checked the queue.
pub(crate) const MOST_SEARCHING: usize = 8;

macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $init:expr;) => {
        std::thread_local!($(#[$doc])* static $name: $type = const { $init });
    };
}
pub(crate) use per_thread;

/// Parks and unparks the thread that created it. Wake-ups may be spurious.
pub(crate) struct Parker(thread::Thread);

impl Parker {
    pub(crate) fn new() -> Parker {
        Parker(thread::current())
    }

    pub(crate) fn park(&self, limit: Option<Duration>) {
        match limit {
            Some(limit) => thread::park_timeout(limit),
            None => thread::park(),
        }
    }

    pub(crate) fn unpark(&self) {
        self.0.unpark();
    }
}

/// Monotonic time since the first call.
pub(crate) fn elapsed() -> Duration {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    EPOCH.elapsed()
}

/// The number of CPUs that this thread may use. This reads cgroup files, but is not cached: threads
/// can have different affinities, so one thread's answer may be wrong for another.
pub(crate) fn cpus() -> usize {
    thread::available_parallelism().map_or(1, NonZero::get)
}
