//! Keeping heavy tasks on the same few borrowed threads.
//!
//! An allocator keeps memory for each thread, so a task that fills large buffers is slower on a new
//! thread, and leaves that memory behind there. tokio hands out its idle threads in rotation. So a
//! worker that has run a heavy task stays *warm* for a while: it keeps its thread, waits on standby
//! where light tasks do not wake it, and is handed the next heavy task directly.
//!
//! A warm worker does not give its thread back at the end of a lease. Instead it asks the lender for
//! one more worker from time to time. If that worker arrives, none of the lender's other users is
//! waiting for a thread. If it does not, the pool keeps no worker warm for some time.

use std::sync::Arc;

use super::run::{IdleReport, Step};
use super::{Effect, Effects, Machine};
use crate::State;
use crate::engine::machine::rules::borrowing::{OVERDUE_AFTER, WARM};
use crate::engine::machine::stores::{Entry, Purpose, WorkerState};
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::task::Place;

impl Machine {
    /// Whether the worker in `slot` is still warm.
    #[inline]
    pub(super) fn stays_warm(&mut self, slot: usize, idle: IdleReport, now: Moment) -> bool {
        let queued = self.pending_workers();
        let may_stay =
            self.state == State::Running && idle.length < WARM && !self.is_at_high_water_mark();
        self.borrowing.as_mut().is_some_and(|rule| rule.stays_warm(slot, may_stay, queued, now))
    }

    /// A warm worker that can be handed a task. One that is awake comes before one on standby, so
    /// that no more workers stay warm than are needed.
    #[inline]
    pub(super) fn free_warm_worker(&self) -> Option<usize> {
        // A task that is handed over is not checked for shedding, nor for older tasks of other
        // kinds.
        let rule = self
            .borrowing
            .as_ref()
            .filter(|_| !self.shedder.is_on() && !self.ran_out_of_threads)?;
        // At the high-water mark the task could take the thread that an earlier call is waiting for.
        let kept = self.kept_threads();
        let mut standby = None;
        for slot in rule.warm_slots() {
            match self.workers.state(slot) {
                // This worker is choosing a task for itself.
                WorkerState::Searching => return None,
                WorkerState::Returning if !rule.is_at_high_water_mark(kept) => return Some(slot),
                WorkerState::Standby(_) => standby = standby.or(Some(slot)),
                _ => {}
            }
        }
        // A worker on standby is already counted in `kept`.
        standby.filter(|_| !rule.is_at_high_water_mark(kept - 1))
    }

    pub(super) fn hand_over(&mut self, slot: usize, entry: Entry, fx: &mut Effects) {
        entry.task.header.set_place(Place::Starting(slot));
        let before = self.workers.assign(slot, WorkerState::Starting(Some(entry)));
        if let WorkerState::Standby(signal) = before {
            fx.raise(signal);
        }
    }

    /// The worker wakes after each `OVERDUE_AFTER` to check on the lender.
    pub(super) fn stand_by(&mut self, slot: usize, signal: &Arc<Signal>, idle: IdleReport) -> Step {
        self.workers.assign(slot, WorkerState::Standby(Arc::clone(signal)));
        Step::Wait(idle.length + OVERDUE_AFTER)
    }

    /// Asks for one more worker, if the lender has not been heard from lately.
    #[inline]
    pub(super) fn test_lender(&mut self, now: Moment, fx: &mut Effects) {
        let is_due = self.borrowing.as_ref().is_some_and(|rule| rule.must_test(now));
        if is_due && self.pending_workers() == 0 && self.new_threads() > 0 {
            fx.push(Effect::Start(self.add_worker(None, Purpose::Queue)));
        }
    }

    pub(super) fn wake_standby(&mut self, fx: &mut Effects) {
        for slot in 0..self.workers.slots() {
            if let WorkerState::Standby(signal) = self.workers.state(slot) {
                fx.raise(Arc::clone(signal));
            }
        }
    }
}
