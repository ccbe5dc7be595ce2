//! The shell's part of the CPU limit: asking the OS, and saying when it cannot answer.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::machine::{Probe, Reading};
use crate::Config;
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
    let read =
        |probe: Probe| (probe, probe.thread.is_blocked().map_err(|e| failure = Some(e)).ok());
    (probes.into_iter().map(read).collect(), failure)
}

impl Engine {
    /// The CPU limit of `config`, if it can work here.
    pub(super) fn usable_cpu_limit(&self, config: &Config) -> Option<usize> {
        let limit = config.cpu_limit?;
        OsThread::current().inspect_err(|error| self.log_cpu_limit_off(error)).ok()?;
        Some(limit)
    }

    pub(super) fn log_cpu_limit_off(&self, error: &io::Error) {
        if !self.has_logged_cpu_limit.swap(true, Relaxed) {
            let pool = &self.shared.name;
            log!(warn, pool, %error, "cpu_limit is off: the OS cannot say which threads are blocked");
        }
    }
}
