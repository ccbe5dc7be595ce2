//! How many more tasks fit, and on which threads.

use super::Machine;
use crate::Growth;

impl Machine {
    /// How many more threads `max_threads` allows.
    #[inline]
    pub(super) fn new_threads(&self) -> usize {
        self.config.max_threads.saturating_sub(self.workers.threads())
    }

    /// The workers that have no task and may take one. Workers above `max_threads` exit instead.
    #[inline]
    pub(super) fn free(&self) -> usize {
        self.workers.threads().min(self.config.max_threads).saturating_sub(self.workers.busy())
    }

    /// The free workers that no user code can hold up.
    #[inline]
    pub(super) fn available(&self) -> usize {
        self.free().saturating_sub(self.workers.unavailable())
    }

    /// The available workers, plus the threads that the growth rule would start. `newcomers` are
    /// about to join the backlog, and may fill the queue and so let a `QueueFirst` pool grow.
    #[inline]
    pub(super) fn obtainable_threads(&self, newcomers: usize) -> usize {
        let may_grow = self.config.growth == Growth::Eager
            || self.is_below_core()
            || self.backlog.unreserved() + newcomers > self.queue_capacity();
        self.available() + if may_grow { self.new_threads() } else { 0 }
    }

    /// The obtainable threads that are left once every runnable task has one.
    #[inline]
    pub(super) fn spare_threads(&self, newcomers: usize) -> usize {
        self.obtainable_threads(newcomers).saturating_sub(self.backlog.runnable())
    }

    /// How many tasks count against the queue's capacity: the backlog, less the tasks that free
    /// workers are about to take.
    #[inline]
    pub(super) fn queue_len(&self) -> usize {
        self.backlog.len() - self.backlog.runnable().min(self.free())
    }

    #[inline]
    pub(super) fn queue_capacity(&self) -> usize {
        self.config.queue_capacity.unwrap_or(usize::MAX)
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.remaining_capacity() == 0
    }

    /// How many more tasks of any kind fit. Under a CPU limit a task might be throttled and so
    /// unable to use a thread, so only the capacity of the queue is certain.
    #[inline]
    pub(super) fn remaining_capacity(&self) -> usize {
        if !self.has_limit() {
            return self.capacity_with_growth();
        }
        let taken = self.queue_len() + self.waiters.permits;
        self.capacity_with_growth().min(self.queue_capacity().saturating_sub(taken))
    }

    /// How many more tasks fit in the queue, on free workers and on new threads.
    #[inline]
    pub(super) fn capacity_with_growth(&self) -> usize {
        let capacity = self.capacity_without_growth().saturating_add(self.new_threads());
        capacity.saturating_sub(self.waiters.permits)
    }

    /// How many more tasks fit in the queue and on free workers.
    #[inline]
    pub(super) fn capacity_without_growth(&self) -> usize {
        let unclaimed = self.free().saturating_sub(self.backlog.runnable());
        self.queue_capacity().saturating_sub(self.queue_len()).saturating_add(unclaimed)
    }

    /// The growth rule: how many more tasks join the backlog before one is given a new thread.
    #[inline]
    pub(super) fn capacity_before_growth(&self) -> usize {
        match self.config.growth {
            _ if self.new_threads() == 0 => usize::MAX,
            Growth::Eager => self.available().saturating_sub(self.backlog.runnable()),
            Growth::QueueFirst if self.is_below_core() => 0,
            Growth::QueueFirst => {
                let capacity = self.queue_capacity().saturating_add(self.available());
                capacity.saturating_sub(self.backlog.len())
            }
        }
    }
}
