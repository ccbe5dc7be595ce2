//! The inbox, through which most submissions get in without touching the machine.
//!
//! A lock shared by submitters and workers costs each a cache miss or several a task. So after a
//! transition the machine *lends* the inbox a *credit*: the number of plain tasks for which its
//! answer would be "queue it and wake nobody". Submitters spend that under the inbox's own lock.
//!
//! A transition holds both locks, and *collects* the inbox before it starts, so no rule needs to
//! know of it. The exception is `Machine::next_quickly`, which only makes more room.

use std::collections::VecDeque;

use super::Machine;
use crate::State;
use crate::task::{Place, TaskRef};

#[derive(Default)]
pub(crate) struct Inbox {
    credit: usize,
    /// The position in the queue that the next task will have.
    position: u64,
    tasks: VecDeque<Option<TaskRef>>,
}

impl Inbox {
    /// Takes a task of priority 0 with no timing, if there is credit. `Ok` tells if it is the only
    /// one here.
    #[inline]
    pub(crate) fn offer(&mut self, task: TaskRef) -> Result<bool, TaskRef> {
        if self.credit == 0 {
            return Err(task);
        }
        self.credit -= 1;
        task.header.set_place(Place::Queued(self.position));
        self.position += 1;
        self.tasks.push_back(Some(task));
        Ok(self.tasks.len() == 1)
    }
}

impl Machine {
    #[inline]
    pub(crate) fn collect(&mut self, inbox: &mut Inbox) {
        let count = inbox.tasks.len();
        if count == 0 {
            return;
        }
        self.counters.accepted += count as u64;
        // Their submitters have reported these to the metrics already.
        self.published.accepted += count as u64;
        self.published.queued += count;
        self.queue.append(&mut inbox.tasks);
    }

    /// Returns whether there is work for a spinning worker.
    #[inline]
    pub(crate) fn lend(&self, inbox: &mut Inbox) -> bool {
        let is_open = self.state == State::Running && !self.wants_wake(1);
        inbox.credit = if is_open { self.room_before_growth().min(self.room()) } else { 0 };
        inbox.position = self.queue.next_position();
        !self.queue.is_empty()
    }
}
