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
            (WhenFull::Follow, State::Shutdown) if !self.is_idle() => {
                return self.admit_to_pool(task, WhenFull::Exceed, fx);
            }
            (WhenFull::Follow, _) => WhenFull::Wait,
            (other, _) => other,
        };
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
        let entry = self.entry(task);
        let (kind, now) = (entry.task.header.kind, entry.since);
        let passes = self.cpu.is_some() && self.passes(kind, when_full != WhenFull::Wait, now);
        if !passes && !matches!(when_full, WhenFull::Permit(_) | WhenFull::Exceed) && self.is_full()
        {
            return self.saturated(entry, when_full, fx);
        }
        self.keep_timeout(&entry.task, fx);
        if passes {
            self.count_start(kind, now);
        }
        let launch = match passes {
            // With no thread yet, the submitter must learn whether one can be started.
            true if self.workers.threads() == 0 => {
                Some(self.new_worker_for(entry, Purpose::FirstTask))
            }
            true => {
                self.counters.accepted += 1;
                self.send_to_thread(entry, fx)
            }
            false => self.accept(entry, Purpose::FirstTask),
        };
        // A permit that was spent on another kind than it was granted for leaves that one a start,
        // and a backlog beyond the capacity lets a `QueueFirst` pool grow.
        let is_permit = matches!(when_full, WhenFull::Permit(_));
        if self.cpu.is_some() && (is_permit || self.parked.len() > self.capacity()) {
            self.refill_within_limit(now, fx);
        }
        self.wake_for_queue(fx);
        launch.map_or(Admission::Accepted, Admission::Start)
    }

    fn new_worker_for(&mut self, entry: Entry, purpose: Purpose) -> Launch {
        if self.borrowing.is_none() {
            return self.add_worker(Some(entry), purpose);
        }
        self.counters.accepted += 1;
        self.queue.push(entry);
        self.add_worker(None, Purpose::Queue)
    }

    /// Puts an accepted task where it waits for a thread.
    #[inline]
    pub(super) fn enqueue(&mut self, entry: Entry) {
        if self.cpu.is_some() { self.parked.push(entry) } else { self.queue.push(entry) }
    }

    /// Gives a task that has room to the queue, or to a new worker that the caller must start.
    #[inline]
    pub(super) fn accept(&mut self, entry: Entry, purpose: Purpose) -> Option<Launch> {
        if self.cpu.is_none() && self.room_before_growth() == 0 {
            return Some(self.new_worker_for(entry, purpose));
        }
        self.counters.accepted += 1;
        self.enqueue(entry);
        None
    }

    fn saturated(&mut self, entry: Entry, when_full: WhenFull, fx: &mut Effects) -> Admission {
        match (when_full, &self.policy) {
            (WhenFull::Wait, _) => {
                self.keep_timeout(&entry.task, fx);
                self.line.push(entry);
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

    fn evict_for(&mut self, newcomer: Entry, fx: &mut Effects) -> bool {
        let (priority, spoken_for) = (newcomer.task.header.priority, self.free());
        if self.line.is_ahead_of(priority) {
            return false;
        }
        let victim = self.parked.victim();
        let victim =
            victim.or_else(|| self.queue.find(Search::Evictable, spoken_for).next().cloned());
        let Some(Entry { task, .. }) = victim.filter(|old| old.task.header.priority <= priority)
        else {
            return false;
        };
        self.take_unstarted(&task.header, fx);
        self.end(task, Unrun::Discarded, fx);
        self.keep_timeout(&newcomer.task, fx);
        self.counters.accepted += 1;
        self.enqueue(newcomer);
        self.rebalance(fx);
        true
    }

    pub(super) fn refuse(&mut self, reason: RejectReason) -> Admission {
        self.counters.rejected += 1;
        Admission::Refused(reason)
    }
}
