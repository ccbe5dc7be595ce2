//! How many more tasks fit, and on which threads.

use super::Machine;
use crate::Growth;

impl Machine {
    #[inline]
    pub(super) fn new_threads(&self) -> usize {
        self.config.max_threads.saturating_sub(self.workers.threads())
    }

    /// How many of those may be asked for now.
    #[inline]
    pub(super) fn new_threads_now(&self) -> usize {
        if self.may_borrow_more() { self.new_threads() } else { 0 }
    }

    /// Free workers that may take a task. Those above the max leave instead.
    #[inline]
    pub(super) fn free(&self) -> usize {
        self.workers.threads().min(self.config.max_threads).saturating_sub(self.workers.busy())
    }

    /// The free workers that no user code can hold up.
    #[inline]
    pub(super) fn available(&self) -> usize {
        self.free().saturating_sub(self.workers.unavailable())
    }

    #[inline]
    pub(super) fn backlog(&self) -> usize {
        self.queue.len().saturating_sub(self.free()) + self.parked.len()
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.config.queue_capacity.unwrap_or(usize::MAX)
    }

    /// Whether admitting a task from the line needs no effect, apart from a wake.
    #[inline]
    pub(super) fn admits_quietly(&self) -> bool {
        self.new_threads() == 0 && !self.fixed.holds_clock
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.room() == 0
    }

    /// How many more tasks of any kind fit.
    #[inline]
    pub(super) fn room(&self) -> usize {
        let Some(cpu) = &self.cpu else { return self.room_on_any_thread() };
        let taken = self.backlog() + self.line.permits().saturating_sub(cpu.promised());
        self.room_on_any_thread().min(self.capacity().saturating_sub(taken))
    }

    /// How many more tasks fit, on threads that exist or could, and in the queue.
    #[inline]
    pub(super) fn room_on_any_thread(&self) -> usize {
        self.queue_room().saturating_add(self.new_threads()).saturating_sub(self.line.permits())
    }

    /// How many more tasks fit without a new thread.
    #[inline]
    pub(super) fn queue_room(&self) -> usize {
        let unclaimed = self.free().saturating_sub(self.queue.len());
        self.capacity().saturating_sub(self.backlog()).saturating_add(unclaimed)
    }

    /// The growth rule: how many more tasks go to the queue before one is given a new thread.
    #[inline]
    pub(super) fn room_before_growth(&self) -> usize {
        match self.config.growth {
            _ if self.new_threads_now() == 0 => usize::MAX,
            Growth::Eager => self.available().saturating_sub(self.queue.len()),
            Growth::QueueFirst if self.is_below_core() => 0,
            Growth::QueueFirst => {
                self.capacity().saturating_add(self.available()).saturating_sub(self.queue.len())
            }
        }
    }
}
