//! Where a task is, packed into one word.

use crate::error::Unrun;

/// Which part of the pool holds a task. It changes only under the pool's lock, which therefore
/// decides between a start and a cancellation, except for an `Unowned` task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// Not submitted yet, or held by a user as a [`Task`](super::Task).
    Unowned,
    /// Waiting for its due time.
    Scheduled,
    /// At this position among the tasks that its lane has no room for. Not accepted yet.
    Overflow(u64),
    /// Accepted, and at this position among the tasks that wait for a slot in its lane.
    Held(u64),
    /// In line for room, at this position among the tasks of its priority. Not accepted yet.
    Waiting(u64),
    /// Accepted, and not yet cleared by the CPU limit: at this position among the tasks of its
    /// kind and priority.
    Parked(u64),
    /// In the queue, at this position among the tasks of its priority.
    Queued(u64),
    /// The first task of the starting worker in this slot.
    Starting(usize),
    /// Started by the worker in this slot, and not yet counted as completed.
    Running(usize),
    /// The same, for a worker that is joining it.
    Inline,
    /// It will not run, for this reason. Any thread may drop its closure and publish that.
    Dropping(Unrun),
    /// Counted as completed, or given back to its submitter.
    Ended,
}

const TAG_BITS: u32 = 4;

impl Place {
    #[inline]
    pub(super) fn pack(self) -> u64 {
        let (tag, index) = match self {
            Place::Unowned => (0, 0),
            Place::Scheduled => (1, 0),
            Place::Waiting(position) => (2, position),
            Place::Queued(position) => (3, position),
            Place::Starting(slot) => (4, slot as u64),
            Place::Running(slot) => (5, slot as u64),
            Place::Inline => (6, 0),
            Place::Dropping(why) => (7, why.index()),
            Place::Overflow(position) => (8, position),
            Place::Held(position) => (9, position),
            Place::Parked(position) => (10, position),
            Place::Ended => (11, 0),
        };
        (index << TAG_BITS) + tag
    }

    #[inline]
    pub(super) fn unpack(word: u64) -> Place {
        let index = word >> TAG_BITS;
        match word % (1 << TAG_BITS) {
            0 => Place::Unowned,
            1 => Place::Scheduled,
            2 => Place::Waiting(index),
            3 => Place::Queued(index),
            4 => Place::Starting(index as usize),
            5 => Place::Running(index as usize),
            6 => Place::Inline,
            7 => Place::Dropping(Unrun::ALL[index as usize]),
            8 => Place::Overflow(index),
            9 => Place::Held(index),
            10 => Place::Parked(index),
            _ => Place::Ended,
        }
    }
}
