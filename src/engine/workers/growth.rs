//! The growth rule, and the pool's capacity.
//!
//! A worker is *busy* if it has a task, and *free* if not. A free worker is *available* unless it is
//! in user code, which might stall. A task in the backlog is *runnable* if it needs only a thread.
//! Every task there is runnable, unless it waits for weight or the CPU limit, or the pool is paused.

use super::Purpose;
use crate::Growth;
use crate::engine::effects::{Effect, Effects};
use crate::engine::machine::Core;

/// When a thread starts.
impl Core {
    /// **The growth rule**: whether the settings allow another thread, once `newcomers` more tasks
    /// have joined the backlog.
    fn may_grow(&self, newcomers: usize) -> bool {
        if self.threads_below_max() == 0 || self.backlog.is_paused() {
            return false;
        }
        if self.is_below_core() {
            return true;
        }
        match self.config.growth {
            Growth::Eager => true,
            Growth::QueueFirst => {
                let fit = self.queue_capacity().saturating_add(self.available());
                self.backlog.len() + newcomers > fit
            }
        }
    }

    /// Whether to start a thread for a task that has just been submitted.
    pub(crate) fn needs_thread_for_newcomer(&self) -> bool {
        // As in Java, `QueueFirst` fills the core even if other threads are idle.
        let fills_core = self.config.growth == Growth::QueueFirst && self.is_below_core();
        self.may_grow(1) && (fills_core || !self.has_spare_worker())
    }

    /// Whether to start a thread for the tasks that are in the backlog already.
    pub(crate) fn needs_thread_for_backlog(&self) -> bool {
        self.backlog.runnable() > self.available() && self.may_grow(0)
    }

    pub(crate) fn start_threads_for_backlog(&mut self, fx: &mut Effects) {
        while self.needs_thread_for_backlog() {
            fx.push(Effect::Start(self.workers.add(None, Purpose::Backlog)));
        }
    }

    /// The available workers, plus the threads that the growth rule would allow.
    pub(crate) fn obtainable_threads(&self, newcomers: usize) -> usize {
        if self.backlog.is_paused() {
            return 0;
        }
        let new = if self.may_grow(newcomers) { self.threads_below_max() } else { 0 };
        self.available() + new
    }

    /// Whether one more runnable task would get a thread, old or new.
    pub(crate) fn can_get_thread(&self, newcomers: usize) -> bool {
        self.obtainable_threads(newcomers) > self.backlog.runnable()
    }

    /// Each permit that is out may become a task at any time, so they count as newcomers too.
    pub(crate) fn has_thread_for_newcomer(&self) -> bool {
        self.can_get_thread(1 + self.permits) && self.has_room_with_growth()
    }

    /// Whether a worker is left over once every runnable task has one.
    pub(crate) fn has_spare_worker(&self) -> bool {
        self.available() > self.backlog.runnable()
    }

    /// Tasks always get one thread, even if `core_threads` is 0.
    fn is_below_core(&self) -> bool {
        self.workers.staying() < self.config.core_threads.max(1)
    }

    fn threads_below_max(&self) -> usize {
        self.config.max_threads.saturating_sub(self.workers.threads())
    }

    /// Workers above `max_threads` are not counted, since they exit instead of taking a task.
    pub(crate) fn free(&self) -> usize {
        let threads = self.workers.threads().min(self.config.max_threads);
        threads.saturating_sub(self.workers.busy())
    }

    pub(crate) fn available(&self) -> usize {
        self.free().saturating_sub(self.workers.unavailable())
    }

    /// A caller that has its result often submits its next task before the worker is back from
    /// waking it. That task should have the same worker, and not a new thread.
    #[inline]
    pub(crate) fn notice_returning_workers(&mut self) {
        if self.workers.in_waker() == 0 || self.has_spare_worker() {
            return;
        }
        // Looking costs a cache miss, so skip it in a pool that has a long queue and cannot grow.
        if self.backlog.runnable() < self.free() || self.may_grow(1) {
            self.workers.notice_returning();
        }
    }
}

/// How many more tasks fit.
impl Core {
    pub(crate) fn is_full(&self) -> bool {
        if !self.has_room_with_growth() {
            return true;
        }
        // A task that is throttled or paused cannot use a thread, so it needs room in the queue.
        let needs_queue = self.backlog.is_limited() || self.backlog.is_paused();
        needs_queue && self.queue_len() + self.permits >= self.queue_capacity()
    }

    /// Whether a task fits that might not be able to use a thread.
    pub(crate) fn has_room_in_queue(&self) -> bool {
        !self.is_full() && self.queue_len() < self.queue_capacity()
    }

    /// Whether a task fits in the queue, on a free worker or on a new thread.
    fn has_room_with_growth(&self) -> bool {
        self.room_without_growth().saturating_add(self.threads_below_max()) > self.permits
    }

    /// How many more tasks fit in the queue and on free workers.
    pub(super) fn room_without_growth(&self) -> usize {
        let in_queue = self.queue_capacity().saturating_sub(self.queue_len());
        let on_workers = self.free().saturating_sub(self.backlog.runnable());
        in_queue.saturating_add(on_workers)
    }

    /// How many tasks count against the queue's capacity: the backlog, less the tasks that free
    /// workers are about to take.
    pub(crate) fn queue_len(&self) -> usize {
        self.backlog.len() - self.backlog.runnable().min(self.free())
    }

    pub(crate) fn queue_capacity(&self) -> usize {
        self.config.queue_capacity.unwrap_or(usize::MAX)
    }
}
