//! Whether a new task is accepted, and where it goes.

use super::workers::Purpose;
use super::{Effects, Launch, Machine};
use crate::error::Unrun;
use crate::task::TaskRef;
use crate::{Growth, RejectReason, RejectionPolicy, State};

/// What a submission wants when the pool is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WhenFull {
    /// The rejection policy decides.
    Policy,
    /// To be refused.
    Try,
    /// To hear `Full`, and wait for a permit.
    Wait,
    /// It brings a permit, so there is room.
    Permit,
}

pub(crate) enum Admission {
    Accepted,
    /// The submitter must start this worker, and learns from that whether the task is accepted.
    Start(Launch),
    Refused(RejectReason),
    /// Not accepted: the submitter applies this policy.
    Full(RejectionPolicy),
}

impl Machine {
    /// The submitter keeps a reference to `task` (5).
    #[inline]
    pub(crate) fn admit(
        &mut self,
        task: TaskRef,
        when_full: WhenFull,
        fx: &mut Effects,
    ) -> Admission {
        if when_full == WhenFull::Permit {
            self.permits.spend();
        }
        if self.state != State::Running {
            return self.refuse(RejectReason::Shutdown);
        }
        if when_full != WhenFull::Permit && self.room() == 0 {
            return self.saturated(task, when_full, fx);
        }
        self.keep_timeout(&task, fx);
        if self.room_before_growth() == 0 {
            return Admission::Start(self.add_worker(Some(task), Purpose::FirstTask));
        }
        self.counters.accepted += 1;
        self.queue.push(task);
        self.wake_for_queue(fx);
        Admission::Accepted
    }

    /// How many more tasks fit, on threads that exist or could, and in the queue.
    #[inline]
    pub(super) fn room(&self) -> usize {
        let new_threads = self.config.max_threads.saturating_sub(self.workers.threads());
        let total = self.queue_room().saturating_add(new_threads);
        total.saturating_sub(self.permits.held())
    }

    /// How many more tasks fit without a new thread.
    #[inline]
    pub(super) fn queue_room(&self) -> usize {
        let unclaimed = self.free().saturating_sub(self.queue.len());
        self.capacity().saturating_sub(self.backlog()).saturating_add(unclaimed)
    }

    /// The growth rule: how many more tasks go to the queue before one is given a new thread.
    #[inline]
    pub(super) fn room_before_growth(&self) -> usize {
        let threads = self.workers.threads();
        match self.config.growth {
            _ if threads >= self.config.max_threads => usize::MAX,
            Growth::Eager => {
                self.free().saturating_sub(self.queue.len() + self.workers.unavailable())
            }
            Growth::QueueFirst if threads < self.config.core_threads.max(1) => 0,
            Growth::QueueFirst => self.queue_room(),
        }
    }

    #[cold]
    fn saturated(&mut self, task: TaskRef, when_full: WhenFull, fx: &mut Effects) -> Admission {
        if when_full == WhenFull::Wait {
            return Admission::Full(RejectionPolicy::Abort);
        }
        // A finished task's waker may be the submitter. That task's room is free, although its
        // worker has not reported back yet.
        if self.settle_where(|task| task.outcome().is_some(), fx) {
            return self.admit(task, when_full, fx);
        }
        match (when_full, &self.policy) {
            (WhenFull::Try, _) | (_, RejectionPolicy::Abort) => {
                return self.refuse(RejectReason::Saturated);
            }
            (_, RejectionPolicy::CallerRuns) => {}
            (_, RejectionPolicy::Custom(_)) => self.counters.rejected += 1,
            (_, RejectionPolicy::Discard) => self.counters.discarded += 1,
            (_, RejectionPolicy::DiscardOldest) => {
                if self.evict_for(task, fx) {
                    return Admission::Accepted;
                }
                self.counters.discarded += 1;
            }
        }
        Admission::Full(self.policy.clone())
    }

    fn evict_for(&mut self, newcomer: TaskRef, fx: &mut Effects) -> bool {
        let victim = match self.queue.victim(self.free()) {
            Some(victim) if victim.header.priority <= newcomer.header.priority => victim.clone(),
            _ => return false,
        };
        self.take_waiting(&victim.header);
        self.end(victim, Unrun::Discarded, fx);
        self.keep_timeout(&newcomer, fx);
        self.counters.accepted += 1;
        self.queue.push(newcomer);
        true
    }

    pub(super) fn refuse(&mut self, reason: RejectReason) -> Admission {
        self.counters.rejected += 1;
        Admission::Refused(reason)
    }
}
