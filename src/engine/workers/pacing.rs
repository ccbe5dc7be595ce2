//! Whether a worker with no task spins before it sleeps, and how many workers are woken at once.
//!
//! Waking a thread costs microseconds, which is more than a short task takes. So while the pool is
//! finishing tasks at a high rate, one free worker spins and watches for the next task. That worker
//! may lose its CPU for a whole time slice, so no other rule relies on it.

use std::time::Duration;

use crate::sys::clock::Moment;
use crate::sys::sync::{IS_MODEL, MOST_SEARCHING};

/// The shortest time over which the rate of completed runs is measured.
const WINDOW: Duration = Duration::from_micros(50);
/// With runs at most this far apart, a spin costs less than the wake that it saves.
const BRISK: Duration = Duration::from_micros(25);
/// After a spinner has lost its CPU, nobody spins for this many times as long as it was away.
const BACK_OFF: u32 = 4;

pub(crate) struct Pacer {
    /// How many CPUs there are to spin on, or 0 if the pool may not spin.
    cpus: usize,
    window_began: Moment,
    /// How many runs had been completed when the window began.
    completed_before: u64,
    /// Whether runs were at most `BRISK` apart, on average, in the last window.
    is_brisk: bool,
    no_spin_until: Moment,
}

impl Pacer {
    pub(crate) fn new(cpus: usize) -> Pacer {
        // No time passes in a loom model, so every rate counts as high there.
        Pacer {
            cpus,
            window_began: Moment(0),
            completed_before: 0,
            is_brisk: IS_MODEL,
            no_spin_until: Moment(0),
        }
    }

    /// A spinner was without a CPU for `away`, which means that the CPUs are busy with other work.
    pub(crate) fn on_lost_cpu(&mut self, away: Duration, now: Moment) {
        self.no_spin_until = now + away * BACK_OFF;
    }

    /// The most workers that may be searching at once. Short tasks are finished before many woken
    /// workers could reach them, so at a high rate the number is limited to the `busy` workers.
    pub(crate) fn most_searching(&self, busy: usize) -> usize {
        if self.is_brisk { busy.clamp(1, MOST_SEARCHING) } else { MOST_SEARCHING }
    }

    /// Whether a free worker may spin. `completed` counts all runs so far. The spinner needs a CPU
    /// in addition to those of the `busy` workers and one submitter.
    pub(crate) fn may_spin(&mut self, busy: usize, completed: u64, now: Moment) -> bool {
        if busy + 2 > self.cpus {
            return false;
        }
        let length = now.since(self.window_began);
        if length >= WINDOW && !IS_MODEL {
            let runs = u128::from(completed - self.completed_before);
            self.is_brisk = BRISK.as_nanos() * runs >= length.as_nanos();
            self.window_began = now;
            self.completed_before = completed;
        }
        self.is_brisk && now >= self.no_spin_until
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    fn at(micros: u64) -> Moment {
        Moment(1_000 * micros)
    }

    #[test]
    fn a_spin_needs_a_spare_cpu() {
        assert!(Pacer::new(4).may_spin(2, 100, at(100)));
        assert!(!Pacer::new(4).may_spin(3, 100, at(100)));
        assert!(!Pacer::new(0).may_spin(0, 100, at(100)));
    }

    #[test]
    fn spinning_and_waking_follow_the_rate_of_the_last_window() {
        let mut pacer = Pacer::new(2);
        assert!(pacer.may_spin(0, 4, at(100)));
        assert!(pacer.may_spin(0, 4, at(149)), "too soon to tell");
        assert_eq!([0, 3, 99].map(|busy| pacer.most_searching(busy)), [1, 3, 8]);
        assert!(!pacer.may_spin(0, 7, at(200)));
        assert_eq!(pacer.most_searching(0), 8);
    }

    #[test]
    fn a_spinner_that_lost_its_cpu_stops_spinning_for_four_times_as_long() {
        let mut pacer = Pacer::new(2);
        pacer.on_lost_cpu(Duration::from_millis(1), Moment(0));
        assert!(!pacer.may_spin(0, 1_000, at(3_999)));
        assert!(pacer.may_spin(0, 1_000, at(4_000)));
    }
}
