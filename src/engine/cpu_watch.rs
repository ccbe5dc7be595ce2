//! The shell's part of the CPU limit: asking the OS, and saying when it cannot answer.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Engine;
use super::machine::{Machine, Probe, Reading};
use crate::sys::clock::Moment;
use crate::sys::contain::log;
use crate::sys::sync::{IS_MODEL, thread};
use crate::sys::thread_state::OsThread;

/// Reads each thread, and returns the last error too.
pub(super) fn read(probes: Vec<Probe>) -> (Vec<Reading>, Option<io::Error>) {
    // loom would otherwise run the timer's readings for ever, and no other thread.
    if IS_MODEL {
        thread::yield_now();
    }
    let mut failure = None;
    let read = |probe: Probe| (probe, probe.thread.activity().map_err(|e| failure = Some(e)).ok());
    (probes.into_iter().map(read).collect(), failure)
}

/// How long a worker that could not find out which thread it is waits before it tries again.
const RETRY: Duration = Duration::from_millis(200);

/// A worker's knowledge of its own thread: when to ask the OS next.
#[derive(Default)]
pub(super) struct Identity(Moment);

impl Identity {
    /// The thread, the first time that it is known. Only a pool with a limit asks.
    #[inline]
    pub(super) fn news(&mut self, engine: &Engine, now: Moment) -> Option<OsThread> {
        (now >= self.0 && engine.has_cpu_limit.load(Relaxed)).then(|| self.ask(engine, now))?
    }

    #[cold]
    fn ask(&mut self, engine: &Engine, now: Moment) -> Option<OsThread> {
        let thread = OsThread::current();
        self.0 =
            if thread.is_err() && OsThread::IS_SUPPORTED { now + RETRY } else { Moment::NEVER };
        if let Err(error) = &thread {
            engine.decide(Machine::lift_cpu_limit);
            engine.log_cpu_limit_off(error);
        }
        thread.ok()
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
