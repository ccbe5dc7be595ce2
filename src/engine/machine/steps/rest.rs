//! How a worker with no task waits for one.

use std::sync::Arc;
use std::time::Duration;

use super::Machine;
use super::run::{IdleReport, Step};
use crate::State;
use crate::engine::machine::rules::pacing::{BACK_OFF, NAP, SPIN_RATE, STANDBY_RATE, WINDOW};
use crate::engine::machine::stores::WorkerState;
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::sys::sync::IS_MODEL;

impl Machine {
    /// Decides how a worker that has found no task waits for one.
    pub(super) fn rest(&mut self, slot: usize, signal: &Arc<Signal>, idle: IdleReport) -> Step {
        let stays_near = self.fixed.spins && self.state == State::Running && self.free() > 0;
        if stays_near && self.may_spin(idle) {
            self.workers.assign(slot, WorkerState::Spinning);
            return Step::Spin;
        }
        self.workers.push_idle(slot, Arc::clone(signal));
        if stays_near && self.workers.standby().is_none() && self.wants_standby() {
            return self.nap(slot);
        }
        Step::Wait(self.keep_alive())
    }

    /// The standby has woken. It sleeps again if the other workers are keeping up.
    pub(super) fn renew_standby(&mut self, slot: usize) -> Option<Step> {
        self.workers.set_standby(None);
        let has_progressed = self.counters.completed > self.pace.completed_at_nap;
        (has_progressed && self.wants_standby()).then(|| self.nap(slot))
    }

    /// Whether a new task can do without a wake.
    #[inline]
    pub(super) fn is_standby_covering(&self) -> bool {
        self.workers.standby().is_some() && self.has_active_worker()
    }

    /// Notes that the spinner was without a CPU for this long, which means a busy machine.
    pub(super) fn back_off(&mut self, away: Duration) {
        self.pace.no_spin_until = (self.clock)() + away * BACK_OFF;
    }

    /// The spinner needs a CPU beside the busy workers and a submitter, and an idle worker that
    /// can be woken in its place.
    fn may_spin(&mut self, idle: IdleReport) -> bool {
        idle.would_spin
            && self.workers.spinning() == 0
            && self.workers.has_idle()
            && self.workers.busy() + 2 <= self.fixed.cpus
            && {
                let now = (self.clock)();
                (self.rate(now) >= SPIN_RATE || IS_MODEL) && now >= self.pace.no_spin_until
            }
    }

    /// A queue that would take the others over half a nap needs another worker instead.
    fn wants_standby(&mut self) -> bool {
        let on_cpus = self.workers.running().min(self.fixed.cpus.saturating_sub(1)).max(1) as u64;
        let least = (STANDBY_RATE * on_cpus).max(2 * self.queue.len() as u64);
        self.has_active_worker() && self.free() > 0 && self.rate((self.clock)()) >= least
    }

    #[inline]
    fn has_active_worker(&self) -> bool {
        self.workers.running() + self.workers.in_user_code() + self.workers.spinning() > 0
    }

    fn nap(&mut self, slot: usize) -> Step {
        self.workers.set_standby(Some(slot));
        self.pace.completed_at_nap = self.counters.completed;
        Step::Nap(NAP)
    }

    fn rate(&mut self, now: Moment) -> u64 {
        let (began, completed) = self.pace.window;
        let length = now.since(began);
        if length >= WINDOW {
            let runs = self.counters.completed - completed;
            self.pace.rate = runs.saturating_mul(NAP.as_nanos() as u64) / length.as_nanos() as u64;
            self.pace.window = (now, self.counters.completed);
        }
        self.pace.rate
    }
}
