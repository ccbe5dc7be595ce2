//! What happens to a task that is submitted while the pool is full.

use std::fmt;
use std::sync::Arc;

use crate::{Task, ThreadPool};

/// What [`submit`](ThreadPool::submit) and [`execute`](ThreadPool::execute) do when the pool is
/// full.
///
/// The policy has no say over a task that is submitted after shutdown, is [too
/// heavy](crate::RejectReason::TooHeavy) or has a [lane](crate::Lanes).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum RejectionPolicy {
    /// Refuses the task as [`Saturated`](crate::RejectReason::Saturated).
    #[default]
    Abort,
    /// Runs the task on the submitting thread, without the task hooks. That blocks the caller:
    /// async code should wait with [`run`](ThreadPool::run) instead.
    ///
    /// The task is refused as `Saturated` if the pool is [paused](ThreadPool::pause). So is a task
    /// with a [weight](crate::TaskBuilder::weight) that does not fit, or that would run beside
    /// another caller's while a task waits for weight.
    CallerRuns,
    /// Drops the task. Its handle resolves as discarded.
    Discard,
    /// Discards the oldest queued task of the lowest priority, and queues the new task. The new
    /// task is discarded instead if its priority is lower still, if it would overtake a caller that
    /// is waiting for capacity, or if nothing is queued. Tasks that are scheduled or in a lane are
    /// never evicted.
    DiscardOldest,
    /// Made by [`RejectionPolicy::custom`].
    Custom(CustomPolicy),
}

impl RejectionPolicy {
    /// Gives the task to `f`, on the submitting thread. `f` may run it, keep it, or drop it, which
    /// cancels its handle. A panic in `f` is logged and goes no further.
    ///
    /// ```
    /// use surgepool::{RejectionPolicy, ThreadPool};
    ///
    /// let overflow = ThreadPool::fixed(2);
    /// let spill = RejectionPolicy::custom(move |task, _full| {
    ///     let _ = overflow.execute(move || task.run());
    /// });
    /// ```
    pub fn custom(f: impl Fn(Task, &ThreadPool) + Send + Sync + 'static) -> RejectionPolicy {
        RejectionPolicy::Custom(CustomPolicy(Arc::new(f)))
    }
}

type Handler = dyn Fn(Task, &ThreadPool) + Send + Sync;

/// The function inside [`RejectionPolicy::Custom`].
#[derive(Clone)]
pub struct CustomPolicy(pub(crate) Arc<Handler>);

impl fmt::Debug for CustomPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CustomPolicy").finish_non_exhaustive()
    }
}
