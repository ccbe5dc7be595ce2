//! The CPU limit: a lower max that moves.
//!
//! At most `blocked + allowance` tasks run: those that the OS last showed as blocked, and an
//! allowance for the rest, which is never below the limit that the user set.
//!
//! **While the limit holds work back, a reading of the workers is due or in progress.** If it finds
//! too few tasks computing, the allowance rises. The tasks that then start may block as well, so
//! each missing one is made up for by *gain* of them, which grows with how many tasks recent
//! readings found newly blocked. One that stays blocked says nothing about those to come. When
//! enough are computing the allowance falls back, and workers go idle as they finish.

use std::time::Duration;

use crate::TaskId;
use crate::sys::clock::Moment;
use crate::sys::thread_state::OsThread;

/// The time between readings while tasks are blocking, and what it grows to while none does.
pub(crate) const PERIOD: (Duration, Duration) =
    (Duration::from_micros(500), Duration::from_millis(4));
/// The allowance and the gain are forgotten once no work has been held back for this long.
pub(crate) const MEMORY: Duration = Duration::from_millis(20);
/// Tasks may wait for each other without blocking. After this long with no start, one more does.
pub(crate) const STALL: Duration = Duration::from_millis(500);
/// After this long with no start, a permit no longer stands for a task that is about to compute.
pub(crate) const UNSPENT: Duration = Duration::from_millis(10);
/// Bounds the tasks that compute at once when blocking work suddenly gives way to computing.
pub(crate) const MAX_GAIN: f32 = 12.0;
/// The gain rises by one if readings find a task newly blocked for this many that are computing.
pub(crate) const SENSITIVITY: f32 = 8.0;
/// How much of its weight in the gain a reading keeps at each later one.
pub(crate) const DECAY: f32 = 0.9;
/// Until readings show otherwise, tasks are taken to compute, with the weight of this many.
pub(crate) const PRIOR: f32 = 4.0;
/// The most threads in one reading that are not known to be blocked, beyond the user's limit.
pub(crate) const NEW_PROBES: usize = 64;
/// Blocked tasks may have gone on to compute, so each reading takes this many of them in turn.
pub(crate) const OLD_PROBES: usize = 4;

/// A question for the OS: is this run's thread blocked?
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Probe {
    pub(crate) thread: OsThread,
    pub(crate) slot: usize,
    pub(crate) task: TaskId,
}

/// The answer, if the OS gave one.
pub(crate) type Reading = (Probe, Option<bool>);

#[derive(Default)]
pub(crate) struct CpuLimit {
    /// The user's limit, if it is in force.
    pub(crate) cpus: Option<usize>,
    /// The runs that are marked `is_blocked`.
    pub(crate) blocked: usize,
    /// `usize::MAX` while there is no limit.
    pub(crate) allowance: usize,
    /// Sums of the newly blocked and the computing tasks in recent readings.
    pub(crate) wait: f32,
    pub(crate) compute: f32,
    /// The limit could not be watched, and is off until the pool is next idle.
    pub(crate) is_lifted: bool,
    pub(crate) has_refused: bool,
    /// The questions for the next timer step, and whether a timer thread is away asking them.
    pub(crate) probes: Option<Vec<Probe>>,
    pub(crate) is_reading: bool,
    /// The slot after the last blocked run that was read.
    pub(crate) turn: usize,
    pub(crate) next_reading: Moment,
    pub(crate) last_held: Moment,
    pub(crate) last_blocking: Moment,
    /// A count that changes whenever a task starts, and when it was last seen to.
    pub(crate) progress: (u64, Moment),
}

impl CpuLimit {
    pub(crate) fn new() -> CpuLimit {
        CpuLimit { allowance: usize::MAX, ..CpuLimit::default() }
    }

    pub(crate) fn configure(&mut self, cpus: Option<usize>) {
        if cpus != self.cpus {
            self.cpus = cpus;
            self.reset();
        }
    }

    pub(crate) fn reset(&mut self) {
        (self.allowance, self.is_lifted) = (self.cpus.unwrap_or(usize::MAX), false);
        (self.wait, self.compute) = (0.0, PRIOR * self.allowance as f32);
    }

    /// How many tasks should compute. Where they block often, as many again must be ready to take
    /// over, or CPUs idle between readings.
    pub(crate) fn aim(&self, cpus: usize) -> usize {
        if self.gain() > 1 { cpus.saturating_mul(2) } else { cpus }
    }

    pub(crate) fn gain(&self) -> usize {
        (1.0 + SENSITIVITY * self.wait / self.compute.max(1.0)).min(MAX_GAIN) as usize
    }

    #[inline]
    pub(crate) fn max(&self) -> usize {
        self.allowance.saturating_add(self.blocked)
    }

    pub(crate) fn blocked(&self) -> usize {
        self.blocked
    }

    /// A limit that nobody watches could deadlock the pool.
    pub(crate) fn lift(&mut self) {
        (self.allowance, self.is_lifted) = (usize::MAX, self.cpus.is_some());
    }

    pub(crate) fn note_refusal(&mut self) {
        self.has_refused = true;
    }

    /// A blocked run has ended. The next task will probably block too, so it may have the thread.
    pub(crate) fn end_blocked_run(&mut self) {
        self.blocked -= 1;
        if self.cpus.is_some_and(|cpus| self.allowance < self.aim(cpus).saturating_mul(self.gain()))
        {
            self.allowance += 1;
        }
    }

    pub(crate) fn has_probes(&self) -> bool {
        self.probes.is_some()
    }

    pub(crate) fn take_probes(&mut self) -> Option<Vec<Probe>> {
        self.probes.take()
    }
}
