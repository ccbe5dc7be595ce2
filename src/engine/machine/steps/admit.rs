//! Whether a new task is accepted, and where it goes.

use super::{Effects, Machine};
use crate::engine::machine::stores::{Entry, Launch, Purpose};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::exit::Holds;
use crate::task::{Flag, Header, TaskRef, WhenFull};
use crate::{RejectReason, RejectionPolicy, State};

pub(crate) enum Admission {
    /// The pool has the task, which may still be waiting for capacity or for a slot in its lane.
    Accepted,
    /// The submitter must start this worker. The outcome of the spawn tells whether the task is
    /// accepted.
    Start(Launch),
    Refused(RejectReason),
    /// Not accepted: the submitter applies this policy.
    Full(RejectionPolicy),
}

impl Machine {
    /// The submitter keeps a reference to `task` (invariant 5).
    #[inline]
    pub(crate) fn admit(
        &mut self,
        task: TaskRef,
        when_full: WhenFull,
        fx: &mut Effects,
    ) -> Admission {
        if let WhenFull::Permit(kind) = when_full {
            self.spend_permit(kind);
        }
        let when_full = match (when_full, self.state) {
            (WhenFull::Continue, State::Shutdown) if !self.is_open() && !self.is_idle() => {
                return self.admit_to_pool(task, WhenFull::Exceed, fx);
            }
            (WhenFull::Continue, _) => WhenFull::Wait,
            (other, _) => other,
        };
        if !self.is_open() {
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
        let entry = self.entry(task);
        let now = entry.since;
        let passes = self.arrives(&entry.task.header, when_full != WhenFull::Wait, now);
        let has_capacity = matches!(when_full, WhenFull::Permit(_) | WhenFull::Exceed);
        if !passes && !has_capacity && self.is_full() {
            return self.saturated(entry, when_full, fx);
        }
        self.keep_timeout(&entry.task, fx);
        let launch = self.place(entry, passes, Purpose::FirstTask, now, fx);
        // Spending a permit may have let other tasks move.
        self.dispatch(|| now, fx);
        self.wake_for_queue(fx);
        launch.map_or(Admission::Accepted, Admission::Start)
    }

    /// Counts a task as accepted, unless it has been already.
    #[inline]
    pub(super) fn accept(&mut self, task: &Header) {
        self.counters.accepted += u64::from(!task.has(Flag::Accepted));
        task.set(Flag::Accepted, true);
        self.note_origin(task.tie.origin(), &task.pool);
    }

    #[inline]
    pub(super) fn enqueue(&mut self, entry: Entry) {
        self.accept(&entry.task.header);
        self.backlog.push(entry);
    }

    /// Puts a task for which there is capacity in the backlog, or gives it to a new worker. Returns
    /// the worker for the caller to start, if the growth rule adds one.
    #[inline]
    pub(super) fn place(
        &mut self,
        entry: Entry,
        passes: bool,
        purpose: Purpose,
        now: Moment,
        fx: &mut Effects,
    ) -> Option<Launch> {
        let (kind, (may_grow, is_tied)) = (entry.task.header.kind, self.growth_for(passes));
        let grows = may_grow && self.capacity_before_growth() == 0;
        if grows && is_tied {
            self.count_start(kind, now);
            return Some(self.add_worker(Some(entry), purpose));
        }
        self.enqueue(entry);
        // Reserve a start only if a thread will come. Under `QueueFirst`, a task that passes may
        // only be filling a place in the queue that a permit holds.
        let reserves = passes && (grows || self.available() > self.backlog.runnable());
        if reserves {
            self.reserve_start(kind, now, fx);
        }
        grows.then(|| self.add_worker(None, Purpose::Queue))
    }

    fn saturated(&mut self, entry: Entry, when_full: WhenFull, fx: &mut Effects) -> Admission {
        match (when_full, &self.policy) {
            (WhenFull::Wait, _) => {
                self.keep_timeout(&entry.task, fx);
                // The tasks that use the capacity may be waiting for the clock to advance.
                entry.task.header.tie.release(Holds::CLOCK);
                self.waiters.tasks.push(entry);
                return Admission::Accepted;
            }
            (WhenFull::Try, _) | (_, RejectionPolicy::Abort) => {
                return self.refuse(RejectReason::Saturated);
            }
            (_, RejectionPolicy::CallerRuns) => {}
            (_, RejectionPolicy::Custom(_)) => self.counters.rejected += 1,
            (_, RejectionPolicy::Discard) => self.counters.discarded += 1,
            (_, RejectionPolicy::DiscardOldest) => {
                if self.evict_for(entry, fx) {
                    return Admission::Accepted;
                }
                self.counters.discarded += 1;
            }
        }
        Admission::Full(self.policy.clone())
    }

    /// Discards a task from the backlog and queues `newcomer` instead. Returns false if no task may
    /// be discarded.
    fn evict_for(&mut self, newcomer: Entry, fx: &mut Effects) -> bool {
        let priority = newcomer.task.header.priority;
        if self.waiters.is_ahead_of(priority) {
            return false;
        }
        let victim = self.backlog.victim(self.free()).map(|victim| victim.task.clone());
        let Some(task) = victim.filter(|task| task.header.priority <= priority) else {
            return false;
        };
        self.take_unstarted(&task.header, fx);
        self.end(task, Unrun::Discarded, fx);
        self.keep_timeout(&newcomer.task, fx);
        self.enqueue(newcomer);
        self.rebalance(fx);
        true
    }

    pub(crate) fn refuse(&mut self, reason: RejectReason) -> Admission {
        self.counters.rejected += 1;
        Admission::Refused(reason)
    }
}
