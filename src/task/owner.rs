//! What a task needs from its pool, without knowing the engine.

use std::any::Any;
use std::sync::{Arc, Weak};

use tokio::runtime::{Handle, Id};

use super::hold::ClockHolds;
use super::{ClockHold, Header, Outcome, TaskInfo, TaskRef};
use crate::sys::contain::{self, Payload, contain, log};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// Leave a run in progress alone.
    Cancel,
    /// Interrupt it.
    Abort,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Withdrawal {
    Cancelled,
    TooLate,
    /// The pool does not have the task: its cell decides.
    Unowned,
}

/// What came of a joiner's offer to help a task along.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Help {
    /// It ran or ended the task, or one ahead of it.
    Given,
    /// There is nothing for it to do until the handle's waker is woken.
    Waiting,
    /// The task needs a slot of its lane, and every one is held by a task that waits like this.
    Deadlock,
}

pub(crate) trait Owner: Send + Sync {
    fn withdraw(&self, task: &Header, how: Stop) -> Withdrawal;

    /// Counts a finished task whose worker has not come back yet.
    fn settle(&self, task: &Header);

    /// Runs the task here, or one ahead of it in its lane, if that is queued and no other worker
    /// will take it. For the pool's own workers.
    fn run_inline(&self, task: &Header, waits_for_no_other: bool) -> Help;

    /// The caller has ended a task that was `Dropping`, which termination was waiting for.
    fn note_dropped(&self);

    /// Starts or stops keeping the timeout of a task that runs outside the pool.
    fn keep_timeout(&self, task: &TaskRef, on: bool);
}

/// Told of each run, inside the task's context.
pub(crate) trait Observer {
    fn before(&mut self, _task: &Header) {}

    fn after(&mut self, _task: &Header, _outcome: Outcome) {}
}

impl Observer for () {}

pub(crate) type PanicHandler = dyn Fn(&TaskInfo, &(dyn Any + Send)) + Send + Sync;

/// What a pool's tasks and handles must know of its settings.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traits {
    pub(crate) spins: bool,
    pub(crate) holds_clock: bool,
    /// The runtime whose threads it borrows. Its tasks then need not bring their submitters'.
    pub(crate) lender: Option<Id>,
    /// Streams must say when each item begins.
    pub(crate) watches_for_stuck: bool,
}

/// The part of a pool that its tasks keep alive. A handle may outlive all the rest.
///
/// Aligned so that its reference count, which submitters write, has a cache line to itself.
#[repr(align(64))]
pub(crate) struct PoolShared {
    pub(crate) name: String,
    pub(crate) traits: Traits,
    owner: Weak<dyn Owner>,
    on_unobserved_panic: Option<Box<PanicHandler>>,
    holds: Option<ClockHolds>,
}

impl PoolShared {
    pub(crate) fn new(
        name: String,
        owner: Weak<dyn Owner>,
        on_unobserved_panic: Option<Box<PanicHandler>>,
        traits: Traits,
    ) -> PoolShared {
        PoolShared {
            name,
            traits,
            owner,
            on_unobserved_panic,
            holds: traits.holds_clock.then(ClockHolds::new),
        }
    }

    pub(super) fn owner(&self) -> Option<Arc<dyn Owner>> {
        self.owner.upgrade()
    }

    #[inline]
    pub(crate) fn holds_clock(&self) -> bool {
        self.holds.is_some()
    }

    #[inline]
    pub(crate) fn hold_clock(&self, runtime: Option<&Handle>) -> Option<ClockHold> {
        self.holds.as_ref()?.acquire(runtime?)
    }

    pub(super) fn report_unobserved(&self, task: &Header, payload: Payload) {
        match &self.on_unobserved_panic {
            Some(handler) => {
                contain("the on_unobserved_panic hook", || handler(&task.info(), &*payload));
            }
            // The panic of a series has been logged already.
            None if task.is_series() => {}
            None => self.log_panic(task, &payload),
        }
        contain::dispose(payload);
    }

    pub(super) fn log_panic(&self, task: &Header, payload: &Payload) {
        let panic = contain::message(&**payload);
        log!(error, pool = self.name, task = %task.info(), panic, "task panicked");
    }
}
