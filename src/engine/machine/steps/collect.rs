//! Emptying the inbox, telling it what it may take, and doing without it.
//!
//! A worker that goes from one task to the next need not take the inbox's lock. Such a *quick
//! step* is the ordinary transition, with one question before it and one after: could a task in the
//! inbox come first, and do the terms that the inbox has still hold? If they do not, the worker
//! collects it after all. So a new rule has only to put its conditions in `terms`.

use super::{Effects, Machine};
use crate::State;
use crate::engine::machine::stores::{Entry, Inbox, Terms, WorkerState, front_rank, rank};
use crate::sys::clock::Moment;
use crate::task::{Kind, Membership};

impl Machine {
    #[inline]
    pub(crate) fn collect(&mut self, inbox: &mut Inbox, fx: &mut Effects) {
        if inbox.is_empty() {
            return;
        }
        let (accepted, waiters) = inbox.counts();
        self.counters.accepted += accepted as u64;
        // Their submitters have reported these to the metrics already.
        self.published.accepted += accepted as u64;
        self.published.queued += accepted;
        self.published.waiting += waiters;
        match self.cpu {
            Some(_) => inbox.drain_plain(|entry| self.parked.push(entry)),
            None => inbox.move_plain(&mut self.queue),
        }
        inbox.drain_others(|entry, is_waiter| {
            self.keep_timeout(&entry.task, fx);
            if is_waiter {
                self.line.push(entry);
            } else if let Some(entry) = self.collect_by_lane(entry) {
                self.enqueue(entry);
            }
        });
    }

    #[inline]
    fn terms(&self) -> Terms {
        let closed = Terms {
            timer_awake_by: self.timer.threads.awake_by(),
            stamps: self.stamps(),
            ..Terms::default()
        };
        if self.state != State::Running || self.is_delay_unwatched() {
            return closed;
        }
        if self.cpu.is_some() {
            let would_park = |kind: &Kind| {
                self.spare_threads(usize::MAX / 2) == 0
                    || (!self.limit_allows(*kind) && self.is_reading_due())
            };
            let only = self.parked.latest().filter(would_park);
            return Terms { credit: only.map_or(0, |_| self.room()), only, ..closed };
        }
        if self.wants_wake(1) {
            return closed;
        }
        Terms {
            credit: self.room_before_growth().min(self.room()),
            takes_waiters: !self.line.is_empty() && self.admits_quietly(),
            takes_lanes: !self.fixed.reports_waits
                && !self.fixed.holds_clock
                && !self.shedder.is_on(),
            position: self.queue.next_position(),
            ..closed
        }
    }

    /// Gives the inbox its terms. Returns whether anyone is waiting for a worker or for room.
    #[inline]
    pub(crate) fn lend(&mut self, inbox: &mut Inbox) -> bool {
        self.lent = self.terms();
        inbox.set_terms(self.lent);
        !(self.queue.is_empty() && self.parked.is_empty() && self.line.is_empty())
    }

    /// Whether the next step of the worker in `slot` would move on only tasks that are ahead of all
    /// in the inbox, whose highest priority is `top`.
    #[inline]
    pub(crate) fn can_skip_inbox(&self, slot: usize, top: i32, now: Moment) -> bool {
        let goes_first = |entry: &Entry| {
            rank(&entry.task.header) >= front_rank(top) && self.is_in_good_time(entry, now)
        };
        // The next task of its key would join the queue, where the inbox's tasks come first.
        let has_heir = matches!(self.workers.state(slot), WorkerState::Running(last)
            if last.task.header.lane().is_some_and(Membership::is_followed));
        let next = self.lent.only.map_or_else(|| self.queue.peek(), |kind| self.parked.first(kind));
        !has_heir
            && next.is_some_and(goes_first)
            && (self.line.is_empty()
                || self.line.len() > 1 && self.line.next_task().is_some_and(goes_first))
    }

    /// Asked after a quick step. If not, the caller must collect the inbox and `catch_up`.
    #[inline]
    pub(crate) fn keeps_terms(&self) -> bool {
        self.terms().covers(&self.lent)
    }
}
