//! Lanes: a limit on the tasks of one key.
//!
//! A task of a lane needs one of its *slots* to be anywhere in the pool: in line, queued or running.
//! **Nobody waits for a slot while one is free**, so a slot that is given up goes straight to the
//! next task of its lane. Behind the slots are the *held* tasks, which are accepted, and behind
//! those the *overflow*: calls of `run` that are not.
//!
//! A held task inherits the room of the task before it. **No more are held while anyone is in
//! line**: the overflow then joins the back of the line, one task for each slot that comes free. So
//! there is always room to inherit. Each time that it is inherited, a task in line whose key is quiet
//! is admitted first, beyond the capacity, so busy keys cannot keep the room among themselves.

use super::admit::Admission;
use super::{Effect, Effects, Machine};
use crate::RejectReason;
use crate::engine::machine::stores::{Entry, Next, Queue, member};
use crate::error::Unrun;
use crate::task::{Flag, Header, LaneSpec, Place, TaskRef, WhenFull};

/// With fewer held tasks than this the room is about to come free, so the capacity is kept to.
const FEW: usize = 2;

/// Whether a task in line has a claim to room before a busy key's task of this priority.
fn goes_ahead(waiter: &Entry, priority: i32) -> bool {
    !waiter.task.header.has(Flag::Follows) && waiter.task.header.priority >= priority
}

impl Machine {
    /// `admit`, for a task of a lane.
    pub(super) fn admit_by_lane(
        &mut self,
        task: TaskRef,
        may_wait: bool,
        fx: &mut Effects,
    ) -> Admission {
        let (spec, kind) = (member(&task.header).lane, task.header.kind);
        if self.shedder.is_overloaded()
            && self.lanes.has_backlog(spec)
            && (self.clock)() >= self.shedder.spared_until(task.header.priority)
        {
            self.counters.shed += 1;
            return self.refuse(RejectReason::Saturated);
        }
        if self.lanes.take_slot(&task) {
            let when_full = match may_wait {
                _ if self.may_take_backlogs_room(&task.header) => WhenFull::Exceed,
                true => return self.admit_to_pool(task, WhenFull::Wait, fx),
                false => WhenFull::Try,
            };
            let admission = self.admit_to_pool(task.clone(), when_full, fx);
            if let Admission::Refused(_) = admission {
                self.leave_lane(&task.header, fx);
            }
            return admission;
        }
        // Work that passes the line takes no room from it.
        let can_hold = self.lanes.has_place(spec)
            && (self.line.is_empty() || self.passes(kind, true, self.stamp()));
        if !can_hold && !may_wait {
            return self.refuse(RejectReason::Saturated);
        }
        self.keep_timeout(&task, fx);
        self.wait_for_slot(task, can_hold);
        Admission::Accepted
    }

    /// Whether a quiet key's task may come into a pool that busy keys keep full. The task that it
    /// overtakes then has no room of its own, as if it were back in its lane.
    fn may_take_backlogs_room(&self, task: &Header) -> bool {
        let overtakes = |queue: &Queue| queue.has_behind(task.priority);
        self.lanes.held() > 0
            && !task.has(Flag::Follows)
            && self.is_full()
            && !self.line.tasks().peek().is_some_and(|first| goes_ahead(first, task.priority))
            && (overtakes(&self.queue) || self.parked.kinds().any(|(_, queue)| overtakes(queue)))
    }

    /// Lets the first in line go ahead of a held task that is about to inherit room, unless it is of
    /// a busy key too.
    fn admit_ahead_of(&mut self, heir: &Header, fx: &mut Effects) {
        // A kind that waits for the CPU limit gains nothing from another kind's turn, and would only
        // pile up beyond the capacity.
        let could_start = |kind| kind == heir.kind || self.limit_allows(kind);
        let is_owed = match self.line.next_task() {
            Some(first) => goes_ahead(first, heir.priority) && could_start(first.task.header.kind),
            // A permit may be kept for any time, so only one at a time is beyond the capacity.
            None if self.line.is_empty() || self.line.permits() > 0 => false,
            None => heir.priority <= 0 && self.line.kinds().all(could_start),
        };
        match is_owed.then(|| self.line.pop()).flatten() {
            Some(Next::Task(entry)) => self.admit_waiter(entry, (self.clock)(), fx),
            Some(Next::Reserver(_, waker)) => fx.push(Effect::Wake(waker)),
            None => {}
        }
    }

    /// For a task from the inbox, which has been counted as accepted. Gives it back unless it must
    /// wait in its lane.
    #[inline]
    pub(super) fn collect_by_lane(&mut self, entry: Entry) -> Option<Entry> {
        if entry.task.header.lane().is_none() || self.lanes.take_slot(&entry.task) {
            return Some(entry);
        }
        self.counters.accepted -= 1;
        let can_hold =
            self.lanes.has_place(member(&entry.task.header).lane) && self.line.is_empty();
        self.wait_for_slot(entry.task, can_hold);
        None
    }

    fn wait_for_slot(&mut self, task: TaskRef, is_accepted: bool) {
        let spec = member(&task.header).lane;
        let has_place = self.lanes.has_place(spec);
        self.counters.accepted += u64::from(is_accepted);
        self.lanes.push(task, is_accepted);
        if has_place && !is_accepted {
            self.lanes.defer(spec);
        }
    }

    /// Accepts as much of the overflow as the lane can hold, now or when the line is empty.
    fn hold_overflow(&mut self, spec: LaneSpec, fx: &mut Effects) {
        while self.lanes.of(spec).behind().can_hold_overflow(spec.capacity) {
            if !self.line.is_empty() {
                return self.lanes.defer(spec);
            }
            let task = self.lanes.hold_next(spec);
            self.counters.accepted += 1;
            if self.fixed.holds_clock {
                fx.push(Effect::HoldClock(task));
            }
        }
    }

    /// For the end of a transition.
    #[inline]
    pub(super) fn hold_deferred(&mut self, fx: &mut Effects) {
        if self.lanes.is_waiting_for_line() && self.line.is_empty() {
            for spec in self.lanes.take_deferred() {
                self.hold_overflow(spec, fx);
            }
        }
    }

    /// Whether the task's lane would keep it waiting, or refuse it.
    pub(crate) fn is_lane_at_limit(&self, header: &Header) -> bool {
        header.lane().is_some_and(|member| self.lanes.is_at_limit(member.lane))
    }

    /// For a task that has come due. Gives it back unless its lane holds it, whatever the capacity.
    pub(super) fn pass_lane(&mut self, task: TaskRef, fx: &mut Effects) -> Option<TaskRef> {
        if task.header.lane().is_none() || self.lanes.take_slot(&task) {
            return Some(task);
        }
        if task.header.has(Flag::JoinedByWorker) {
            fx.push(Effect::WakeJoiner(task.clone()));
        }
        self.lanes.push(task, true);
        None
    }

    /// Takes a held or overflowing task out of its lane.
    pub(super) fn take_from_lane(&mut self, header: &Header, fx: &mut Effects) -> TaskRef {
        let spec = member(header).lane;
        let task = self.lanes.take(spec, header.place());
        // One joiner at a time watches the lane's slots, and it may have been this task's.
        self.lanes.wake_a_joiner(header, fx);
        self.hold_overflow(spec, fx);
        task
    }

    /// Passes on the slot of a task that is leaving the pool, if it has one, before its place
    /// changes. The caller then admits from the line and applies the wake rule.
    #[inline]
    pub(super) fn leave_lane(&mut self, header: &Header, fx: &mut Effects) {
        if header.lane().is_some_and(|member| member.slot().is_some()) {
            self.pass_slot_on(header, fx);
        }
    }

    fn pass_slot_on(&mut self, header: &Header, fx: &mut Effects) {
        let Some(heir) = self.lanes.pass_slot_on(header) else { return };
        if let Place::Overflow(_) = heir.header.place() {
            self.lanes.wake_a_joiner(&heir.header, fx);
            self.line.push(self.entry(heir));
        } else {
            // Only a task that has run frees a thread, and so can make up for the room.
            if matches!(header.place(), Place::Running(_)) && self.lanes.held() >= FEW {
                self.admit_ahead_of(&heir.header, fx);
            }
            self.enqueue_late(self.entry(heir), fx);
            // A task that leaves from the line, or ran inline, frees no worker for its heir.
            if let Place::Waiting(_) | Place::Inline = header.place() {
                self.spawn_for_queue(fx);
            }
        }
        self.hold_overflow(member(header).lane, fx);
    }

    /// Refuses the overflow, at shutdown.
    pub(super) fn close_lanes(&mut self, fx: &mut Effects) {
        for task in self.lanes.take_overflow() {
            self.end(task, Unrun::Rejected(RejectReason::Shutdown), fx);
        }
    }
}
