//! Workers whose threads are borrowed.
//!
//! The lender may keep a worker queued for any time. So no task is tied to a worker that has not
//! started, and no joiner counts on one. While the lender's limit may be what holds work back, the
//! workers that there are take tasks by priority and arrival, cleared or not.

use std::cmp::Reverse;

use super::run::{IdleReport, Step};
use super::{Effects, Machine};
use crate::State;
use crate::config::ELASTIC_MAX;
use crate::engine::machine::rules::borrowing::{Borrowing, MOST_QUEUED};
use crate::engine::machine::stores::{Entry, Launch, WorkerState};
use crate::sys::clock::Moment;
use crate::task::Kind;

impl Machine {
    /// Workers that are queued at the lender.
    #[inline]
    pub(super) fn unlent(&self) -> usize {
        if self.borrowing.is_some() { self.workers.starting() } else { 0 }
    }

    /// Whether the lender may have no more threads: it has a worker queued, or has lent only one.
    #[inline]
    fn may_be_short(&self) -> bool {
        self.borrowing.is_some() && (self.workers.starting() > 0 || self.workers.threads() == 1)
    }

    /// Whether a worker that has run a task must leave, though there may be more. Not after shutdown,
    /// when the lender may refuse a successor, nor while `exit` would keep it waiting.
    #[inline]
    pub(super) fn must_give_thread_back(&self, now: Moment) -> bool {
        self.borrowing.as_ref().is_some_and(|rule| rule.must_give_back(self.unlent(), now))
            && self.state == State::Running
            && self.undecided == 0
    }

    /// Whether a free worker may hold the only thread that the lender's other users could get.
    #[inline]
    pub(super) fn has_last_proven_thread(&self) -> bool {
        self.borrowing.as_ref().is_some_and(|rule| rule.is_last_proven(self.workers.busy()))
            && self.state == State::Running
    }

    /// Whether the worker in `slot` must leave the next task to one that is asked for after it came.
    /// A task with a priority is exempt, since ever more urgent ones would each send a worker away.
    #[inline]
    pub(super) fn must_make_way(&self, slot: usize) -> bool {
        let is_newer = |next: &Entry| {
            next.task.header.priority == 0 && Some(next.since) > self.workers.asked(slot)
        };
        self.has_last_proven_thread()
            && self.queue.peek().map_or_else(|| !self.is_within_core(), is_newer)
    }

    #[cold]
    pub(super) fn make_way(&mut self, slot: usize, now: Moment, fx: &mut Effects) -> Step {
        let exit = self.retire(slot, now, fx);
        let lingers = self.borrowing.as_mut().is_some_and(Borrowing::may_linger);
        if lingers { Step::Linger } else { exit }
    }

    fn is_within_core(&self) -> bool {
        self.workers.staying() <= self.config.core_threads
    }

    /// Whether a worker with no task may wait for one. A core thread that the user asked for may,
    /// and so may one that `exit` would keep waiting.
    pub(super) fn may_keep_thread(&mut self, idle: IdleReport) -> bool {
        let (is_last, queued) = (self.workers.threads() == 1, self.unlent());
        let (is_core, is_launching) = (self.is_within_core(), self.undecided > 0);
        let has_expired = idle.length >= self.keep_alive();
        let Some(rule) = &mut self.borrowing else { return true };
        if is_last && has_expired {
            rule.on_wait_in_vain();
        }
        has_expired || is_core || is_launching || rule.may_wait(is_last, queued)
    }

    /// After shutdown a new thread may not be the lender's, so its limit must be guessed: a worker
    /// that it has queued suggests that the limit is reached, and its default is assumed otherwise.
    #[inline]
    pub(super) fn may_borrow_more(&self) -> bool {
        match self.state {
            _ if self.borrowing.is_none() => true,
            State::Running => self.unlent() < MOST_QUEUED,
            _ => self.unlent() == 0 && self.workers.threads() < ELASTIC_MAX,
        }
    }

    /// Whether clearing a task of this kind now would queue it behind one that came later.
    #[inline]
    pub(super) fn would_fall_behind(&self, kind: Kind) -> bool {
        let is_before =
            |first: &Entry| self.queue.entries().any(|queued| order(first) < order(queued));
        self.may_be_short() && self.parked.first(kind).is_some_and(is_before)
    }

    /// A parked task that came before every queued one, if few enough have really started.
    #[inline]
    pub(super) fn take_overtaken(
        &mut self,
        now: Moment,
        fx: &mut Effects,
    ) -> Option<Option<Entry>> {
        let cpu = self.cpu.as_ref().filter(|_| !self.parked.is_empty() && self.may_be_short())?;
        let next = self.queue.peek().filter(|_| self.workers.busy() - cpu.blocked() < cpu.n())?;
        let firsts = self.parked.kinds().filter_map(|(_, tasks)| tasks.peek());
        let first =
            firsts.min_by_key(|first| order(first)).filter(|first| order(first) < order(next))?;
        let kind = first.task.header.kind;
        let entry = self.parked.pop(kind, None);
        self.parked_joins.remove(&entry.task.header.id);
        Some(self.may_start(entry, now, fx).inspect(|_| self.count_start(kind, now)))
    }

    /// The lender has refused this worker. Does without it, and returns true, if others are queued.
    pub(crate) fn forgo(&mut self, launch: Launch, fx: &mut Effects) -> bool {
        let is_needless = self.unlent() > 1;
        if is_needless {
            self.workers.assign(launch.slot, WorkerState::Gone);
            self.free_slot(launch.slot, fx);
        }
        is_needless
    }
}

fn order(entry: &Entry) -> (Reverse<i32>, Moment) {
    (Reverse(entry.task.header.priority), entry.since)
}
