//! Where a task is, packed into one word.

use crate::RejectReason;
use crate::error::Unrun;

/// A worker's index in its pool's table. An id is reused once its worker has exited.
pub(crate) type WorkerId = usize;

/// Which part of the pool has a task. Unless the task is `Unowned`, its place changes only under
/// the pool's lock, so that lock decides a race between a start and a cancellation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// Not submitted yet, or handed to a user as a [`Task`](super::Task).
    Unowned,
    /// Waiting for its due time.
    Scheduled,
    /// Waiting for a slot in its lane, at this position in the lane's list.
    InLane(u64),
    /// Not accepted yet, and waiting for capacity, at this position in its list of waiters.
    Waiting(u64),
    /// In the backlog, at this position in the list for its class and priority.
    Queued(u64),
    /// Given to this worker, which has not begun it.
    Assigned(WorkerId),
    /// Started by this worker, and not yet counted as completed.
    Running(WorkerId),
    /// Started by a worker that is joining the task, and not yet counted as completed.
    Inline,
    /// The task will not run, for this reason. Any thread may drop the closure and publish the
    /// error.
    Dropping(Unrun),
    /// Refused while `enqueue` waited for it to be accepted. That caller takes the closure back.
    Refused(RejectReason),
    /// Counted as completed, or given back to its submitter.
    Ended,
}

const TAG_BITS: u32 = 4;

impl Place {
    /// The position of a task that is in the backlog or among the waiters.
    pub(crate) fn position(self) -> u64 {
        match self {
            Place::Queued(position) | Place::Waiting(position) => position,
            _ => unreachable!("the task is in a backlog"),
        }
    }

    #[inline]
    pub(super) fn pack(self) -> u64 {
        let (tag, index) = match self {
            Place::Unowned => (0, 0),
            Place::Scheduled => (1, 0),
            Place::Waiting(position) => (2, position),
            Place::Queued(position) => (3, position),
            Place::Assigned(worker) => (4, worker as u64),
            Place::Running(worker) => (5, worker as u64),
            Place::Inline => (6, 0),
            Place::Dropping(why) => (7, why.index()),
            Place::InLane(position) => (8, position),
            Place::Refused(reason) => (9, Unrun::Rejected(reason).index()),
            Place::Ended => (10, 0),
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
            4 => Place::Assigned(index as usize),
            5 => Place::Running(index as usize),
            6 => Place::Inline,
            7 => Place::Dropping(Unrun::ALL[index as usize]),
            8 => Place::InLane(index),
            9 => match Unrun::ALL[index as usize] {
                Unrun::Rejected(reason) => Place::Refused(reason),
                _ => unreachable!("a refusal is packed as a rejection"),
            },
            _ => Place::Ended,
        }
    }
}
