//! Applying the CPU limit.

use super::{Effects, Machine};
use crate::Growth;
use crate::engine::machine::rules::cpu_limit::{
    DECAY, MEMORY, NEW_PROBES, OLD_PROBES, PERIOD, Probe, Reading, STALL, UNSPENT,
};
use crate::engine::machine::stores::{Check, WorkerState};
use crate::sys::clock::Moment;

impl Machine {
    /// Whether the CPU limit, rather than `max_threads`, is the max.
    #[inline]
    fn is_cpu_limited(&self) -> bool {
        self.cpu.max() < self.config.max_threads
    }

    /// Whether it keeps a task that is queued now from a thread.
    #[inline]
    fn is_at_cpu_limit(&self) -> bool {
        self.is_cpu_limited() && self.workers.threads() >= self.cpu.max()
    }

    /// How many queued tasks will get workers if the running ones all block.
    pub(super) fn available_beyond_cpu_limit(&self) -> usize {
        let threads = match self.config.growth {
            _ if !self.is_at_cpu_limit() => return self.available(),
            Growth::Eager => self.config.max_threads,
            Growth::QueueFirst => self.workers.threads().min(self.config.max_threads),
        };
        threads.saturating_sub(self.workers.busy() + self.workers.unavailable())
    }

    fn holds_work_back(&self) -> bool {
        (self.is_at_cpu_limit() && self.queue.len() > self.available())
            || (self.is_cpu_limited() && (self.cpu.has_refused || !self.line.is_empty()))
    }

    #[inline]
    fn is_reading_due(&self) -> bool {
        self.cpu.is_reading || self.timer.has_check(Check::Cpus)
    }

    /// Whether a task that found no free worker now would break the invariant.
    #[inline]
    pub(super) fn is_cpu_limit_unwatched(&self) -> bool {
        self.is_at_cpu_limit() && !self.is_reading_due()
    }

    /// Restores the invariant.
    #[inline]
    pub(super) fn watch_cpus(&mut self, fx: &mut Effects) {
        if self.cpu.cpus.is_none() || self.is_reading_due() {
            return;
        }
        if self.holds_work_back() {
            let now = (self.clock)();
            if !self.timer.has_check(Check::CpusAtRest) {
                (self.cpu.last_blocking, self.cpu.progress) = (now, (self.starts(), now));
            }
            self.timer.check_by(Check::Cpus, now, self.cpu.next_reading.max(now), fx);
            return;
        }
        self.cpu.has_refused = false;
        if self.cpu.is_lifted && self.is_idle() {
            self.cpu.reset();
        }
    }

    /// The limit has held no work back lately, unless `last_held` says otherwise.
    pub(super) fn check_cpus_at_rest(&mut self, now: Moment, fx: &mut Effects) {
        if now < self.cpu.last_held + MEMORY {
            self.timer.check_by(Check::CpusAtRest, now, self.cpu.last_held + MEMORY, fx);
        } else if !self.cpu.is_lifted {
            self.cpu.reset();
        }
    }

    /// Chooses the threads to read.
    pub(super) fn check_cpus(&mut self, now: Moment, fx: &mut Effects) {
        let Some(cpus) = self.cpu.cpus else { return };
        let period = (now.since(self.cpu.last_blocking) / 16).clamp(PERIOD.0, PERIOD.1);
        (self.cpu.next_reading, self.cpu.last_held) = (now + period, now);
        self.timer.check_by(Check::CpusAtRest, now, now + MEMORY, fx);
        if !self.holds_work_back() {
            return;
        }
        let (mut probes, slots) = (Vec::new(), self.workers.slots());
        let mut left = [cpus.saturating_add(NEW_PROBES), OLD_PROBES];
        for slot in (self.cpu.turn..slots).chain(0..self.cpu.turn.min(slots)) {
            let WorkerState::Running(run) = self.workers.state(slot) else { continue };
            let left = &mut left[usize::from(run.is_blocked)];
            if *left == 0 {
                continue;
            }
            *left -= 1;
            if run.is_blocked {
                self.cpu.turn = slot + 1;
            }
            let Some(thread) = self.workers.os_thread(slot) else { return self.cpu.lift() };
            probes.push(Probe { thread, slot, task: run.task.header.id });
        }
        (self.cpu.probes, self.cpu.is_reading) = (Some(probes), true);
    }

    /// Moves the limit by what the OS said. False if it could not say.
    pub(crate) fn take_readings(&mut self, readings: &[Reading], fx: &mut Effects) -> bool {
        let now = (self.clock)();
        (self.cpu.is_reading, self.cpu.has_refused) = (false, false);
        let is_readable = readings.iter().all(|reading| self.mark(*reading, now));
        match self.cpu.cpus {
            Some(cpus) if is_readable && !self.cpu.is_lifted => self.set_allowance(cpus, now),
            _ => self.cpu.lift(),
        }
        self.catch_up(fx);
        is_readable
    }

    /// A reading of a run that has ended since is ignored. Its thread may only have been waiting for
    /// the pool's lock, or may even have gone.
    fn mark(&mut self, (probe, answer): Reading, now: Moment) -> bool {
        let run = self.workers.run_mut(probe.slot);
        let run =
            run.filter(|run| run.task.header.id == probe.task && run.task.header.is_pending());
        let Some(run) = run else { return true };
        let Some(is_blocked) = answer else { return false };
        if is_blocked && !run.is_blocked {
            (self.cpu.last_blocking, self.cpu.wait) = (now, self.cpu.wait + 1.0);
        }
        self.cpu.blocked = self.cpu.blocked + usize::from(is_blocked) - usize::from(run.is_blocked);
        run.is_blocked = is_blocked;
        true
    }

    fn set_allowance(&mut self, cpus: usize, now: Moment) {
        if self.cpu.progress.0 != self.starts() {
            self.cpu.progress = (self.starts(), now);
        }
        let (stalled_for, promised) = (now.since(self.cpu.progress.1), self.promised());
        let running = self.workers.busy() - self.cpu.blocked;
        let computing = running + if stalled_for < UNSPENT { promised } else { 0 };
        self.cpu.wait *= DECAY;
        self.cpu.compute = DECAY * self.cpu.compute + computing as f32;
        let aim = self.cpu.aim(cpus);
        let wanted = aim.saturating_sub(computing).saturating_mul(self.cpu.gain());
        // A worker that user code is holding up takes a place without computing. After a stall, that
        // may be so of any that is awake, as in `on_thread_start`.
        let (taken, more) = match stalled_for < STALL {
            true => (running + self.workers.unavailable(), wanted),
            false => (self.workers.awake().saturating_sub(self.cpu.blocked), wanted.max(1)),
        };
        self.cpu.allowance = if more > 0 { (taken + promised).saturating_add(more) } else { aim };
    }

    /// The permits for which the queue has no room, which stand for tasks that are about to run.
    fn promised(&self) -> usize {
        self.line.permits().saturating_sub(self.capacity())
    }

    fn starts(&self) -> u64 {
        self.counters.completed + (self.workers.busy() + self.promised()) as u64
    }
}
