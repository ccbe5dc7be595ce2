//! Asking the OS about threads, and logging when it cannot answer.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Round, Target};
use crate::engine::Engine;
use crate::sys::clock::Moment;
use crate::sys::contain::log;
use crate::sys::kernel::thread_cpu_time;
use crate::sys::sync::{IS_MODEL, thread};
use crate::sys::thread_state::OsThread;
use crate::task::{Flag, Header, WorkerId};

/// Measures the CPU time of a run, if the limit wants to know it.
pub(crate) struct Stopwatch(Option<Duration>);

impl Stopwatch {
    #[inline]
    pub(crate) fn start(task: &Header) -> Stopwatch {
        Stopwatch(if task.has(Flag::Timed) { thread_cpu_time() } else { None })
    }

    #[inline]
    pub(crate) fn stop(self) -> Option<Duration> {
        let start = self.0?;
        thread_cpu_time()?.checked_sub(start)
    }
}

/// Asks the OS what each target's thread is doing.
pub(crate) fn sample(targets: Vec<Target>) -> Round {
    // Without a yield, loom would run the timer thread's samples for ever, and no other thread.
    if IS_MODEL {
        thread::yield_now();
    }
    targets.into_iter().map(|target| (target, target.thread.read())).collect()
}

impl Engine {
    /// Called on the worker's own thread.
    pub(in crate::engine) fn identify(&self, worker: WorkerId) {
        let answer = OsThread::current();
        self.decide(|m, fx| m.cpu_limit.on_identified(worker, answer, fx));
    }

    /// A pool whose limit is off reads no file, since it may be in a sandbox.
    pub(in crate::engine) fn recount_cpus(&self, now: Moment) {
        let Some(auto) = &self.auto_limit else { return };
        if self.has_cpu_limit.load(Relaxed) {
            auto.refresh(now);
        }
    }

    pub(in crate::engine) fn alert_peers(&self) {
        if let Some(auto) = &self.auto_limit {
            auto.alert_pools();
        }
    }

    pub(in crate::engine) fn log_cpu_limit_off(&self, error: &io::Error) {
        // The default pools have an automatic limit, so this would warn every user of the platform.
        let is_automatic = self.auto_limit.as_ref().is_some_and(|auto| !auto.is_fixed());
        if is_automatic && !OsThread::IS_SUPPORTED {
            return;
        }
        if !self.has_logged_cpu_limit.swap(true, Relaxed) {
            let pool = &self.shared.name;
            log!(warn, pool, %error, "cpu_limit is off: the OS cannot say which threads are blocked");
        }
    }
}
