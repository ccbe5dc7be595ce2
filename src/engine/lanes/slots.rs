//! Where lanes meet the plain pool: a task takes a slot to enter it, and passes the slot on.

use super::lane::member;
use crate::RejectReason;
use crate::engine::cpu_limit::Verdict;
use crate::engine::effects::Effects;
use crate::engine::machine::Machine;
use crate::engine::queue::Entry;
use crate::engine::workers::{Admission, Door};
use crate::error::Unrun;
use crate::task::exit::Holds;
use crate::task::{Flag, Header, LaneSpec, Place, TaskRef, WhenFull};

/// A waiter is admitted beyond the pool's capacity only while the lanes have accepted at least this
/// many tasks. With fewer, capacity will soon come free anyway.
const ACCEPTED_TO_EXCEED: usize = 2;

/// Whether a waiter gets capacity before a busy key's task of this priority.
fn goes_ahead(waiter: &Entry, priority: i32) -> bool {
    !waiter.task.header.has(Flag::GivesWay) && waiter.task.header.priority >= priority
}

/// Entering.
impl Machine {
    /// `admit`, for a task of a lane. The rejection policy does not apply to it.
    pub(crate) fn admit_by_lane(
        &mut self,
        task: TaskRef,
        when_full: WhenFull,
        fx: &mut Effects,
    ) -> Admission {
        let spec = member(&task.header).lane;
        let may_wait = when_full == WhenFull::Wait;
        if self.lanes.take_slot(&task) {
            return self.admit_with_slot(task, may_wait, fx);
        }

        let has_room = self.lanes.has_room(spec);
        let is_accepted = has_room && (self.waiters.is_empty() || self.would_pass(&task.header));
        if is_accepted {
            self.core.accept(&task);
        } else if may_wait {
            // As for a waiter, the tasks ahead may be waiting for a paused clock to advance.
            task.header.tie.release(Holds::CLOCK);
            if has_room {
                self.lanes.defer(spec);
            }
        } else {
            return self.core.refuse(RejectReason::Saturated);
        }
        self.timer.add_timeout(&task, fx);
        self.lanes.push(task, self.core.now);
        Admission::Taken
    }

    fn admit_with_slot(&mut self, task: TaskRef, may_wait: bool, fx: &mut Effects) -> Admission {
        if self.may_displace_busy_key(&task.header) {
            return self.admit_to_pool(task, WhenFull::Exceed, fx);
        }
        if may_wait {
            return self.admit_to_pool(task, WhenFull::Wait, fx);
        }
        let admission = self.admit_to_pool(task.clone(), WhenFull::Try, fx);
        if let Admission::Refused(_) = admission {
            self.leave_lane(&task.header, fx);
        }
        admission
    }

    /// Whether the task could start at once, so that it takes no capacity from
    /// the waiters.
    fn would_pass(&self, task: &Header) -> bool {
        if task.has(Flag::Held) {
            return false;
        }
        // Waiters that need only weight leave room for a task that needs none.
        !self.core.is_full()
            || self.cpu_limit.judge(task.kind, &self.core) == Verdict::StartsNow
            || self.cpu_limit.may_squeeze_in(task.kind, &self.core, &self.waiters)
    }

    /// Whether a quiet key's task may enter a pool that busy keys keep full. The newcomer takes the
    /// capacity of the task that it overtakes, as if that task had gone back to its lane.
    fn may_displace_busy_key(&self, task: &Header) -> bool {
        if self.lanes.accepted() == 0 || task.has(Flag::GivesWay) || !self.core.is_full() {
            return false;
        }
        let first_waiter = self.waiters.tasks().first();
        !first_waiter.is_some_and(|first| goes_ahead(first, task.priority))
            && self.core.backlog.has_overtakable(task.priority)
    }

    /// Accepts as much of a lane's overflow as it has room for: now, or once there are no waiters.
    fn accept_overflow(&mut self, spec: LaneSpec, fx: &mut Effects) {
        if !self.waiters.is_empty() {
            if self.lanes.could_accept_overflow(spec) {
                self.lanes.defer(spec);
            }
            return;
        }
        while let Some(task) = self.lanes.accept_from_overflow(spec) {
            self.core.accept(&task);
            self.exit.hold_clock(&task.header, &self.core, fx);
        }
    }

    /// Accepts the overflow that had to wait until there were no waiters.
    pub(crate) fn accept_deferred_overflow(&mut self, fx: &mut Effects) {
        for spec in self.lanes.take_deferred() {
            self.accept_overflow(spec, fx);
        }
    }
}

/// Leaving.
impl Machine {
    /// Passes on the slot of a task that is leaving the pool, if the task has a slot. Call this
    /// before changing the task's place.
    #[inline]
    pub(crate) fn leave_lane(&mut self, header: &Header, fx: &mut Effects) {
        if header.lane().is_some_and(|member| member.slot().is_some()) {
            self.pass_slot_on(header, fx);
        }
    }

    fn pass_slot_on(&mut self, header: &Header, fx: &mut Effects) {
        if let Some(successor) = self.lanes.pass_slot_on(header) {
            self.admit_successor(header, successor, fx);
        }
        let spec = member(header).lane;
        if spec.share > 0 {
            let was_last = !self.lanes.is_in_use(spec);
            self.core.backlog.on_lane_left(header, was_last);
            self.waiters.tasks_mut().on_lane_left(header, was_last);
        }
    }

    fn admit_successor(&mut self, header: &Header, successor: TaskRef, fx: &mut Effects) {
        if successor.header.has(Flag::Accepted) {
            self.inherit_capacity(header, successor, fx);
        } else {
            self.lanes.wake_a_joiner(&successor.header, fx);
            self.waiters.add_task(successor, self.core.now);
        }
        self.accept_overflow(member(header).lane, fx);
    }

    fn inherit_capacity(&mut self, leaving: &Header, successor: TaskRef, fx: &mut Effects) {
        // Only a task that has run frees a thread, which makes up for exceeding the capacity.
        let has_run = matches!(leaving.place(), Place::Running(_));
        if has_run
            && self.lanes.accepted() >= ACCEPTED_TO_EXCEED
            && self.is_first_waiter_ahead_of(&successor.header)
        {
            if let Some(waiter) = self.waiters.pop_first() {
                self.admit_waiter(waiter, fx);
            }
        }
        self.enqueue_and_wake_joiner(Entry::new(successor, self.core.now), fx);
        // A task that was waiting for capacity or weight, or ran inline, leaves its successor no
        // worker.
        if leaving.has(Flag::Held) || matches!(leaving.place(), Place::Waiting(_) | Place::Inline) {
            self.core.start_threads_for_backlog(fx);
        }
    }

    fn is_first_waiter_ahead_of(&self, successor: &Header) -> bool {
        // A throttled waiter could not use the thread that another kind has freed. Such waiters
        // would only pile up in the backlog, beyond the capacity.
        let could_start = |kind| kind == successor.kind || self.cpu_limit.may_start(kind);
        if let Some(first) = self.waiters.first_if_task() {
            return goes_ahead(first, successor.priority) && could_start(first.task.header.kind);
        }
        // The first waiter, if any, is a request for a permit. A permit may be kept for any length
        // of time, so only one at a time may exceed the capacity.
        self.core.permits == 0 && successor.priority <= 0 && self.waiters.kinds().all(could_start)
    }

    /// Takes a task that waits for a slot out of its lane.
    pub(crate) fn take_from_lane(&mut self, header: &Header, fx: &mut Effects) -> TaskRef {
        let task = self.lanes.take(header);
        // Only one joiner at a time watches the lane's slots, and that may have been this task's.
        self.lanes.wake_a_joiner(header, fx);
        self.accept_overflow(member(header).lane, fx);
        task
    }

    /// Refuses the overflow that `door` does not admit.
    pub(crate) fn refuse_overflow(&mut self, door: Door, fx: &mut Effects) {
        for task in self.lanes.take_overflow(|task| !door.admits(task.has(Flag::FollowUp))) {
            self.end_unrun(task, Unrun::Rejected(RejectReason::Shutdown), fx);
        }
    }
}
