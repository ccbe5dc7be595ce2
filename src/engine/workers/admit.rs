//! Whether a new task is accepted, and where it goes.

use super::{Launch, Purpose};
use crate::engine::cpu_limit::Verdict;
use crate::engine::effects::Effects;
use crate::engine::machine::{Core, Machine};
use crate::engine::queue::Entry;
use crate::error::Unrun;
use crate::task::{Flag, Header, Place, TaskRef, WhenFull};
use crate::{RejectReason, RejectionPolicy};

pub(crate) enum Admission {
    /// The pool has the task, which may still be waiting for capacity or for a slot in its lane.
    Taken,
    /// The submitter must start this worker. If that fails, the task may yet be refused.
    Start(Launch),
    Refused(RejectReason),
    /// The pool is full, and the submitter must apply this policy.
    Full(RejectionPolicy),
}

impl Machine {
    /// Every task that is not scheduled enters the pool here. The submitter keeps a reference to
    /// `task` (invariant 5).
    pub(crate) fn admit(
        &mut self,
        task: TaskRef,
        when_full: WhenFull,
        fx: &mut Effects,
    ) -> Admission {
        if self.cpu_limit.is_on() {
            // A start that was kept for a worker belongs to an older task, not to the newcomer.
            self.dispatch(fx);
        }
        if let WhenFull::Permit(kind) = when_full {
            self.release_permit(kind);
        }
        let Some(when_full) = self.terms_of_entry(&task.header, when_full) else {
            return self.core.refuse(RejectReason::Shutdown);
        };
        if self.weights.is_too_heavy(&task.header) {
            return self.core.refuse(RejectReason::TooHeavy);
        }
        self.weights.hold_if_weighted(&task.header);
        if self.must_shed_newcomer(&task.header) {
            self.core.counters.shed += 1;
            return self.core.refuse(RejectReason::Saturated);
        }
        self.exit.note_origin(task.header.tie.origin(), &task.header.pool);
        self.release_clock_if_paused(&task.header);
        if task.header.lane().is_some() {
            return self.admit_by_lane(task, when_full, fx);
        }
        self.admit_to_pool(task, when_full, fx)
    }

    /// The rest of `admit`, for a task that has no lane or has a slot in its lane.
    pub(crate) fn admit_to_pool(
        &mut self,
        task: TaskRef,
        when_full: WhenFull,
        fx: &mut Effects,
    ) -> Admission {
        let (verdict, has_room) = self.find_room(&task.header, when_full);
        let brings_capacity = matches!(when_full, WhenFull::Permit(_) | WhenFull::Exceed);
        if !has_room && !brings_capacity {
            return self.admit_to_full_pool(task, when_full, fx);
        }
        self.timer.add_timeout(&task, fx);
        let entry = Entry::new(task, self.core.now);
        match self.route(entry, verdict, Purpose::Newcomer, fx) {
            Some(launch) => Admission::Start(launch),
            None => Admission::Taken,
        }
    }

    /// What the limits say of a new task, and whether the pool has room for it.
    #[inline]
    fn find_room(&mut self, task: &Header, when_full: WhenFull) -> (Verdict, bool) {
        if task.has(Flag::Held) {
            return (Verdict::Waits, self.has_room_for_held(task));
        }
        // Without a CPU limit the verdict is `NoLimit`. A task that starts now needs no room.
        let verdict = self.cpu_limit.judge_newcomer(task, when_full, &self.core, &self.waiters);
        (verdict, verdict == Verdict::StartsNow || !self.core.is_full())
    }

    /// Gives a task for which there is capacity to a new worker, or else to the backlog. Returns
    /// the new worker, whose thread the caller must start.
    pub(crate) fn route(
        &mut self,
        entry: Entry,
        verdict: Verdict,
        purpose: Purpose,
        fx: &mut Effects,
    ) -> Option<Launch> {
        if verdict == Verdict::StartsNow {
            return self.cpu_limit.route(entry, purpose, &mut self.core, &self.shedding, fx);
        }
        if verdict == Verdict::NoLimit && self.core.needs_thread_for_newcomer() {
            return Some(self.core.workers.add(Some(entry), purpose));
        }
        self.core.enqueue(entry);
        None
    }

    fn admit_to_full_pool(
        &mut self,
        task: TaskRef,
        when_full: WhenFull,
        fx: &mut Effects,
    ) -> Admission {
        if when_full == WhenFull::Wait {
            self.timer.add_timeout(&task, fx);
            self.waiters.add_task(task, self.core.now);
            return Admission::Taken;
        }
        if when_full == WhenFull::Try {
            return self.core.refuse(RejectReason::Saturated);
        }
        match self.core.policy {
            RejectionPolicy::Abort => return self.core.refuse(RejectReason::Saturated),
            RejectionPolicy::CallerRuns => {
                if self.is_paused() || !self.begin_callers_run(&task) {
                    return self.core.refuse(RejectReason::Saturated);
                }
                self.core.counters.run_by_caller += 1;
            }
            RejectionPolicy::Custom(_) => self.core.counters.rejected += 1,
            RejectionPolicy::Discard => self.core.counters.discarded += 1,
            RejectionPolicy::DiscardOldest => {
                if self.discard_oldest_for(&task.header, fx) {
                    self.timer.add_timeout(&task, fx);
                    self.core.enqueue(Entry::new(task, self.core.now));
                    return Admission::Taken;
                }
                self.core.counters.discarded += 1;
            }
        }
        Admission::Full(self.core.policy.clone())
    }

    /// Discards a task from the backlog to make room for `newcomer`. Returns false if none may go.
    fn discard_oldest_for(&mut self, newcomer: &Header, fx: &mut Effects) -> bool {
        if self.waiters.has_any_ahead_of(newcomer.priority) {
            return false;
        }
        let free = self.core.free();
        let Some(oldest) = self.core.backlog.oldest_discardable(free) else { return false };
        if oldest.header.priority > newcomer.priority {
            return false;
        }
        self.take_unstarted(&oldest.header, fx);
        self.end_unrun(oldest, Unrun::Discarded, fx);
        true
    }
}

impl Core {
    pub(crate) fn enqueue(&mut self, entry: Entry) {
        self.accept(&entry.task);
        self.backlog.push(entry);
    }

    /// Counts a task as accepted, unless it has been already.
    pub(crate) fn accept(&mut self, task: &TaskRef) {
        let header = &task.header;
        if header.has(Flag::Accepted) {
            return;
        }
        header.set(Flag::Accepted, true);
        self.counters.accepted += 1;
        // A task that has no place yet is being submitted, so its caller has not begun to wait.
        if header.has(Flag::Promised) && header.place() != Place::Unowned {
            self.answered.push(task.clone());
        }
    }

    pub(crate) fn refuse(&mut self, reason: RejectReason) -> Admission {
        self.counters.rejected += 1;
        Admission::Refused(reason)
    }
}
