//! Submitting a task: through the inbox if the admission credits cover the task, and otherwise
//! through a transition of the machine.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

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
        self.hold_origin(&task.header, when_full)?;
        self.post(task, when_full).or_else(|task| self.ask_to_admit(task, when_full))
    }

    /// Makes the task's runtime wait for it. If that is too late, a pool of one's own still runs
    /// the task, since it may outlive the runtime. A runtime's pool cancels it, as tokio does.
    fn hold_origin(&self, task: &Header, when_full: WhenFull) -> Result<(), Refusal> {
        if task.hold_origin() {
            return Ok(());
        }
        if self.shared.belongs_to_runtime() {
            self.has_lost_runtime.store(true, SeqCst);
        } else if !task.is_clean_up() {
            return Ok(());
        }
        self.finish_admission(self.decide(|m, fx| {
            if let WhenFull::Permit(kind) = when_full {
                m.release_permit(kind, fx);
            }
            m.refuse(RejectReason::Shutdown)
        }))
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
        let admission = self.decide(|m, fx| {
            if may_refuse
                && self.waking.load(Relaxed) != 0
                && (m.is_full() || m.is_lane_at_limit(&task.header))
            {
                m.settle_slots(self.waking.swap(0, Relaxed), fx);
            }
            m.admit(task, when_full, fx)
        });
        self.finish_admission(admission)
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
        // Any other task takes its holds when it comes due.
        if task.header.timing().is_some_and(|timing| timing.due() <= Moment::now()) {
            self.hold_origin(&task.header, WhenFull::Exceed)?;
        }
        self.finish_admission(self.decide(|m, fx| m.schedule(task, fx)))
    }

    /// Acts on the machine's answer to a submission, by starting a worker if the answer asks for
    /// one.
    #[inline]
    fn finish_admission(&self, admission: Admission) -> Result<(), Refusal> {
        match admission {
            Admission::Accepted => Ok(()),
            Admission::Refused(reason) => Err(Refusal::Rejected(reason)),
            Admission::Full(policy) => Err(Refusal::Full(policy)),
            Admission::Start(launch) => match self.launch_now(launch) {
                Launched::Started | Launched::Failed => Ok(()),
                Launched::Refused => Err(Refusal::Rejected(RejectReason::SpawnFailed)),
            },
        }
    }
}
