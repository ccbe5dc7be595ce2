//! Reading the workers, for the CPU limit.
//!
//! **While the limit holds a task back, or could refuse one, a reading is due or in progress.**

use super::{Effects, Machine};
use crate::engine::machine::rules::cpu_limit::Mark;
use crate::engine::machine::rules::readings::{Probe, Reading};
use crate::engine::machine::stores::{Check, WorkerState};
use crate::sys::clock::Moment;

/// The most threads in one reading that are not marked blocked, beyond the user's limit.
const NEW_PROBES: usize = 64;
/// Blocked tasks may have gone on to compute, so each reading takes this many of them in turn.
const OLD_PROBES: usize = 8;

impl Machine {
    #[inline]
    pub(super) fn is_reading_due(&self) -> bool {
        self.readings.is_in_progress() || self.timer.has_check(Check::Cpus)
    }

    #[inline]
    fn wants_reading(&self) -> bool {
        self.cpu.as_ref().is_some_and(|cpu| cpu.is_reached())
            && (!self.parked.is_empty() || self.config.queue_capacity.is_some())
            && self.spare_threads(1) > 0
            && !self.readings.is_limit_lifted()
    }

    /// Restores the invariant.
    #[inline]
    pub(super) fn watch_cpus(&mut self, fx: &mut Effects) {
        if self.wants_reading() && !self.is_reading_due() {
            let now = (self.clock)();
            self.timer.check_by(Check::Cpus, now, self.readings.next_due(now), fx);
        }
    }

    /// Chooses the threads to read.
    pub(super) fn check_cpus(&mut self, now: Moment) {
        let Some(cpu) = &self.cpu else { return };
        let (mut probes, slots, from) = (Vec::new(), self.workers.slots(), self.next_to_read);
        let mut left = [cpu.n() + NEW_PROBES, OLD_PROBES];
        for slot in (from..slots).chain(0..from.min(slots)) {
            let WorkerState::Running(run) = self.workers.state(slot) else { continue };
            let is_blocked = run.mark == Some(Mark::Blocked);
            let left = &mut left[usize::from(is_blocked)];
            match self.workers.os_thread(slot) {
                Some(_) if *left == 0 => {}
                Some(thread) => {
                    *left -= 1;
                    probes.push(Probe { thread, slot, task: run.task.header.id });
                    if is_blocked {
                        self.next_to_read = slot + 1;
                    }
                }
                None if is_blocked => {}
                None => return self.readings.on_failure(now),
            }
        }
        self.readings.begin(probes, now);
    }

    /// Marks the runs by what the OS said. False if it could not say.
    pub(crate) fn take_readings(&mut self, readings: &[Reading], fx: &mut Effects) -> bool {
        let now = (self.clock)();
        self.readings.on_end();
        let is_readable = readings.iter().all(|reading| self.mark(*reading, now));
        if !is_readable {
            self.readings.on_failure(now);
        }
        if let Some(cpu) = &mut self.cpu {
            cpu.forget_old_promises(now);
            let waiting = self.parked.kinds().map(|(kind, _)| kind).chain(self.line.kinds());
            waiting.for_each(|kind| cpu.look_for_stall(kind, now));
        }
        self.rebalance(fx);
        // Before the timer's step, which would otherwise find nothing to stay for.
        self.watch_cpus(fx);
        is_readable
    }

    /// A reading of a run that has ended since is ignored. Its thread may only have been waiting for
    /// the pool's lock, or may even have gone.
    fn mark(&mut self, (probe, answer): Reading, now: Moment) -> bool {
        let run = self.workers.run_mut(probe.slot);
        let run =
            run.filter(|run| run.task.header.id == probe.task && run.task.header.is_pending());
        let (Some(run), Some(cpu)) = (run, &mut self.cpu) else { return true };
        let (Some(activity), Some(old)) = (answer, run.mark) else { return false };
        let is_blocked = self.readings.is_blocked(probe.thread, activity);
        if is_blocked && old != Mark::Blocked {
            self.readings.on_newly_blocked();
        }
        run.mark = Some(cpu.on_reading(run.task.header.kind, old, run.began, now, is_blocked));
        true
    }

    /// A worker could not find out which thread it is.
    pub(crate) fn lift_cpu_limit(&mut self, fx: &mut Effects) {
        self.readings.on_failure((self.clock)());
        self.catch_up(fx);
    }
}
