//! Applying the CPU limit to a task or a permit that is entering the pool.
//!
//! A task *starts now* if the rule allows it and it will get a thread. It then needs no room in the
//! queue, so light work enters a pool whose queue is full of throttled tasks.

use super::CpuLimit;
use super::grants::bars_later_classes;
use super::history::RunState;
use crate::Growth;
use crate::engine::effects::Effects;
use crate::engine::machine::Core;
use crate::engine::queue::{Class, ClassId, Entry, Waiter, Waiters};
use crate::engine::shedding::Shedding;
use crate::engine::workers::{Launch, Purpose};
use crate::task::{Flag, Header, Kind, WhenFull};

/// What the limit says of a task that is entering the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    NoLimit,
    StartsNow,
    /// The task must join the queue.
    Waits,
}

impl CpuLimit {
    pub(crate) fn judge(&self, kind: Kind, core: &Core) -> Verdict {
        let Some(rule) = &self.rule else { return Verdict::NoLimit };
        if !core.has_thread_for_newcomer() || !rule.may_start(kind) {
            return Verdict::Waits;
        }
        // Waiting behind an untested class is better than overtaking it, unless there is no room.
        let is_barred = core.backlog.classes().any(|class| bars_later_classes(rule, class));
        if is_barred && !core.is_full() { Verdict::Waits } else { Verdict::StartsNow }
    }

    /// Whether the limit, if there is one, would let a new task of this kind start now.
    pub(crate) fn starts_at_once(&self, kind: Kind, core: &Core) -> bool {
        self.judge(kind, core) != Verdict::Waits
    }

    /// Like `judge`, with two more ways to start now for a task that is being submitted. It may
    /// squeeze in instead of being refused, or use up one of its kind's express starts.
    #[inline]
    pub(crate) fn judge_newcomer(
        &mut self,
        task: &Header,
        when_full: WhenFull,
        core: &Core,
        waiters: &Waiters,
    ) -> Verdict {
        if !self.is_on() {
            return Verdict::NoLimit;
        }
        let mut verdict = self.judge(task.kind, core);
        let could_be_refused = verdict == Verdict::Waits && when_full != WhenFull::Wait;
        if could_be_refused && self.may_squeeze_in(task.kind, core, waiters) {
            verdict = Verdict::StartsNow;
        }
        let rule = self.rule_mut();
        if !rule.has_express(task.kind) {
            return verdict;
        }
        let is_express =
            verdict == Verdict::Waits && task.lane().is_none() && core.has_thread_for_newcomer();
        rule.on_express_arrival(task.kind, is_express);
        task.set(Flag::Express, is_express);
        if is_express { Verdict::StartsNow } else { verdict }
    }

    /// Whether a task that the full pool would refuse may start beyond the limit instead. It must
    /// overtake no task of its own kind.
    pub(crate) fn may_squeeze_in(&self, kind: Kind, core: &Core, waiters: &Waiters) -> bool {
        let Some(rule) = &self.rule else { return false };
        core.is_full()
            && core.has_thread_for_newcomer()
            && rule.may_squeeze_in(kind)
            && !core.backlog.class(kind).is_some_and(Class::has_ungranted)
            && waiters.kinds().all(|other| other != kind)
    }

    /// `Machine::route`, for a task that starts now.
    pub(crate) fn route(
        &mut self,
        entry: Entry,
        purpose: Purpose,
        core: &mut Core,
        shedding: &Shedding,
        fx: &mut Effects,
    ) -> Option<Launch> {
        let kind = entry.task.header.kind;
        let needs_thread = core.needs_thread_for_newcomer();
        // Java's order gives the newcomer to the new thread. So does an empty pool, whose submitter
        // should learn of a failed spawn. Otherwise a worker may come free before the thread starts.
        let is_tied = core.config.growth == Growth::QueueFirst || core.workers.threads() == 0;
        if needs_thread && is_tied {
            self.rule_mut().on_start(kind, RunState::Unsampled, core.now);
            return Some(core.workers.add(Some(entry), purpose));
        }
        core.enqueue(entry);
        // Under `QueueFirst` the task may only be filling a permit's room in the queue, with no
        // thread to come for it.
        if needs_thread || core.has_spare_worker() {
            self.grant(kind, core, shedding, fx);
        }
        if needs_thread && core.needs_thread_for_backlog() {
            return Some(core.workers.add(None, Purpose::Backlog));
        }
        None
    }

    /// Takes the first waiter that may start although the queue is full.
    pub(crate) fn take_passing_waiter(
        &mut self,
        core: &Core,
        waiters: &mut Waiters,
    ) -> Option<Waiter> {
        let rule = self.rule.as_mut()?;
        if self.is_keeping_start || !core.has_thread_for_newcomer() {
            return None;
        }
        let permits_pass = may_permit_pass(core);
        let may_start = |kind| rule.may_start(kind);
        let takes_task = |class: ClassId| !class.is_held && may_start(class.kind);
        let waiter = waiters.pop_first_of(takes_task, |kind| permits_pass && may_start(kind))?;
        if let Waiter::Request(kind, _) = waiter {
            rule.on_permit_passed(kind, core.now);
        }
        Some(waiter)
    }

    /// Lets a permit pass a full queue if its kind may start. The permit then counts as a start, or
    /// any number of permits could pass.
    pub(crate) fn try_pass_permit(&mut self, kind: Kind, core: &Core) -> bool {
        let may_pass = may_permit_pass(core) && self.judge(kind, core) == Verdict::StartsNow;
        if may_pass {
            self.rule_mut().on_permit_passed(kind, core.now);
        }
        may_pass
    }

    pub(crate) fn on_permit_gone(&mut self, kind: Kind) {
        if let Some(rule) = &mut self.rule {
            rule.on_permit_gone(kind);
        }
    }

    /// Whether one more task of this kind may start.
    pub(crate) fn may_start(&self, kind: Kind) -> bool {
        self.rule.as_ref().is_none_or(|rule| rule.may_start(kind))
    }
}

/// A permit that passed a full queue may be spent on a throttled kind, which overfills the queue.
/// No more permits pass until the queue is back within its capacity.
fn may_permit_pass(core: &Core) -> bool {
    core.backlog.ungranted() <= core.queue_capacity()
}
