//! Asking the OS which running tasks are blocked, for the CPU limit.
//!
//! **While the limit holds a task back, or could refuse one, a round of samples is due or in
//! progress.** A timer thread takes the samples, outside the lock.

use std::io;

use super::{Effect, Effects, Machine};
use crate::engine::machine::rules::history::RunState;
use crate::engine::machine::rules::sampler::{Sample, Target};
use crate::engine::machine::stores::{Check, Class, WorkerState};
use crate::sys::clock::Moment;
use crate::sys::thread_state::Activity;
use crate::{State, Stats};

/// The most threads of each state in one round, which bounds its cost on any machine. Runs take
/// turns, since a long run may go on to block, and a blocked run to compute.
const MOST_TARGETS: [(RunState, usize); 3] =
    [(RunState::Unsampled, 12), (RunState::Long, 4), (RunState::Blocked, 4)];

impl Machine {
    #[inline]
    pub(super) fn is_sample_due(&self) -> bool {
        self.sampler.is_in_progress || self.timer.has_check(Check::Cpus)
    }

    /// Sets the next round of samples, if one is needed.
    #[inline]
    pub(super) fn watch_cpus(&mut self, fx: &mut Effects) {
        let (is_due, is_throttling) = (self.is_sample_due(), self.backlog.unreserved() > 0);
        if !self.has_limit() {
            return;
        }
        let has_thread = self.spare_threads(1 + self.waiters.permits) > 0;
        let Some(cpu) = &mut self.cpu else { return };
        if !has_thread || !is_throttling && self.waiters.is_empty() {
            cpu.on_nothing_waiting();
        }
        if is_due || cpu.is_lifted() {
            return;
        }
        let could_refuse = self.config.queue_capacity.is_some() && cpu.is_reached();
        let (is_holding, needs_watching) = (is_throttling || could_refuse, cpu.needs_watching());
        // With no thread to spare, no sample could let a task start.
        if needs_watching || is_holding && has_thread {
            let now = (self.clock)();
            self.timer.check_by(Check::Cpus, now, self.sampler.next_due(now), fx);
        }
    }

    /// Chooses the threads to sample.
    pub(super) fn check_cpus(&mut self, now: Moment) {
        let Some(cpu) = &mut self.cpu else { return };
        let (mut targets, slots) = (Vec::new(), self.workers.slots());
        for ((state, most), from) in MOST_TARGETS.into_iter().zip(&mut self.sampler.next_slots) {
            let runs = (*from..slots).chain(0..slots.min(*from)).filter_map(|slot| {
                let WorkerState::Running(run) = self.workers.state(slot) else { return None };
                (run.run_state == Some(state)).then_some((slot, run.task.header.id))
            });
            for (slot, task) in runs.take(most) {
                *from = slot + 1;
                match self.workers.os_thread(slot) {
                    Some(thread) => targets.push(Target { thread, slot, task }),
                    // The run began before the pool had a limit.
                    None if state == RunState::Blocked => {}
                    None => return cpu.lift(now),
                }
            }
        }
        self.sampler.begin(targets, now);
    }

    /// Returns false if the OS could not say what a thread was doing.
    pub(crate) fn record_samples(&mut self, samples: &[Sample], fx: &mut Effects) -> bool {
        let (now, waiting) = ((self.clock)(), self.backlog.unreserved() + self.waiters.len());
        self.sampler.is_in_progress = false;
        let is_readable = samples.iter().all(|sample| self.record(*sample, now));
        let has_thread = self.spare_threads(1 + self.waiters.permits) > 0;
        if let Some(cpu) = &mut self.cpu {
            if !is_readable {
                cpu.lift(now);
            }
            let throttled = self.backlog.classes().filter(|class| class.has_unreserved());
            // Tasks that could get no thread are not held back by the limit, so they claim none of it.
            let waiting = throttled.map(Class::kind).chain(self.waiters.kinds());
            if cpu.on_round(waiting.filter(|_| has_thread), now) {
                fx.push(Effect::AlertPeers);
            }
        }
        self.rebalance(fx);
        if self.backlog.unreserved() + self.waiters.len() < waiting {
            self.sampler.on_useful_round();
        }
        // Now, or the timer thread would find nothing due and exit.
        self.watch_cpus(fx);
        is_readable
    }

    /// A sample of a run that has ended since is ignored. The run's thread may only have been
    /// waiting for the pool's lock, or may even have exited.
    fn record(&mut self, (target, answer): Sample, now: Moment) -> bool {
        let run = self.workers.run_mut(target.slot);
        let run =
            run.filter(|run| run.task.header.id == target.task && run.task.header.is_pending());
        let (Some(run), Some(cpu)) = (run, &mut self.cpu) else { return true };
        let (Some(mut activity), Some(old)) = (answer, run.run_state) else { return false };
        // A wait for a lock in the kernel looks like a wait for a disk, but is usually brief. So it
        // takes two such samples in a row for the run to count as blocked.
        let is_uninterruptible = activity == Activity::Uninterruptible;
        if std::mem::replace(&mut run.was_uninterruptible, is_uninterruptible) && is_uninterruptible
        {
            activity = Activity::Asleep;
        }
        run.run_state = Some(cpu.on_sample(run.task.header.kind, old, run.began, now, activity));
        true
    }

    pub(super) fn with_limit_gauges(&self, stats: Stats) -> Stats {
        let Some(cpu) = &self.cpu else { return stats };
        // If a thread could be had, only the limit holds a task without a reservation (invariant 6).
        let throttled = if self.spare_threads(0) > 0 { self.backlog.unreserved() } else { 0 };
        Stats {
            blocked: cpu.blocked().min(self.workers.running()),
            throttled: throttled.min(self.queued()),
            // Pools with one name share each gauge, so a pool that has finished must leave it at 0.
            cpu_limit_active: !cpu.is_lifted() && (self.state == State::Running || !self.is_idle()),
            ..stats
        }
    }

    /// Lifts the limit for a while, because threads cannot be sampled.
    pub(crate) fn on_sampling_failure(&mut self, error: io::Error, fx: &mut Effects) {
        if let Some(cpu) = &mut self.cpu {
            cpu.lift((self.clock)());
            fx.push(Effect::LogLimitOff(error));
        }
        self.rebalance(fx);
    }
}
