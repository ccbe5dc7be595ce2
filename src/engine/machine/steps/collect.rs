//! Emptying the inbox, publishing its credits, and the fast path that does neither.
//!
//! A worker that goes from one task to the next need not take the inbox's lock. This *fast path* is
//! the ordinary transition with two checks. Before it: could a task in the inbox come first? After
//! it: are the published credits still valid? If they are not, the worker collects the inbox after
//! all. So a new rule needs no fast path of its own, and only adds its conditions to `credits`.

use super::{Effects, Machine};
use crate::State;
use crate::engine::machine::stores::{Credits, Entry, Inbox, WorkerState, front_rank, rank};
use crate::sys::clock::Moment;
use crate::task::{Flag, Membership, Place};

impl Machine {
    #[inline]
    pub(crate) fn collect(&mut self, inbox: &mut Inbox, fx: &mut Effects) {
        if inbox.is_empty() {
            return;
        }
        let moved = inbox.move_plain(&mut self.backlog);
        let (mut accepted, mut queued, mut waiting) = (moved, moved, 0);
        inbox.drain(|entry| {
            accepted += usize::from(entry.task.header.has(Flag::Accepted));
            self.keep_timeout(&entry.task, fx);
            if let Place::Waiting(_) = entry.task.header.place() {
                waiting += 1;
                return self.waiters.tasks.push(entry);
            }
            queued += 1;
            if let Some(entry) = self.collect_by_lane(entry) {
                self.enqueue(entry);
            }
        });
        self.counters.accepted += accepted as u64;
        // The submitters have reported these tasks to the metrics already.
        self.reported.accepted += queued as u64;
        self.reported.queued += queued;
        self.reported.waiting += waiting;
        self.note_thread_shortage();
    }

    #[inline(always)]
    fn credits(&self) -> Credits {
        let closed = Credits {
            timer_awake_by: self.timer.threads.awake_by(),
            stamps: self.stamps(),
            ..Credits::default()
        };
        if self.state != State::Running || self.is_delay_unwatched() {
            return closed;
        }
        let tail = self.backlog.tail().unwrap_or_default();
        if self.has_limit() {
            let only = self.kind_for_inbox();
            let tasks = only.map_or(0, |_| self.remaining_capacity());
            return Credits { tasks, only, tail, ..closed };
        }
        if self.wants_wake(1) {
            return closed;
        }
        // Admitting a waiter must have no effect but a wake, or the fast path could not do it.
        let admits_quietly = self.new_threads() == 0 && !self.fixed.holds.clock;
        Credits {
            tasks: self.capacity_before_growth().min(self.remaining_capacity()),
            takes_waiters: !self.waiters.is_empty() && admits_quietly,
            takes_lanes: !self.fixed.reports_waits
                && !self.fixed.holds.clock
                && !self.shedder.is_on(),
            tail,
            ..closed
        }
    }

    /// Returns whether any task or caller is waiting, for a worker or for capacity.
    #[inline]
    pub(crate) fn publish_credits(&mut self, inbox: &mut Inbox) -> bool {
        self.published_credits = self.credits();
        inbox.set_credits(self.published_credits);
        !(self.backlog.is_empty() && self.waiters.is_empty())
    }

    /// Whether the worker in `slot` may take the fast path: its next step would move only tasks that
    /// are ahead of everything in the inbox. `top` is the highest priority in the inbox.
    #[inline]
    pub(crate) fn can_skip_inbox(&self, slot: usize, top: i32, now: Moment) -> bool {
        let goes_first = |entry: &Entry| {
            rank(&entry.task.header) >= front_rank(top) && self.is_in_good_time(entry, now)
        };
        // The next task of the same key would join the backlog ahead of the inbox's older tasks.
        let has_successor = matches!(self.workers.state(slot), WorkerState::Running(last)
            if last.task.header.lane().is_some_and(Membership::is_followed));
        let next = match self.published_credits.only {
            Some(kind) => {
                self.backlog.class(kind).filter(|c| c.has_unreserved()).map(|c| c.first())
            }
            None => self.backlog.first(),
        };
        !has_successor
            && next.is_some_and(goes_first)
            && (self.waiters.is_empty()
                || self.waiters.len() > 1 && self.waiters.first_task().is_some_and(goes_first))
    }

    /// Checked after the fast path. If false, the caller must collect the inbox and `catch_up`.
    #[inline]
    pub(crate) fn credits_still_hold(&self) -> bool {
        self.credits().covers(&self.published_credits)
    }
}
