//! The wake protocol.
//!
//! # Words
//!
//! An *idle* worker is on the idle stack, waiting for its signal. To *wake* it is to pop it, mark
//! it woken, and raise its signal after unlocking. A woken worker is *on its way*: it runs no
//! user code before it looks at the queue.
//!
//! # The rule
//!
//! **While the queue is not empty and a worker is idle, at least one worker is on its way.**
//!
//! - **The submitter** pushes its task, then applies the rule. When enough workers are on their
//!   way it wakes nobody, which is what makes a burst cheap.
//! - **The worker** pops a task, then applies the rule *before* it runs the task: it *passes the
//!   wake on*. So if its task blocks, the tasks behind it have a worker coming. One that leaves
//!   the pool, or goes off to call a waker, passes the wake on likewise.
//!
//! # The races
//!
//! - *A push against a worker going idle.* The worker sees an empty queue and joins the stack in
//!   one step under the lock. Either it sees the task, or the submitter sees it on the stack.
//! - *A raise against a park.* The signal remembers a raise that comes first (see `signal`).
//! - *A wake against keep-alive.* A worker whose wait ran out decides nothing by itself. It takes
//!   the lock, and leaves only if it is still idle and the queue is empty.
//!
//! # Why not exactly one
//!
//! Wakes in a chain cost one scheduling delay each. A few in flight at once bring workers up in
//! parallel, while more than there are CPUs would only queue in the kernel.

use super::{Effects, Machine};

impl Machine {
    /// Applies the rule.
    #[inline]
    pub(super) fn wake_for_queue(&mut self, fx: &mut Effects) {
        if self.workers.woken() < self.queue.len().min(self.rules.cpus.min(4)) {
            if let Some(signal) = self.workers.wake_newest() {
                fx.raise(signal);
            }
        }
    }
}
