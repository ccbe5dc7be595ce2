//! The inbox, through which most submissions get in without touching the machine.
//!
//! A lock shared by submitters and workers costs each a cache miss or several a task. So after a
//! transition the machine tells the inbox what it would answer with no effects, and submitters get
//! that answer under the inbox's own lock:
//!
//! - *Queue it*, for as many tasks as the inbox has *credit*.
//! - *Put it in line*, for any more that would wait for room, if no thread could be started.
//! - For a task with a timeout, either of these only if the timer will be awake before the
//!   deadline anyway. Likewise for a task whose wait the CPU limit or shedding must watch.
//! - *Its lane will decide*, for a task that would wait there too, and has credit in case it need not.
//!
//! A transition holds both locks, and *collects* the inbox before it starts, so no rule needs to
//! know of it. The exceptions are a worker's quick steps (see `run`), which leave these answers true.

use std::collections::VecDeque;

use super::list::{Entry, KEEP_SLOTS};
use super::{Effects, Machine, WhenFull};
use crate::State;
use crate::sys::clock::Moment;
use crate::task::{Place, TaskRef};

#[derive(Default)]
pub(crate) struct Inbox {
    credit: usize,
    takes_waiters: bool,
    /// False if the metrics, or a paused clock, must know at once whether a lane accepts a task.
    takes_lanes: bool,
    timer_awake_by: Moment,
    stamps: bool,
    /// The position in the queue that the next plain task will have.
    position: u64,
    /// Tasks with no priority, timeout or lane, which the queue takes over in one move.
    plain: VecDeque<Option<Entry>>,
    /// The first task that was not plain, or was beyond the credit, and all that came after it.
    others: Vec<Entry>,
    /// How many of `others`, at the end, are for the line.
    waiters: usize,
    /// The highest priority here, or 0.
    top: i32,
}

/// What a submitter must tell the workers and the metrics about a task that it left in the inbox.
pub(crate) struct Posted {
    pub(crate) is_first: bool,
    pub(crate) is_waiting: bool,
    pub(crate) is_top: bool,
}

impl Inbox {
    /// Takes a task, or gives it back if the machine must decide.
    #[inline]
    pub(crate) fn offer(&mut self, task: TaskRef, when_full: WhenFull) -> Result<Posted, TaskRef> {
        let (priority, deadline) = (task.header.priority, task.header.deadline());
        let (is_waiting, has_lane) = (self.credit == 0, task.header.lane().is_some());
        if (is_waiting && !(self.takes_waiters && when_full == WhenFull::Wait))
            || (has_lane && (is_waiting || !self.takes_lanes || when_full != WhenFull::Wait))
            || deadline.is_some_and(|deadline| deadline <= self.timer_awake_by)
        {
            return Err(task);
        }
        let posted = Posted { is_first: self.is_empty(), is_waiting, is_top: priority > self.top };
        self.top = self.top.max(priority);
        if is_waiting {
            self.waiters += 1;
            task.header.set_place(Place::Waiting(0));
        } else {
            self.credit -= 1;
            task.header.set_place(Place::Queued(self.position));
        }
        let entry = Entry { task, since: if self.stamps { Moment::now() } else { Moment(0) } };
        if !is_waiting && !has_lane && priority == 0 && deadline.is_none() && self.others.is_empty()
        {
            self.position += 1;
            self.plain.push_back(Some(entry));
        } else {
            self.others.push(entry);
        }
        Ok(posted)
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.plain.is_empty() && self.others.is_empty()
    }

    /// Forgets the highest priority, for a collection. False if it was 0.
    #[inline]
    pub(crate) fn reset_top(&mut self) -> bool {
        std::mem::take(&mut self.top) != 0
    }
}

impl Machine {
    #[inline]
    pub(crate) fn collect(&mut self, inbox: &mut Inbox, fx: &mut Effects) {
        if inbox.is_empty() {
            return;
        }
        let waiters = std::mem::take(&mut inbox.waiters);
        let others_accepted = inbox.others.len() - waiters;
        let accepted = inbox.plain.len() + others_accepted;
        self.counters.accepted += accepted as u64;
        // Their submitters have reported these to the metrics already.
        self.published.accepted += accepted as u64;
        self.published.queued += accepted;
        self.published.waiting += waiters;
        self.queue.append(&mut inbox.plain);
        for (index, entry) in inbox.others.drain(..).enumerate() {
            self.keep_timeout(&entry.task, fx);
            if index >= others_accepted {
                self.line.push(entry);
            } else if let Some(entry) = self.collect_by_lane(entry) {
                self.queue.push(entry);
            }
        }
        inbox.others.shrink_to(KEEP_SLOTS);
        // Quick steps may have made room since these found the pool full.
        if waiters > 0 {
            self.admit_from_line(fx);
        }
    }

    /// Gives the inbox its answers. Returns whether anyone is waiting for a worker or for room.
    #[inline]
    pub(crate) fn lend(&self, inbox: &mut Inbox) -> bool {
        let is_open =
            self.state == State::Running && !self.wants_wake(1) && !self.is_delay_unwatched();
        inbox.credit = if is_open { self.room_before_growth().min(self.room()) } else { 0 };
        inbox.takes_waiters = is_open && self.admits_quietly();
        if self.is_cpu_limit_unwatched() {
            inbox.credit = inbox.credit.min(self.available().saturating_sub(self.queue.len()));
            inbox.takes_waiters = false;
        }
        inbox.takes_lanes = !self.fixed.reports_waits && !self.fixed.holds_clock;
        inbox.timer_awake_by = self.timer.awake_by();
        inbox.stamps = self.stamps();
        inbox.position = self.queue.next_position();
        !(self.queue.is_empty() && self.line.is_empty())
    }
}
