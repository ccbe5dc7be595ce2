//! Whether a task with a weight has room in the pool.
//!
//! A free worker is of no use to a task that must wait for weight. So such a task needs room in the
//! queue, unless it can be released at once.

use crate::engine::machine::Machine;
use crate::engine::queue::{Choice, Entry};
use crate::task::{Flag, Header, Kind, TaskRef};

impl Machine {
    pub(crate) fn has_room_for_held(&self, task: &Header) -> bool {
        if self.core.has_room_in_queue() {
            return true;
        }
        let is_ahead = |waiter: Choice| waiter.priority() >= task.priority;
        !self.next_held(self.waiters.tasks()).is_some_and(is_ahead)
            && self.would_release(task.kind, task.priority, task.weight())
    }

    /// Takes the next waiter with a weight, if it may enter although the queue has no room.
    pub(crate) fn take_releasable_waiter(&mut self) -> Option<Entry> {
        let next = self.next_held(self.waiters.tasks())?;
        let is_behind = !self.core.is_full() && self.waiters.has_weightless_before(next.order);
        if is_behind || !self.would_release(next.class.kind, next.priority(), next.weight) {
            return None;
        }
        Some(self.waiters.tasks_mut().take(next))
    }

    /// Whether accepting this task would release a task: itself, or an earlier one that has waited
    /// only for the queue to be full enough for the pool to grow.
    fn would_release(&self, kind: Kind, priority: i32, weight: u64) -> bool {
        if !self.core.has_thread_for_newcomer() || self.weights.waits.is_any_wanted() {
            return false;
        }
        match self.next_held(&self.core.backlog) {
            Some(next) if next.priority() >= priority => {
                self.weights.fits_beside_claims(next.weight)
            }
            _ => {
                self.cpu_limit.starts_at_once(kind, &self.core)
                    && self.weights.fits_beside_claims(weight)
            }
        }
    }

    /// Takes the weight of a task that `CallerRuns` is to run. Returns false if it may not run.
    pub(crate) fn begin_callers_run(&mut self, task: &TaskRef) -> bool {
        let header = &task.header;
        if header.weight() == 0 {
            return true;
        }
        // If callers' runs kept overlapping, the weight might never come free for a held task. So
        // while one is held, they run one at a time.
        let is_one_held = self.core.backlog.held() + self.waiters.tasks().held() > 0;
        let would_starve = is_one_held && !self.weights.run_by_callers.is_empty();
        if would_starve || !self.weights.fits_beside_claims(header.weight()) {
            return false;
        }
        header.set(Flag::RunByCaller, true);
        self.weights.on_start(header);
        self.weights.run_by_callers.push(task.clone());
        true
    }
}
