//! The wake protocol.
//!
//! # Words
//!
//! An *idle* worker is on the idle stack, waiting for its signal. To *wake* it is to pop it and,
//! after unlocking, raise its signal. A worker that has been woken is *searching*: it will look
//! at the queue soon, and runs no user code first.
//!
//! # The rule
//!
//! **While the queue is not empty and a worker is idle, a worker is searching.**
//!
//! - **The submitter** pushes its task, then applies the rule. While a worker is searching it need
//!   not even do that, and the inbox is open. That is what makes a burst cheap.
//! - **The worker** pops a task, then applies the rule *before* it runs the task: it *passes the
//!   wake on*. So if its task blocks, the tasks behind it have a worker searching. One that leaves
//!   the pool, or goes off to call a waker, passes the wake on likewise.
//!
//! # The races
//!
//! - *A push against a worker going idle.* The worker collects the inbox, sees an empty queue,
//!   joins the stack and closes the inbox, all under both locks. Either it sees the task, or the
//!   submitter finds no credit, comes to the machine and sees it on the stack.
//! - *A raise against a park.* The signal remembers a raise that comes first (see `sys::signal`).
//! - *A wake against keep-alive.* A worker whose wait ran out decides nothing by itself. It takes
//!   the locks, and leaves only if the queue is empty.
//!
//! # Why not exactly one
//!
//! Wakes in a chain cost one scheduling delay each. So for a backlog each worker wakes two more,
//! until as many are searching as `rules::pacing` allows.

use super::{Effects, Machine};

impl Machine {
    /// Applies the rule.
    #[inline]
    pub(super) fn wake_for_queue(&mut self, fx: &mut Effects) {
        for _ in 0..2 {
            if !self.wants_wake(self.queue.len()) {
                break;
            }
            fx.raise(self.workers.wake_newest().expect("a worker is idle"));
        }
    }

    /// Whether to wake a worker, with this many tasks in the queue.
    #[inline]
    pub(super) fn wants_wake(&self, queued: usize) -> bool {
        let most = self.pacer.wakes_in_flight(self.workers.busy());
        self.workers.has_idle() && self.workers.searching() < queued.min(most).min(self.free())
    }
}
