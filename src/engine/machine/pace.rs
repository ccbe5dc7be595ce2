//! How workers wait while tasks come fast.
//!
//! Waking a thread costs microseconds, which is more than a short task does. So while the pool is
//! finishing tasks at a high rate, two of its free workers stay near:
//!
//! - The *spinner* watches for work for as long as a wake would take, and after that only while no
//!   other thread wants its CPU. It may not get the CPU back for a whole time slice, so **no rule counts on it**.
//! - The *standby* is an idle worker that sleeps for only `NAP` at a time. **It stands in for a
//!   wake** while another worker is awake: that one will most likely take the next
//!   task first, and if it blocks or loses its CPU, the standby does.
//!
//! When the rate falls, both go back to sleeping until they are woken.

use std::sync::Arc;
use std::time::Duration;

use super::workers::WorkerState;
use super::{IdleReport, Machine, Step};
use crate::State;
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::sys::sync::IS_MODEL;

const NAP: Duration = Duration::from_micros(100);
/// The shortest time over which the rate is taken.
const WINDOW: Duration = Duration::from_micros(50);
/// Runs in a `NAP` from which a spin costs less than the wake that it saves. A model has no time,
/// so there every rate is enough, for the standby too.
const SPIN_RATE: u64 = 4;
/// Runs in a `NAP`, for each worker that is on a CPU, from which tasks are too short to be worth a
/// wake each.
const STANDBY_RATE: u64 = if IS_MODEL { 0 } else { 25 };
/// After a spinner has lost its CPU, nobody spins for this many times as long as it was away.
const BACK_OFF: u32 = 4;

#[derive(Default)]
pub(super) struct Pace {
    /// When the current window began, and how many runs had been completed by then.
    window: (Moment, u64),
    /// Runs in a `NAP`, over the last window.
    rate: u64,
    /// Runs completed when the standby last went to sleep.
    completed_at_nap: u64,
    no_spin_until: Moment,
}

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
