//! Learning from the OS which running tasks are blocked.
//!
//! **While the limit throttles a task, or could refuse one, a round of samples is due or in
//! progress.** A timer thread takes the samples, outside the lock.

use std::io;
use std::mem;
use std::time::Duration;

use super::history::RunState;
use super::rule::Rule;
use super::{CpuLimit, throttled_held};
use crate::TaskId;
use crate::engine::effects::{Effect, Effects};
use crate::engine::machine::{Core, Machine};
use crate::engine::queue::{Class, Waiters};
use crate::engine::timer::{Check, Timer};
use crate::engine::workers::Run;
use crate::sys::clock::Moment;
use crate::sys::thread_state::{Activity, OsThread, Reading, TICK};
use crate::task::WorkerId;

/// The time between rounds while they let throttled tasks start.
const SHORTEST_PERIOD: Duration = Duration::from_micros(500);
/// The time between rounds once they have long been of no use.
const LONGEST_PERIOD: Duration = Duration::from_millis(4);
/// In between, the period is the time for which rounds have been of no use, divided by this.
const SLOWING: u32 = 16;
/// The most threads of each state in one round, which bounds its cost on any machine. Runs take
/// turns, since a long run may go on to block, and a blocked run to compute.
const MOST_TARGETS: [(RunState, usize); 3] =
    [(RunState::Unsampled, 12), (RunState::Long(Duration::ZERO), 4), (RunState::Blocked, 4)];

/// How the limit counts one run.
#[derive(Clone, Copy)]
pub(crate) struct Counted {
    pub(super) state: RunState,
    /// The last sample found the thread in an uninterruptible wait.
    was_uninterruptible: bool,
    /// The thread's CPU time at the run's first sample.
    first_cpu_time: Option<Duration>,
}

impl Counted {
    pub(super) fn new(state: RunState) -> Counted {
        Counted { state, was_uninterruptible: false, first_cpu_time: None }
    }
}

/// A run whose thread is to be sampled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Target {
    pub(super) thread: OsThread,
    worker: WorkerId,
    pub(super) task: TaskId,
}

/// What the OS said of each thread in one round.
pub(crate) type Round = Vec<(Target, io::Result<Reading>)>;

#[derive(Default)]
pub(super) struct Sampler {
    /// The OS's thread for each worker that has identified itself.
    threads: Vec<Option<OsThread>>,
    /// The threads for the timer's next step to sample.
    targets: Option<Vec<Target>>,
    /// A round has begun, and its samples have not been recorded yet.
    is_in_progress: bool,
    /// For each row of `MOST_TARGETS`, the worker from which the next round continues.
    resume_from: [WorkerId; 3],
    last_round: Moment,
    /// The last round that let a task start.
    last_useful: Moment,
}

impl Sampler {
    /// A round is never due at once, so that the threads which it will sample have time to start.
    fn next_due(&self, now: Moment) -> Moment {
        let period = (self.last_round.since(self.last_useful) / SLOWING).min(LONGEST_PERIOD);
        (self.last_round + period).max(now + SHORTEST_PERIOD)
    }

    fn thread_of(&self, worker: WorkerId) -> Option<OsThread> {
        self.threads.get(worker).copied().flatten()
    }

    pub(super) fn forget(&mut self, worker: WorkerId) {
        if let Some(thread) = self.threads.get_mut(worker) {
            *thread = None;
        }
    }

    fn choose_targets(&mut self, core: &Core) -> Vec<Target> {
        let mut targets = Vec::new();
        for (row, (state, most)) in MOST_TARGETS.into_iter().enumerate() {
            let from = self.resume_from[row];
            let is_in_state = |run: &Run| {
                run.counted.is_some_and(|counted| {
                    mem::discriminant(&counted.state) == mem::discriminant(&state)
                })
            };
            let runs = || core.workers.worker_runs().filter(|(_, run)| is_in_state(run));
            let later = runs().skip_while(|(worker, _)| *worker < from);
            let earlier = runs().take_while(|(worker, _)| *worker < from);
            for (worker, run) in later.chain(earlier).take(most) {
                self.resume_from[row] = worker + 1;
                // A run that began before the pool had a limit may have no known thread.
                if let Some(thread) = self.thread_of(worker) {
                    targets.push(Target { thread, worker, task: run.task.header.id });
                }
            }
        }
        targets
    }
}

impl CpuLimit {
    /// Whether the worker must ask the OS who it is before it starts a task, which could otherwise
    /// not be sampled.
    pub(crate) fn must_identify(&self, worker: WorkerId, core: &Core) -> bool {
        core.config.cpu_limit.is_some() && self.sampler.thread_of(worker).is_none()
    }

    /// `thread` is `None` on a platform that cannot have a limit. That is logged here and not when
    /// the pool is built, since a subscriber may use the pool.
    pub(crate) fn on_identified(
        &mut self,
        worker: WorkerId,
        thread: Option<OsThread>,
        fx: &mut Effects,
    ) {
        if thread.is_none() {
            fx.push(Effect::LogLimitOff(io::ErrorKind::Unsupported.into()));
        }
        let threads = &mut self.sampler.threads;
        if threads.len() <= worker {
            threads.resize(worker + 1, None);
        }
        threads[worker] = Some(thread.unwrap_or(OsThread(0)));
    }

    /// Lifts the limit at once, because no timer thread could be started to take samples.
    pub(crate) fn on_sampling_failure(&mut self, error: io::Error, now: Moment, fx: &mut Effects) {
        if let Some(rule) = &mut self.rule {
            rule.outage.lift(now);
            fx.push(Effect::LogLimitOff(error));
        }
    }

    pub(super) fn is_round_due(&self, timer: &Timer) -> bool {
        self.sampler.is_in_progress || timer.has_check(Check::Cpus)
    }

    /// Sets the timer for the next round, if one is needed.
    pub(crate) fn plan_samples(
        &mut self,
        core: &Core,
        waiters: &Waiters,
        timer: &mut Timer,
        fx: &mut Effects,
    ) {
        if !self.is_on() {
            return;
        }
        let is_due = self.is_round_due(timer);
        let rule = self.rule_mut();
        // With no thread to spare, it is not the limit that keeps a task waiting.
        let has_thread = core.can_get_thread(1 + core.permits);
        // The first two tests nearly always save a walk through every kind that waits for weight.
        let throttles_held =
            has_thread && rule.is_reached() && throttled_held(rule, core).next().is_some();
        let is_throttling = core.backlog.ungranted() > 0 || throttles_held;
        if !has_thread || (!is_throttling && waiters.is_empty()) {
            rule.on_nothing_throttled();
        }
        if is_due || rule.is_lifted() {
            return;
        }
        let could_refuse = core.config.queue_capacity.is_some() && rule.is_reached();
        if (has_thread && (is_throttling || could_refuse)) || rule.needs_watching() {
            timer.check_by(Check::Cpus, core.now, self.sampler.next_due(core.now), fx);
        }
    }

    /// Chooses the threads to sample, when the timer says that a round is due.
    pub(crate) fn begin_round(&mut self, core: &Core) {
        if !self.is_on() {
            return;
        }
        self.sampler.targets = Some(self.sampler.choose_targets(core));
        self.sampler.is_in_progress = true;
        self.sampler.last_round = core.now;
    }

    pub(crate) fn has_targets(&self) -> bool {
        self.sampler.targets.is_some()
    }

    pub(crate) fn take_targets(&mut self) -> Option<Vec<Target>> {
        self.sampler.targets.take()
    }

    fn end_round(&mut self, round: Round, core: &mut Core, waiters: &Waiters, fx: &mut Effects) {
        self.sampler.is_in_progress = false;
        let Some(rule) = &mut self.rule else { return };
        let mut failure = None;
        let mut has_reading = false;
        for (target, answer) in round {
            let now = core.now;
            has_reading |= answer.is_ok();
            // A sample of a run that has ended since is ignored. The run's thread may only have
            // been waiting for the pool's lock, or may even have exited.
            let Some(run) = core.workers.run_on(target.worker) else { continue };
            if run.task.header.id != target.task || run.task.header.ending().is_some() {
                continue;
            }
            match answer {
                Ok(reading) => record(reading, run, rule, now),
                Err(error) => failure = Some(error),
            }
        }
        if let Some(error) = failure {
            rule.outage.on_failure(core.now);
            if rule.is_lifted() {
                fx.push(Effect::LogLimitOff(error));
            }
        } else if has_reading {
            rule.outage.on_success();
        }

        // Tasks that could get no thread are not throttled, so they claim no part of the limit.
        let has_thread = core.can_get_thread(1 + core.permits);
        let queued = core.backlog.classes().filter(|class| class.has_ungranted());
        let held: Vec<_> = throttled_held(rule, core).collect();
        let throttled =
            queued.chain(held).map(Class::kind).chain(waiters.kinds()).filter(|_| has_thread);
        if rule.on_round(throttled, core.now) {
            fx.push(Effect::AlertPeers);
        }
    }
}

fn record(reading: Reading, run: &mut Run, rule: &mut Rule, now: Moment) {
    let Some(counted) = &mut run.counted else { return };
    // A wait for a lock in the kernel looks like a wait for a disk, but is usually brief. So it
    // takes two such samples in a row for the run to count as blocked.
    let mut activity = reading.activity;
    let is_uninterruptible = activity == Activity::Uninterruptible;
    if is_uninterruptible && counted.was_uninterruptible {
        activity = Activity::Asleep;
    }
    counted.was_uninterruptible = is_uninterruptible;
    // The OS counts CPU time in ticks, and the first may have been nearly over at the first sample.
    // So leave one out.
    let first = *counted.first_cpu_time.get_or_insert(reading.cpu_time);
    let used = reading.cpu_time.saturating_sub(first + TICK);
    let kind = run.task.header.kind;
    counted.state = rule.on_sample(kind, counted.state, now.since(run.began), used, activity);
}

impl Machine {
    /// Records a round of samples, and starts what they allow.
    pub(crate) fn record_samples(&mut self, round: Round, fx: &mut Effects) {
        let waiting =
            |m: &Machine| m.core.backlog.len() - m.core.backlog.runnable() + m.waiters.len();
        let waiting_before = waiting(self);
        self.cpu_limit.end_round(round, &mut self.core, &self.waiters, fx);
        self.dispatch(fx);
        if waiting(self) < waiting_before {
            let sampler = &mut self.cpu_limit.sampler;
            sampler.last_useful = sampler.last_round;
        }
        // Plan the next round now, or the timer thread would find nothing due and exit.
        self.cpu_limit.plan_samples(&self.core, &self.waiters, &mut self.timer, fx);
        // A lifted limit comes back even if nothing else happens in the pool.
        if let Some(until) =
            self.cpu_limit.rule.as_ref().and_then(|rule| rule.outage.lifted_until())
        {
            self.timer.check_by(Check::Cpus, self.core.now, until, fx);
        }
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn rounds_slow_down_until_one_lets_a_task_start() {
        let mut sampler = Sampler::default();
        for _ in 0..99 {
            sampler.last_round = sampler.next_due(sampler.last_round);
        }
        let now = sampler.last_round;
        assert_eq!(sampler.next_due(now), now + LONGEST_PERIOD);
        sampler.last_useful = now;
        assert_eq!(sampler.next_due(now), now + SHORTEST_PERIOD);
    }
}
