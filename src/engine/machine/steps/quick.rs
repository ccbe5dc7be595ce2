//! A worker's step from one task to the next, without the inbox's lock.

use super::Machine;
use crate::State;
use crate::engine::machine::rules::shedding::Shedder;
use crate::engine::machine::stores::{Entry, Run, WorkerState};
use crate::sys::clock::Moment;
use crate::task::{Outcome, Place};

/// Whether a quick step may move a task on, with `top` the highest priority in the inbox.
#[inline]
fn may_go(entry: &Entry, shedder: &mut Shedder, top: i32, now: Moment) -> bool {
    entry.task.header.priority >= top
        && !entry.task.header.is_overdue(|| now)
        && !shedder.must_shed(entry, || now)
}

impl Machine {
    /// The commonest step, from one task to the next with nobody to tell. It needs no look at the
    /// inbox, whose highest priority is `top`. The worker keeps a reference to its last task (5).
    ///
    /// It makes room for one task, and gives that to the line if anyone is in it. The inbox has no
    /// credit then, so its answers stay true either way.
    ///
    /// Workers that were searching still are, so the wake rule holds without the `wants_wake`
    /// check. The check only brings more workers to a backlog sooner.
    #[inline]
    pub(crate) fn next_quickly(&mut self, slot: usize, top: i32, now: Moment) -> Option<Entry> {
        let WorkerState::Running(last) = self.workers.state(slot) else { return None };
        let (has_line, admits_quietly) = (!self.line.is_empty(), self.admits_quietly());
        let mut may_go = |entry: &Entry| may_go(entry, &mut self.shedder, top, now);
        if !self.queue.peek().is_some_and(&mut may_go)
            || (has_line && !(admits_quietly && self.line.next_task().is_some_and(may_go)))
            || last.task.header.outcome() != Some(Outcome::Returned)
            || last.is_stuck
            || last.is_blocked
            || self.workers.busy() > self.cpu.max()
            || !self.joined.is_empty()
            || self.wants_wake(self.queue.len() - 1)
            || self.workers.threads() > self.config.max_threads
            || (has_line && self.line_outranks_queue())
            || (self.line.len() == 1 && self.lanes.is_waiting_for_line())
            || !self.lanes.leave_quietly(&last.task.header)
        {
            return None;
        }
        last.task.header.set_place(Place::Ended);
        self.counters.completed += 1;
        let next = self.queue.pop()?;
        next.task.header.set_place(Place::Running(slot));
        let last = self.workers.swap_task(slot, Run::new(&next.task, now));
        self.drop_timeout(&last.header);
        if has_line && self.room() > 0 {
            self.counters.accepted += 1;
            self.queue.push(self.line.tasks.pop().expect("a task is next"));
        }
        Some(next)
    }

    /// The same for a worker whose last task has been counted already, as in a busy lane. It
    /// leaves the room as it is.
    #[inline]
    pub(crate) fn start_quickly(&mut self, slot: usize, top: i32, now: Moment) -> Option<Entry> {
        if !matches!(self.workers.state(slot), WorkerState::Returning | WorkerState::InUserCode)
            || !self.queue.peek().is_some_and(|entry| may_go(entry, &mut self.shedder, top, now))
            || self.workers.busy() >= self.max()
            || self.fixed.stuck_after.is_some()
            || !self.joined.is_empty()
            || self.wants_wake(self.queue.len() - 1)
            || self.workers.threads() > self.config.max_threads
            || self.state != State::Running
        {
            return None;
        }
        let next = self.queue.pop()?;
        next.task.header.set_place(Place::Running(slot));
        self.workers.assign(slot, WorkerState::Running(Run::new(&next.task, now)));
        Some(next)
    }

    /// Whether the next task in line, once admitted, would run before every queued one.
    #[inline]
    fn line_outranks_queue(&self) -> bool {
        let priority = |entry: &Entry| entry.task.header.priority;
        self.line.tasks.peek().map(priority) > self.queue.peek().map(priority)
    }
}
