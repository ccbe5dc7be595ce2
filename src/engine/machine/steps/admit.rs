//! Whether a new task is accepted, and where it goes.

use super::{Effects, Machine};
use crate::engine::machine::stores::{Entry, Launch, Purpose, Search};
use crate::error::Unrun;
use crate::task::{TaskRef, WhenFull};
use crate::{RejectReason, RejectionPolicy, State};

pub(crate) enum Admission {
    /// The pool has the task: in the queue, or in line if that is what it wanted.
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
            self.line.spend_permit();
        }
        if self.state != State::Running {
            return self.refuse(RejectReason::Shutdown);
        }
        if task.header.lane().is_some() {
            return self.admit_by_lane(task, when_full == WhenFull::Wait, fx);
        }
        self.admit_to_pool(task, when_full, fx)
    }

    #[inline]
    pub(super) fn admit_to_pool(
        &mut self,
        task: TaskRef,
        when_full: WhenFull,
        fx: &mut Effects,
    ) -> Admission {
        if when_full != WhenFull::Permit && self.room() == 0 {
            return self.saturated(task, when_full, fx);
        }
        self.keep_timeout(&task, fx);
        if let Some(launch) = self.accept(self.entry(task), Purpose::FirstTask) {
            return Admission::Start(launch);
        }
        self.wake_for_queue(fx);
        Admission::Accepted
    }

    /// Gives a task that has room to the queue, or to a new worker that the caller must start.
    #[inline]
    pub(super) fn accept(&mut self, entry: Entry, purpose: Purpose) -> Option<Launch> {
        if self.room_before_growth() == 0 {
            return Some(self.add_worker(Some(entry), purpose));
        }
        self.counters.accepted += 1;
        self.queue.push(entry);
        None
    }

    fn saturated(&mut self, task: TaskRef, when_full: WhenFull, fx: &mut Effects) -> Admission {
        self.cpu.note_refusal();
        match (when_full, &self.policy) {
            (WhenFull::Wait, _) => {
                self.keep_timeout(&task, fx);
                self.line.push(self.entry(task));
                return Admission::Accepted;
            }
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
        if self.line.is_ahead_of(newcomer.header.priority) {
            return false;
        }
        let spoken_for = self.free();
        let victim =
            match self.queue.find(Search::Evictable, spoken_for).next().map(|entry| &entry.task) {
                Some(victim) if victim.header.priority <= newcomer.header.priority => {
                    victim.clone()
                }
                _ => return false,
            };
        self.take_unstarted(&victim.header, fx);
        self.end(victim, Unrun::Discarded, fx);
        self.keep_timeout(&newcomer, fx);
        self.counters.accepted += 1;
        self.queue.push(self.entry(newcomer));
        true
    }

    pub(super) fn refuse(&mut self, reason: RejectReason) -> Admission {
        self.counters.rejected += 1;
        Admission::Refused(reason)
    }
}
