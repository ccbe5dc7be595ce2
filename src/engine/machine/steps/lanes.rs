//! Lanes: a limit on how many tasks of one key are in the pool at once.
//!
//! A task of a lane needs one of the lane's *slots* to be among the waiters, in the backlog or
//! running. **No task waits for a slot while a slot is free**, so a leaving task's slot goes
//! straight to its *successor*, the next task of the lane. The tasks that wait for a slot are
//! *held* if the pool has accepted them. Behind those is the *overflow*: calls of `run` that are
//! not accepted yet.
//!
//! A held successor also inherits the leaving task's share of the pool's capacity. **No more tasks
//! become held while any caller waits for capacity**, so there is always capacity to inherit.
//! Instead the overflow joins the back of the waiters, one task for each slot that comes free.
//!
//! A key is *busy* if it has other tasks in the pool, and *quiet* if not. Busy keys could keep all
//! the capacity by passing it from task to task. So before a successor inherits capacity, one
//! waiter with a quiet key is admitted, even though that exceeds the capacity.

use super::admit::Admission;
use super::{Effect, Effects, Machine};
use crate::RejectReason;
use crate::engine::machine::stores::{Entry, Waiter, member};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::exit::Holds;
use crate::task::{Flag, Header, LaneSpec, Place, TaskRef, WhenFull};

/// With fewer held tasks than this, capacity will soon come free, so no waiter is admitted beyond
/// it.
const FEW: usize = 2;

/// Whether a waiter gets capacity before a busy key's task of this priority.
fn goes_ahead(waiter: &Entry, priority: i32) -> bool {
    !waiter.task.header.has(Flag::BusyKey) && waiter.task.header.priority >= priority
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
            && self.lanes.has_unstarted(spec)
            && (self.clock)() >= self.shedder.spared_until(task.header.priority)
        {
            self.counters.shed += 1;
            return self.refuse(RejectReason::Saturated);
        }
        if self.lanes.take_slot(&task) {
            let when_full = match may_wait {
                _ if self.may_displace_busy_key(&task.header) => WhenFull::Exceed,
                true => return self.admit_to_pool(task, WhenFull::Wait, fx),
                false => WhenFull::Try,
            };
            let admission = self.admit_to_pool(task.clone(), when_full, fx);
            if let Admission::Refused(_) = admission {
                self.leave_lane(&task.header, fx);
            }
            return admission;
        }
        // A task that the CPU limit lets start at once takes no capacity from the waiters.
        let can_hold = self.lanes.can_hold_another(spec)
            && (self.waiters.is_empty() || self.passes(kind, true, self.stamp()));
        if !can_hold && !may_wait {
            return self.refuse(RejectReason::Saturated);
        }
        self.keep_timeout(&task, fx);
        self.wait_for_slot(self.entry(task), can_hold);
        Admission::Accepted
    }

    /// Whether a quiet key's task may enter a pool that busy keys keep full. The newcomer takes the
    /// capacity of the task that it overtakes, as if that task had gone back to its lane.
    fn may_displace_busy_key(&self, task: &Header) -> bool {
        self.lanes.held() > 0
            && !task.has(Flag::BusyKey)
            && self.is_full()
            && !self.waiters.tasks.first().is_some_and(|first| goes_ahead(first, task.priority))
            && self.backlog.has_overtakable(task.priority)
    }

    /// Admits the first waiter ahead of a held task that is about to inherit capacity, unless the
    /// waiter's key is busy too.
    fn admit_ahead_of(&mut self, successor: &Header, fx: &mut Effects) {
        // A throttled waiter could not use the thread that another kind has freed. Such waiters
        // would only pile up in the backlog, beyond the capacity.
        let could_start = |kind| kind == successor.kind || self.may_run(kind);
        let may_go_first = match self.waiters.first_task() {
            Some(first) => {
                goes_ahead(first, successor.priority) && could_start(first.task.header.kind)
            }
            // The first waiter wants a permit. A permit may be kept for any length of time, so only
            // one at a time may exceed the capacity.
            None if self.waiters.is_empty() || self.waiters.permits > 0 => false,
            None => successor.priority <= 0 && self.waiters.kinds().all(could_start),
        };
        match may_go_first.then(|| self.waiters.pop(|_, _| true)).flatten() {
            Some(Waiter::Task(entry)) => self.admit_waiter(entry, (self.clock)(), fx),
            Some(Waiter::Reserver(_, waker)) => fx.push(Effect::Wake(waker)),
            None => {}
        }
    }

    /// Applies the lane's limit to a task from the inbox. Returns the task if it may join the
    /// backlog.
    #[inline]
    pub(super) fn collect_by_lane(&mut self, entry: Entry) -> Option<Entry> {
        if entry.task.header.lane().is_none() || self.lanes.take_slot(&entry.task) {
            return Some(entry);
        }

        let can_hold =
            self.lanes.can_hold_another(member(&entry.task.header).lane) && self.waiters.is_empty();
        self.wait_for_slot(entry, can_hold);
        None
    }

    fn wait_for_slot(&mut self, Entry { task, since, .. }: Entry, is_accepted: bool) {
        member(&task.header).set_waiting_since(since);
        let spec = member(&task.header).lane;
        let can_hold_another = self.lanes.can_hold_another(spec);
        if is_accepted {
            self.accept(&task.header);
        } else {
            task.header.tie.release(Holds::CLOCK);
        }
        self.lanes.push(task);
        if can_hold_another && !is_accepted {
            self.lanes.defer(spec);
        }
    }

    /// Accepts as much of the overflow as the lane can hold: now, or once the pool has no waiters.
    fn hold_overflow(&mut self, spec: LaneSpec, fx: &mut Effects) {
        if !self.waiters.is_empty() {
            if self.lanes.of(spec).queue().next_to_hold(spec.capacity).is_some() {
                self.lanes.defer(spec);
            }
            return;
        }
        while let Some(task) = self.lanes.hold_next(spec) {
            self.accept(&task.header);
            self.hold_clock(&task.header, fx);
        }
    }

    /// Accepts the overflow that `hold_overflow` had to put off. Called at the end of each
    /// transition.
    #[inline]
    pub(super) fn hold_deferred(&mut self, fx: &mut Effects) {
        if self.lanes.has_deferred() && self.waiters.is_empty() {
            for spec in self.lanes.take_deferred() {
                self.hold_overflow(spec, fx);
            }
        }
    }

    /// Whether the task's lane would keep it waiting, or refuse it.
    pub(crate) fn is_lane_at_limit(&self, header: &Header) -> bool {
        header.lane().is_some_and(|member| self.lanes.is_at_limit(member.lane))
    }

    /// Applies the lane's limit to a task that has come due. Returns the task if it may join the
    /// backlog. Otherwise the lane holds the task, even beyond the lane's capacity.
    pub(super) fn take_slot_or_hold(
        &mut self,
        task: TaskRef,
        due: Moment,
        fx: &mut Effects,
    ) -> Option<TaskRef> {
        let Some(member) = task.header.lane() else { return Some(task) };
        member.set_waiting_since(due);
        if self.lanes.take_slot(&task) {
            return Some(task);
        }
        if task.header.has(Flag::JoinedByWorker) {
            fx.push(Effect::WakeJoiner(task.clone()));
        }
        self.lanes.push(task);
        None
    }

    /// Takes a held or overflowing task out of its lane.
    pub(super) fn take_from_lane(&mut self, header: &Header, fx: &mut Effects) -> TaskRef {
        let spec = member(header).lane;
        let task = self.lanes.take(header);
        // Only one joiner at a time watches the lane's slots, and that may have been this task's
        // joiner.
        self.lanes.wake_a_joiner(header, fx);
        self.hold_overflow(spec, fx);
        task
    }

    /// Passes on the slot of a task that is leaving the pool, if the task has a slot. Call this
    /// before changing the task's place, and afterwards `dispatch` and apply the wake rule.
    #[inline]
    pub(super) fn leave_lane(&mut self, header: &Header, fx: &mut Effects) {
        if header.lane().is_some_and(|member| member.slot().is_some()) {
            self.pass_slot_on(header, fx);
        }
    }

    fn pass_slot_on(&mut self, header: &Header, fx: &mut Effects) {
        let Some(successor) = self.lanes.pass_slot_on(header) else { return };
        if !successor.header.has(Flag::Accepted) {
            self.lanes.wake_a_joiner(&successor.header, fx);
            self.waiters.tasks.push(self.entry(successor));
        } else {
            // Only a task that has run frees a thread, which makes up for exceeding the capacity.
            if matches!(header.place(), Place::Running(_)) && self.lanes.held() >= FEW {
                self.admit_ahead_of(&successor.header, fx);
            }
            self.enqueue_late(self.entry(successor), fx);
            // A task that was waiting for capacity, or ran inline, frees no worker for its
            // successor.
            if let Place::Waiting(_) | Place::Inline = header.place() {
                self.spawn_for_queue(fx);
            }
        }
        self.hold_overflow(member(header).lane, fx);
    }

    /// Refuses the overflow, at shutdown.
    pub(super) fn close_lanes(&mut self, fx: &mut Effects) {
        for task in self.lanes.take_all(false) {
            self.end(task, Unrun::Rejected(RejectReason::Shutdown), fx);
        }
    }
}
