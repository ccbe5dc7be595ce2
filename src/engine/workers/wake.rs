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
//! **While a task is runnable and a worker is idle, a worker is searching** (invariant 3). Every
//! transition ends by applying this rule.
//!
//! - **A submitter** need wake nobody while a worker is searching, which makes a burst cheap.
//! - **A worker** that takes a task stops searching, and so *passes the wake on* before it runs the
//!   task. If the task blocks, another worker is searching for the tasks behind it. A worker that
//!   leaves the pool, or goes off to call a waker, passes the wake on too.
//!
//! # The races
//!
//! - *A submission against a worker going idle.* The worker finds no runnable task and joins the
//!   idle stack in one transition. So it sees the task, or the submitter sees it.
//! - *A raise against a thread going to sleep.* The signal remembers a raise that comes first (see
//!   `sys::signal`).
//! - *A wake against keep-alive.* A worker whose wait has timed out decides nothing by itself. It
//!   takes the lock, and exits only if no task is runnable.
//!
//! # Why more than one worker is woken
//!
//! If each worker woke only the next, every wake would add one scheduling delay. So while enough
//! tasks are runnable each worker wakes two more, until as many are searching as `pacing` allows.

use super::WorkerState;
use crate::engine::effects::Effects;
use crate::engine::machine::Core;
use crate::task::WorkerId;

/// The most workers that one worker wakes as it takes a task.
const FAN_OUT: usize = 2;

impl Core {
    /// Applies the wake rule.
    pub(crate) fn keep_one_searching(&mut self, fx: &mut Effects) {
        if self.workers.has_idle() && self.workers.searching() == 0 {
            self.wake_until(1, fx);
        }
    }

    /// Called for a worker that has just taken a task.
    pub(super) fn pass_wake_on(&mut self, fx: &mut Effects) {
        if self.workers.has_idle() {
            let most = self.pacer.most_searching(self.workers.busy());
            self.wake_until(most.min(self.workers.searching() + FAN_OUT), fx);
        }
    }

    /// Wakes workers until this many are searching, or there are enough for the runnable tasks.
    fn wake_until(&mut self, searching: usize, fx: &mut Effects) {
        let wanted = searching.min(self.backlog.runnable()).min(self.free());
        while self.workers.searching() < wanted {
            let Some(signal) = self.workers.wake_newest() else { break };
            fx.raise(signal);
        }
    }

    /// Makes a worker that has found no task the spinner, if the pool should have one.
    pub(super) fn try_spin(&mut self, worker: WorkerId) -> bool {
        // The wake rule does not rely on a spinner, so there must be an idle worker to wake as well.
        let may_spin = self.backlog.is_empty()
            && !self.backlog.is_paused()
            && self.workers.spinning() == 0
            && self.workers.has_idle()
            && self.pacer.may_spin(self.workers.busy(), self.counters.completed, self.now);
        if may_spin {
            self.workers.set_state(worker, WorkerState::Spinning);
        }
        may_spin
    }

    /// Tells up to `count` idle workers to exit, from the bottom of the stack.
    pub(crate) fn dismiss_idle_workers(&mut self, count: usize, fx: &mut Effects) {
        for _ in 0..count {
            let Some(signal) = self.workers.retire_oldest() else { break };
            fx.raise(signal);
        }
    }
}
