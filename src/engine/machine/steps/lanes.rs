//! Lanes: a limit on the tasks of one key.
//!
//! A task of a lane needs one of its *slots* to be anywhere in the pool: in line, queued or running.
//! **Nobody waits for a slot while one is free**, so a slot that is given up goes straight to the
//! next task of its lane. Behind the slots are the *held* tasks, which are accepted, and behind
//! those the *overflow*: calls of `run` that are not.
//!
//! A held task inherits the room of the task before it. **No more are held while anyone is in
//! line**: the overflow then joins the back of the line, one task for each slot that comes free. So
//! there is always room to inherit, and busy keys cannot keep the pool's room among themselves.

use super::admit::Admission;
use super::{Effect, Effects, Machine};
use crate::RejectReason;
use crate::engine::machine::stores::{Entry, member};
use crate::error::Unrun;
use crate::task::{Header, LaneSpec, Place, TaskRef, WhenFull};

impl Machine {
    /// `admit`, for a task of a lane.
    pub(super) fn admit_by_lane(
        &mut self,
        task: TaskRef,
        may_wait: bool,
        fx: &mut Effects,
    ) -> Admission {
        if self.lanes.take_slot(&task) {
            if may_wait {
                return self.admit_to_pool(task, WhenFull::Wait, fx);
            }
            let admission = self.admit_to_pool(task.clone(), WhenFull::Try, fx);
            if let Admission::Refused(_) = admission {
                self.leave_lane(&task.header, fx);
            }
            return admission;
        }
        let can_hold = self.lanes.has_place(member(&task.header).lane) && self.line.is_empty();
        if !can_hold && !may_wait {
            return self.refuse(RejectReason::Saturated);
        }
        self.keep_timeout(&task, fx);
        self.wait_for_slot(task);
        Admission::Accepted
    }

    /// For a task from the inbox, which has been counted as accepted. Gives it back unless it must
    /// wait in its lane.
    #[inline]
    pub(super) fn collect_by_lane(&mut self, entry: Entry) -> Option<Entry> {
        if entry.task.header.lane().is_none() || self.lanes.take_slot(&entry.task) {
            return Some(entry);
        }
        self.counters.accepted -= 1;
        self.wait_for_slot(entry.task);
        None
    }

    fn wait_for_slot(&mut self, task: TaskRef) {
        let spec = member(&task.header).lane;
        let has_place = self.lanes.has_place(spec);
        let is_accepted = has_place && self.line.is_empty();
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
        if task.header.is_joined_by_worker() {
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
