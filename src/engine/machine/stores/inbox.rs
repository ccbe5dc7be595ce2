//! The inbox, through which most submissions get in without touching the machine.
//!
//! A lock shared by submitters and workers costs each a cache miss or several a task. So after a
//! transition the machine tells the inbox what it would answer with no effects, and submitters get
//! that answer under the inbox's own lock:
//!
//! - *Queue it*, or park it behind the CPU limit, for as many tasks as the inbox has *credit*.
//! - *Put it in line*, if others are in line already and no thread could be started.
//! - For a task with a timeout, either of these only if the timer will be awake before the
//!   deadline anyway. Likewise for a task whose wait the CPU limit or shedding must watch.
//! - *Its lane will decide*, for a task that would wait there too, and has credit in case it need not.
//!
//! A transition holds both locks, and *collects* the inbox before it starts, so no rule needs to
//! know of it. The one exception is a worker's quick step (see `steps::collect`).

use std::collections::VecDeque;
use std::mem;

use super::list::{Entry, KEEP_SLOTS};
use super::queue::Queue;
use crate::sys::clock::{Clock, Moment};
use crate::task::{Flag, Kind, Place, TaskRef, WhenFull};

/// The answers that the machine gives in advance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Terms {
    pub(crate) credit: usize,
    /// Under a CPU limit, the credit is only for the one kind that would be parked.
    pub(crate) only: Option<Kind>,
    pub(crate) takes_waiters: bool,
    /// False if the metrics, a paused clock or shedding must know at once whether a lane accepts a task.
    pub(crate) takes_lanes: bool,
    pub(crate) timer_awake_by: Moment,
    /// Whether to note when each task arrives.
    pub(crate) stamps: bool,
    /// The position in the queue that the next plain task will have.
    pub(crate) position: u64,
}

impl Terms {
    /// Whether these terms would take every task that `lent` may have. Opening a closed inbox
    /// counts as a change too, since it saves submitters the machine's lock.
    #[inline]
    pub(crate) fn covers(&self, lent: &Terms) -> bool {
        self.credit >= lent.credit
            && self.only == lent.only
            && self.takes_waiters >= lent.takes_waiters
            && self.timer_awake_by <= lent.timer_awake_by
            && if lent.credit == 0 { self.credit == 0 } else { self.position == lent.position }
    }
}

#[derive(Default)]
pub(crate) struct Inbox {
    /// What is left of the terms.
    terms: Terms,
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
    pub(crate) fn offer(
        &mut self,
        task: TaskRef,
        when_full: WhenFull,
        clock: Clock,
    ) -> Result<Posted, TaskRef> {
        let (priority, deadline) = (task.header.priority, task.header.deadline());
        let (is_waiting, has_lane) = (self.terms.credit == 0, task.header.lane().is_some());
        if (is_waiting && !(self.terms.takes_waiters && when_full == WhenFull::Wait))
            || (has_lane && (is_waiting || !self.terms.takes_lanes || when_full != WhenFull::Wait))
            || self.terms.only.is_some_and(|kind| kind != task.header.kind)
            || deadline.is_some_and(|deadline| deadline <= self.terms.timer_awake_by)
        {
            return Err(task);
        }
        let posted = Posted { is_first: self.is_empty(), is_waiting, is_top: priority > self.top };
        self.top = self.top.max(priority);
        if is_waiting {
            self.waiters += 1;
            task.header.set_place(Place::Waiting(0));
        } else {
            self.terms.credit -= 1;
            task.header.set_place(Place::Queued(self.terms.position));
        }
        let entry = Entry { task, since: if self.terms.stamps { clock() } else { Moment(0) } };
        let is_plain = !has_lane && !entry.task.header.has(Flag::Follows) && priority == 0;
        if is_plain && !is_waiting && deadline.is_none() && self.others.is_empty() {
            self.terms.position += 1;
            self.plain.push_back(Some(entry));
        } else {
            self.others.push(entry);
        }
        Ok(posted)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.plain.is_empty() && self.others.is_empty()
    }

    /// Forgets the highest priority, for a collection. False if it was 0.
    #[inline]
    pub(crate) fn reset_top(&mut self) -> bool {
        mem::take(&mut self.top) != 0
    }

    #[inline]
    pub(crate) fn set_terms(&mut self, terms: Terms) {
        self.terms = terms;
    }

    /// How many tasks are here for the queue, and how many for the line.
    #[inline]
    pub(crate) fn counts(&self) -> (usize, usize) {
        (self.plain.len() + self.others.len() - self.waiters, self.waiters)
    }

    /// In one move, unless they overtake others, or a quick step has shifted their positions.
    #[inline]
    pub(crate) fn move_plain(&mut self, queue: &mut Queue) {
        if self.terms.position == queue.next_position() + self.plain.len() as u64
            && !queue.has_behind(0)
        {
            queue.append(&mut self.plain);
        } else {
            self.drain_plain(|entry| queue.push(entry));
        }
    }

    #[inline]
    pub(crate) fn drain_plain(&mut self, take: impl FnMut(Entry)) {
        self.plain.drain(..).flatten().for_each(take);
        self.plain.shrink_to(KEEP_SLOTS);
    }

    /// Gives out the tasks that are not plain, each with whether it is for the line.
    #[inline]
    pub(crate) fn drain_others(&mut self, mut take: impl FnMut(Entry, bool)) {
        let first_waiter = self.others.len() - mem::take(&mut self.waiters);
        self.others.drain(..).enumerate().for_each(|(at, entry)| take(entry, at >= first_waiter));
        self.others.shrink_to(KEEP_SLOTS);
    }
}
