//! The inbox, through which most tasks enter without the machine's lock.
//!
//! A lock that submitters share with workers costs both of them cache misses on every task. So after
//! each transition the machine publishes *admission credits*: they describe the tasks that it would
//! add to the backlog, or to the waiters, with no other effect. A submitter whose task fits the
//! credits pushes it here, under the inbox's own lock.
//!
//! A transition holds both locks and first *collects* the inbox, so no rule needs to know of it. The
//! one exception is a worker's fast path between two tasks (see `steps::collect`).

use std::collections::VecDeque;
use std::mem;

use super::backlog::{Backlog, Tail};
use super::list::{Entry, KEEP_SLOTS};
use crate::sys::clock::{Clock, Moment};
use crate::task::{Flag, Kind, Place, TaskRef, WhenFull};

/// Which tasks the inbox may take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Credits {
    /// How many more tasks may join the backlog.
    pub(crate) tasks: usize,
    /// Under a CPU limit the credits are for one kind, whose tasks could not start yet anyway.
    pub(crate) only: Option<Kind>,
    /// Tasks that are willing to wait for capacity may join the waiters.
    pub(crate) takes_waiters: bool,
    /// False if the metrics, a paused clock or shedding must know at once whether a lane has
    /// accepted a task.
    pub(crate) takes_lanes: bool,
    /// A timer thread will collect the inbox by this time, so a later deadline will not be missed.
    pub(crate) timer_awake_by: Moment,
    /// Whether to record when each task arrives.
    pub(crate) stamps: bool,
    /// Where the next plain task will be in the backlog.
    pub(crate) tail: Tail,
}

impl Credits {
    /// Whether `published` may stay in force, because these credits would admit every task that it
    /// does. Also false if a closed inbox could now open, since that saves submitters a lock.
    #[inline]
    pub(crate) fn covers(&self, published: &Credits) -> bool {
        self.tasks >= published.tasks
            && (published.tasks > 0 || self.tasks == 0)
            && self.only == published.only
            && self.takes_waiters >= published.takes_waiters
            && self.timer_awake_by <= published.timer_awake_by
    }
}

#[derive(Default)]
pub(crate) struct Inbox {
    /// What is left of the published credits.
    credits: Credits,
    /// Each task's `Place` says whether it is for the backlog or for the waiters.
    entries: VecDeque<Option<Entry>>,
    /// Whether any task here is not *plain*: for the backlog, with no priority, timeout, lane or
    /// busy key. Plain tasks are given their places here, so the backlog can take them in one move.
    has_special: bool,
}

/// What a submitter must tell the workers and the metrics about a task that it left in the inbox.
pub(crate) struct Posted {
    pub(crate) is_first: bool,
    pub(crate) is_waiting: bool,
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
        let (header, credits) = (&task.header, &mut self.credits);
        let (is_waiting, may_wait) = (credits.tasks == 0, when_full == WhenFull::Wait);
        if (is_waiting && !(credits.takes_waiters && may_wait))
            || (header.lane().is_some() && (is_waiting || !credits.takes_lanes || !may_wait))
            || credits.only.is_some_and(|kind| kind != header.kind)
            || header.deadline().is_some_and(|deadline| deadline <= credits.timer_awake_by)
        {
            return Err(task);
        }
        let is_first = self.entries.is_empty();
        credits.tasks -= usize::from(!is_waiting);

        let is_accepted = !is_waiting && header.lane().is_none();
        self.has_special |= !is_accepted
            || header.priority != 0
            || header.deadline().is_some()
            || header.has(Flag::BusyKey);
        credits.tail = credits.tail.after(1);
        let Tail { position, arrival } = credits.tail;
        header.set(Flag::Accepted, is_accepted);
        header.set_place(if is_waiting { Place::Waiting(0) } else { Place::Queued(position - 1) });
        let since = if credits.stamps { clock() } else { Moment(0) };
        self.entries.push_back(Some(Entry { task, since, arrival }));
        Ok(Posted { is_first, is_waiting })
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub(crate) fn set_credits(&mut self, credits: Credits) {
        self.credits = credits;
    }

    /// Moves all the tasks to the backlog at once, if they are plain and their places are still
    /// right. Returns how many it moved.
    #[inline]
    pub(crate) fn move_plain(&mut self, backlog: &mut Backlog) -> usize {
        let count = self.entries.len();
        let is_in_place = backlog.tail().is_some_and(|tail| tail.after(count) == self.credits.tail);
        if mem::take(&mut self.has_special) || !is_in_place {
            return 0;
        }
        backlog.append(&mut self.entries);
        count
    }

    #[inline]
    pub(crate) fn drain(&mut self, take: impl FnMut(Entry)) {
        self.entries.drain(..).flatten().for_each(take);
        self.entries.shrink_to(KEEP_SLOTS);
    }
}
