//! What a task needs from its pool, without knowing the engine.

use std::any::Any;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::exit::{Holds, Origin};
use super::{Header, Outcome, TaskInfo, TaskRef};
use crate::error::{Panic, RejectReason};
use crate::sys::clock::Moment;
use crate::sys::contain::{self, Payload, contain, log};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// Cancel the task if it has not started, and leave a run in progress alone.
    Cancel,
    /// Like `Cancel`, but also interrupt a run in progress.
    Abort,
}

/// The pool's answer to a request to stop a task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Withdrawal {
    Cancelled,
    NotCancelled,
    /// The pool does not have the task, for example because `shutdown_now` returned it. The caller
    /// must stop the task through its cell.
    Unowned,
}

/// The outcome when a thread that is joining a task tries to make progress on that task itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Help {
    /// The joiner ran the task or a task ahead of it in its lane, or dropped the closure of a task
    /// that will not run.
    Given,
    /// The joiner can do nothing until the handle's waker is woken.
    Waiting,
    /// The task needs a slot in its lane, and every slot is kept by a task that is itself joining a
    /// later task of that lane.
    LaneDeadlock,
    /// The joiner waits for weight that only joiners in the same plight could give back.
    WeightDeadlock,
}

/// The engine, as tasks and their handles call it.
pub(crate) trait Owner: Send + Sync {
    fn withdraw(&self, task: &Header, how: Stop) -> Withdrawal;

    /// Runs the task, or a task ahead of it in its lane, on this thread, if no other worker will
    /// take it. Only the pool's own workers call this.
    ///
    /// The end of any of `among` tasks would end the wait, which is more than 1 for a `TaskSet`.
    fn run_inline(&self, task: &TaskRef, among: usize) -> Help;

    /// Reports that the caller has completed a task in `Place::Dropping`. The pool cannot terminate
    /// until every such task has been completed.
    fn note_dropped(&self);

    fn name(&self) -> &str;

    /// The tasks that this runtime's drop waits for. `None` if it does not wait for the pool.
    fn awaited_tasks(&self, origin: &Origin) -> Option<Vec<TaskInfo>>;

    /// How many of the holds on this runtime belong to tasks that wait for the pool to resume.
    fn paused_holds(&self, origin: &Origin) -> usize;

    /// Releases this runtime from the tasks that have ignored an interrupt for too long, and
    /// returns them.
    fn give_up_on_interrupted(&self, origin: &Origin) -> Vec<TaskInfo>;

    /// Enforces the timeout of a task that runs outside the pool, in `Task::run`.
    fn start_timeout(&self, task: &TaskRef);

    fn stop_timeout(&self, task: &TaskRef);
}

/// Called before and after each run of a task, inside the task's span and runtime context.
pub(crate) trait Observer {
    /// An error is a panic that takes the place of the run. `after` is then not called.
    fn before(&mut self, _task: &Header) -> Result<(), Payload> {
        Ok(())
    }

    fn after(&mut self, _task: &Header, _outcome: Outcome) {}

    /// How long the task waited to start, if a pool started it.
    fn waited(&self) -> Option<Duration> {
        None
    }
}

#[cfg(test)]
impl Observer for () {}

pub(crate) type PanicHandler = dyn Fn(&TaskInfo, &(dyn Any + Send)) + Send + Sync;

/// What a pool's tasks and handles must know of its settings.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traits {
    pub(crate) spins: bool,
    /// The holds that an unfinished task has on its origin.
    pub(crate) holds: Holds,
    /// `on_stuck_task` is set, so a stream must record when it begins each item.
    pub(crate) watches_for_stuck: bool,
}

/// The least time between two warnings of refusals that nobody has read.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

const UNREAD_REFUSALS: &str = "tasks were refused, and their handles were dropped unread";

/// Limits the rate of those warnings, since an overloaded pool may refuse a flood of tasks.
#[derive(Default)]
struct UnreadRefusals {
    /// How many there have been since the last warning.
    count: AtomicU64,
    /// The `Moment` from which there may be another warning.
    quiet_until: AtomicU64,
}

impl UnreadRefusals {
    /// Counts a refusal. Returns the number to warn of, if a warning is due.
    fn add(&self, now: Moment) -> Option<u64> {
        self.count.fetch_add(1, Relaxed);
        let quiet_until = self.quiet_until.load(Relaxed);
        if now.0 < quiet_until {
            return None;
        }
        let next = now + WARNING_INTERVAL;
        self.quiet_until.compare_exchange(quiet_until, next.0, Relaxed, Relaxed).ok()?;
        Some(self.count.swap(0, Relaxed))
    }
}

/// The part of a pool that its tasks keep alive. A `JoinHandle` may outlive the rest of the pool.
///
/// Aligned so that its reference count, which submitters write, has a cache line to itself.
#[repr(align(64))]
pub(crate) struct PoolShared {
    pub(crate) name: String,
    pub(crate) traits: Traits,
    owner: Weak<dyn Owner>,
    on_unobserved_panic: Option<Box<PanicHandler>>,
    unread_refusals: UnreadRefusals,
    /// Set for a runtime's own pool. Its tasks have this origin, whoever submits them.
    pub(crate) runtime: Option<Weak<Origin>>,
}

impl PoolShared {
    pub(crate) fn new(
        name: String,
        owner: Weak<dyn Owner>,
        on_unobserved_panic: Option<Box<PanicHandler>>,
        traits: Traits,
        runtime: Option<Weak<Origin>>,
    ) -> PoolShared {
        let unread_refusals = UnreadRefusals::default();
        PoolShared { name, traits, owner, on_unobserved_panic, unread_refusals, runtime }
    }

    pub(super) fn owner(&self) -> Option<Arc<dyn Owner>> {
        self.owner.upgrade()
    }

    pub(crate) fn weak_owner(&self) -> Weak<dyn Owner> {
        Weak::clone(&self.owner)
    }

    pub(crate) fn belongs_to_runtime(&self) -> bool {
        self.runtime.is_some()
    }

    pub(super) fn report_unobserved(&self, task: &Header, panic: Panic) {
        let waited = panic.waited;
        let payload = panic.into_payload();
        match &self.on_unobserved_panic {
            Some(handler) => {
                let info = task.info().after_waiting(waited);
                contain("the on_unobserved_panic hook", || handler(&info, &*payload));
            }
            // A periodic task's panic was already logged when it happened.
            None if task.is_periodic() => {}
            None => self.log_panic(task, &payload),
        }
        contain::dispose(payload);
    }

    pub(super) fn report_unread_refusal(&self, task: &Header, reason: RejectReason) {
        // A writer reports its own losses, and a stream or reader that was dropped has none.
        if task.is_continuation() || task.is_read() {
            return;
        }
        if let Some(count) = self.unread_refusals.add(Moment::now()) {
            log!(warn, pool = self.name, count, task = %task.info(), ?reason, "{UNREAD_REFUSALS}");
        }
    }

    pub(super) fn log_panic(&self, task: &Header, payload: &Payload) {
        let panic = contain::message(&**payload);
        log!(error, pool = self.name, task = %task.info(), panic, "task panicked");
    }
}

/// No later refusal can come, so this reports those since the last warning.
impl Drop for PoolShared {
    fn drop(&mut self) {
        let count = *self.unread_refusals.count.get_mut();
        if count > 0 {
            log!(warn, pool = self.name, count, "{UNREAD_REFUSALS}");
        }
    }
}
