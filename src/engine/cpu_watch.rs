//! The part of the CPU limit that does I/O: sampling threads, and logging when the OS cannot
//! answer.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Engine;
use super::machine::{Effects, Machine, Sample, Target};
use crate::sys::clock::Moment;
use crate::sys::contain::log;
use crate::sys::sync::{IS_MODEL, thread};
use crate::sys::thread_state::OsThread;

/// Asks the OS what each target's thread is doing. Also returns the last error, if any.
pub(super) fn sample(targets: Vec<Target>) -> (Vec<Sample>, Option<io::Error>) {
    // Without a yield, loom would run the timer thread's samples for ever, and no other thread.
    if IS_MODEL {
        thread::yield_now();
    }
    let mut failure = None;
    let sample_one =
        |target: Target| (target, target.thread.activity().map_err(|e| failure = Some(e)).ok());
    (targets.into_iter().map(sample_one).collect(), failure)
}

/// How long a worker waits to ask again, after the OS has failed to identify the worker's thread.
const RETRY: Duration = Duration::from_millis(200);

/// When a worker next asks the OS to identify its thread. `Moment::NEVER` once the OS has answered.
#[derive(Default)]
pub(super) struct Identity(Moment);

impl Identity {
    /// Returns the worker's thread once, on the first call that identifies it. Only a pool with a
    /// CPU limit asks the OS. This runs under the machine's lock, so that a limit cannot be set
    /// between this check and the start of a task, which could then not be sampled.
    #[inline]
    pub(super) fn identify_once(
        &mut self,
        m: &mut Machine,
        now: Moment,
        fx: &mut Effects,
    ) -> Option<OsThread> {
        if now < self.0 || !m.has_limit() {
            return None;
        }
        let thread = OsThread::current();
        self.0 = if thread.is_ok() { Moment::NEVER } else { now + RETRY };
        thread.map_err(|error| m.on_sampling_failure(error, fx)).ok()
    }
}

impl Engine {
    pub(super) fn log_cpu_limit_off(&self, error: &io::Error) {
        if !self.has_logged_cpu_limit.swap(true, Relaxed) {
            let pool = &self.shared.name;
            log!(warn, pool, %error, "cpu_limit is off: the OS cannot say which threads are blocked");
        }
    }
}
