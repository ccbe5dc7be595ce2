//! The wake protocol.
//!
//! # Words
//!
//! An *idle* worker is on the idle stack, waiting for its signal. To *wake* a worker is to pop it
//! from the stack and, after unlocking, raise its signal. A woken worker is *searching*: it will
//! look at the backlog soon, and runs no user code first.
//!
//! # The rule
//!
//! **While a task is runnable and a worker is idle, a worker is searching** (invariant 3).
//!
//! - **A submitter** pushes its task, then applies the rule. While a worker is searching the rule
//!   already holds, so the submitter can use the inbox and skip the machine. That makes a burst
//!   cheap.
//! - **A worker** pops a task, then applies the rule *before* it runs the task: it *passes the wake
//!   on*. So if the task blocks, another worker is searching for the tasks behind it. A worker that
//!   leaves the pool, or goes off to call a waker, passes the wake on too.
//!
//! # The races
//!
//! - *A push against a worker going idle.* The worker collects the inbox, finds no runnable task,
//!   joins the idle stack and withdraws the admission credits, all under both locks. So either the
//!   worker sees the task, or the submitter finds no credit, locks the machine and sees the idle
//!   worker.
//! - *A raise against a thread going to sleep.* The signal remembers a raise that comes first (see
//!   `sys::signal`).
//! - *A wake against keep-alive.* A worker whose wait has timed out decides nothing by itself. It
//!   takes the locks, and exits only if no task is runnable.
//!
//! # Why more than one worker is woken
//!
//! If each worker woke only the next, every wake would add one scheduling delay. So while enough
//! tasks are runnable each worker wakes two more, until as many are searching as `rules::pacing`
//! allows.

use super::{Effects, Machine};

impl Machine {
    /// Applies the wake rule, waking at most two workers.
    #[inline]
    pub(super) fn wake_for_queue(&mut self, fx: &mut Effects) {
        for _ in 0..2 {
            if !self.wants_wake(self.backlog.runnable()) {
                break;
            }
            fx.raise(self.workers.wake_newest().expect("a worker is idle"));
        }
    }

    /// Whether to wake a worker, if `queued` tasks are runnable.
    #[inline]
    pub(super) fn wants_wake(&self, queued: usize) -> bool {
        let most = self.pacer.wakes_in_flight(self.workers.busy());
        self.workers.has_idle() && self.workers.searching() < queued.min(most).min(self.free())
    }
}
