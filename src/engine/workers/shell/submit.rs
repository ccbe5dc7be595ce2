//! Submitting a task, and resolving the handle of one that will not run.

use crate::engine::Engine;
use crate::engine::workers::{Admission, Launched};
use crate::error::Unrun;
use crate::sys::contain::log;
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
    pub(crate) fn admit(&self, task: TaskRef, when_full: WhenFull) -> Result<(), Refusal> {
        if let Err(refusal) = self.hold_origin(&task.header) {
            if let WhenFull::Permit(kind) = when_full {
                self.release_permit(kind);
            }
            return Err(refusal);
        }
        self.act_on(self.decide(|m, fx| m.admit(task, when_full, fx)))
    }

    /// Starts a worker, if the machine's answer to a submission asks for one.
    pub(in crate::engine) fn act_on(&self, admission: Admission) -> Result<(), Refusal> {
        match admission {
            Admission::Taken => Ok(()),
            Admission::Refused(reason) => Err(Refusal::Rejected(reason)),
            Admission::Full(policy) => Err(Refusal::Full(policy)),
            Admission::Start(launch) => match self.launch_now(launch) {
                Launched::Started | Launched::Failed => Ok(()),
                Launched::Refused => Err(Refusal::Rejected(RejectReason::SpawnFailed)),
            },
        }
    }

    /// Resolves the handle of a task that will not run. Returns false if another thread did so
    /// first.
    pub(crate) fn end(&self, task: &TaskRef, mut why: Unrun) -> bool {
        // tokio reports a call that comes after its runtime's shutdown as cancelled.
        if why == Unrun::Rejected(RejectReason::Shutdown) && self.has_lost_runtime() {
            why = Unrun::Cancelled;
        }
        self.log_unrun(&task.header, why);
        task.end(why)
    }

    pub(crate) fn log_unrun(&self, task: &Header, why: Unrun) {
        let pool = &self.shared.name;
        match why {
            Unrun::Rejected(reason @ RejectReason::SpawnFailed) => {
                log!(warn, pool, task = %task.info(), ?reason, "task rejected");
            }
            Unrun::Rejected(reason) => {
                log!(debug, pool, task = %task.info(), ?reason, "task rejected");
            }
            Unrun::Discarded => log!(debug, pool, task = %task.info(), "task discarded"),
            Unrun::Expired => log!(debug, pool, task = %task.info(), "task expired"),
            Unrun::Cancelled => {}
        }
    }
}
