//! Submitting a task: through the inbox if the admission credits cover the task, and otherwise
//! through a transition of the machine.

use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::machine::{Admission, Launched};
use crate::sys::clock::Moment;
use crate::task::{Header, TaskRef, WhenFull};
use crate::{RejectReason, RejectionPolicy};

/// Why the pool did not take a task. The closure is still in the task's cell.
pub(crate) enum Refusal {
    Rejected(RejectReason),
    /// The pool is full, and the submitter must apply this policy.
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
    /// The caller must keep a reference to `task`, so that the task is not freed under the lock.
    #[inline]
    pub(crate) fn admit(&self, task: TaskRef, when_full: WhenFull) -> Result<(), Refusal> {
        self.post(task, when_full).or_else(|task| self.ask_to_admit(task, when_full))
    }

    /// Puts a task in the inbox. Returns the task if the machine must decide instead.
    fn post(&self, task: TaskRef, when_full: WhenFull) -> Result<(), TaskRef> {
        if let WhenFull::Permit(_) = when_full {
            return Err(task);
        }
        let priority = task.header.priority;
        let mut inbox = self.inbox.lock();
        let posted = inbox.offer(task, when_full, Moment::now)?;
        if priority > 0 && priority > self.top.load(Relaxed) {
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
        let is_new = !matches!(when_full, WhenFull::Continue | WhenFull::Exceed);
        let borrowed = self.lender.is_some().then(|| task.clone());
        let is_late =
            is_new && self.has_lost_runtime() && !matches!(when_full, WhenFull::Permit(_));
        if is_late && self.pass_to_runtime(&task) {
            return Ok(());
        }
        let admission = self.decide(|m, fx| {
            if may_refuse
                && self.waking.load(Relaxed) != 0
                && (m.is_full() || m.is_lane_at_limit(&task.header))
            {
                m.settle_slots(self.waking.swap(0, Relaxed), fx);
            }
            m.admit(task, when_full, fx)
        });
        match (admission, &borrowed) {
            // The pool shut down after `is_late` was read, or this task continues earlier work and
            // the pool has drained. tokio may still take it.
            (Admission::Refused(RejectReason::Shutdown), Some(task))
                if !is_late && self.pass_to_runtime(task) =>
            {
                Ok(())
            }
            (admission, task) => self.finish_admission(
                admission,
                task.as_ref().filter(|_| is_new).map(|task| &task.header),
            ),
        }
    }

    /// Records that the worker in `slot` has published a result and is about to call the waker. The
    /// bit is written only if it is unset, so in a pool that refuses nothing `waking` stays in
    /// every worker's cache.
    #[inline]
    pub(super) fn note_waking(&self, slot: usize) {
        let bit = 1 << (slot % 64);
        if self.waking.load(Relaxed) & bit == 0 {
            self.waking.fetch_or(bit, Relaxed);
        }
    }

    /// The caller must keep a reference to `task`, so that the task is not freed under the lock.
    pub(crate) fn schedule(&self, task: TaskRef) -> Result<(), Refusal> {
        self.finish_admission(self.decide(|m, fx| m.schedule(task, fx)), None)
    }

    /// Acts on the machine's answer to a submission, by starting a worker if the answer asks for
    /// one.
    #[inline]
    fn finish_admission(
        &self,
        admission: Admission,
        newcomer: Option<&Header>,
    ) -> Result<(), Refusal> {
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
