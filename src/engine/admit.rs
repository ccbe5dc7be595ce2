//! Giving a task to the pool: through the inbox if it will take it, or else to the machine.

use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::machine::{Admission, Launched};
use crate::sys::clock::Moment;
use crate::task::{Header, TaskRef, WhenFull};
use crate::{RejectReason, RejectionPolicy};

/// Why the pool did not take a task. Its closure is still in its cell.
pub(crate) enum Refusal {
    Rejected(RejectReason),
    /// The submitter applies this policy.
    Full(RejectionPolicy),
}

impl Refusal {
    pub(crate) fn reason(&self) -> RejectReason {
        match self {
            Refusal::Rejected(reason) => *reason,
            Refusal::Full(_) => RejectReason::Saturated,
        }
    }
}

impl Engine {
    /// The caller keeps a reference to `task`.
    #[inline]
    pub(crate) fn admit(&self, task: TaskRef, when_full: WhenFull) -> Result<(), Refusal> {
        self.post(task, when_full).or_else(|task| self.ask_to_admit(task, when_full))
    }

    /// Puts a task in the inbox, or gives it back.
    fn post(&self, task: TaskRef, when_full: WhenFull) -> Result<(), TaskRef> {
        if let WhenFull::Permit(_) = when_full {
            return Err(task);
        }
        let priority = task.header.priority;
        let mut inbox = self.inbox.lock();
        let posted = inbox.offer(task, when_full, Moment::now)?;
        if posted.is_top {
            self.top.store(priority, Relaxed);
        }
        drop(inbox);
        if posted.is_first {
            self.hint.store(true, Relaxed);
        }
        self.metrics.record_posted(posted.is_waiting);
        Ok(())
    }

    fn ask_to_admit(&self, task: TaskRef, when_full: WhenFull) -> Result<(), Refusal> {
        let may_refuse = matches!(when_full, WhenFull::Policy | WhenFull::Try);
        // A task that finishes what the pool has begun must run even if the runtime has shut down.
        let is_new = !matches!(when_full, WhenFull::Follow | WhenFull::Exceed);
        let newcomer = (is_new && self.lender.is_some()).then(|| task.clone());
        let admission = self.decide(|m, fx| {
            if may_refuse
                && self.waking.load(Relaxed) != 0
                && (m.is_full() || m.is_lane_at_limit(&task.header))
            {
                m.settle_slots(self.waking.swap(0, Relaxed), fx);
            }
            m.admit(task, when_full, fx)
        });
        self.follow(admission, newcomer.as_ref().map(|task| &task.header))
    }

    /// Called by a worker between publishing a result and calling its waker. It writes only on a
    /// change, so in a pool that refuses nothing the word stays in every worker's cache.
    #[inline]
    pub(super) fn note_waking(&self, slot: usize) {
        let bit = 1 << (slot % 64);
        if self.waking.load(Relaxed) & bit == 0 {
            self.waking.fetch_or(bit, Relaxed);
        }
    }

    /// The caller keeps a reference to `task`.
    pub(crate) fn schedule(&self, task: TaskRef) -> Result<(), Refusal> {
        self.follow(self.decide(|m, fx| m.schedule(task, fx)), None)
    }

    #[inline]
    fn follow(&self, admission: Admission, newcomer: Option<&Header>) -> Result<(), Refusal> {
        match admission {
            Admission::Accepted => Ok(()),
            Admission::Refused(reason) => Err(Refusal::Rejected(reason)),
            Admission::Full(policy) => Err(Refusal::Full(policy)),
            Admission::Start(launch) => match self.launch_now(launch, newcomer) {
                Launched::Started | Launched::Failed => Ok(()),
                Launched::Refused => Err(Refusal::Rejected(RejectReason::SpawnFailed)),
            },
        }
    }
}
