//! Asking the OS about threads, and logging when it cannot answer.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::{Sample, Target};
use crate::engine::Engine;
use crate::sys::clock::Moment;
use crate::sys::contain::log;
use crate::sys::sync::{IS_MODEL, thread};
use crate::sys::thread_state::OsThread;
use crate::task::WorkerId;

/// What the OS said in one round.
pub(crate) struct Round {
    pub(crate) samples: Vec<Sample>,
    pub(crate) last_error: Option<io::Error>,
}

/// Asks the OS what each target's thread is doing.
pub(crate) fn sample(targets: Vec<Target>) -> Round {
    // Without a yield, loom would run the timer thread's samples for ever, and no other thread.
    if IS_MODEL {
        thread::yield_now();
    }
    let mut round = Round { samples: Vec::with_capacity(targets.len()), last_error: None };
    for target in targets {
        match target.thread.activity() {
            Ok(activity) => round.samples.push((target, Some(activity))),
            Err(error) => {
                round.samples.push((target, None));
                round.last_error = Some(error);
            }
        }
    }
    round
}

impl Engine {
    /// Called on the worker's own thread.
    pub(in crate::engine) fn identify(&self, worker: WorkerId) {
        let answer = OsThread::current();
        self.decide(|m, fx| m.cpu_limit.on_identified(worker, answer, m.core.now, fx));
    }

    pub(in crate::engine) fn recount_cpus(&self, now: Moment) {
        if let Some(auto) = &self.auto_limit {
            auto.refresh(now);
        }
    }

    pub(in crate::engine) fn alert_peers(&self) {
        if let Some(auto) = &self.auto_limit {
            auto.alert_pools();
        }
    }

    pub(in crate::engine) fn log_cpu_limit_off(&self, error: &io::Error) {
        if !self.has_logged_cpu_limit.swap(true, Relaxed) {
            let pool = &self.shared.name;
            log!(warn, pool, %error, "cpu_limit is off: the OS cannot say which threads are blocked");
        }
    }
}
