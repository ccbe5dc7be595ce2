//! Every rule of the pool, as a state machine with no threads, clocks or user code in it.
//!
//! The engine locks the machine, calls one transition, unlocks, and only then carries out the
//! [`Effects`] that the transition asked for. Most submissions take a short cut (see `inbox`).
//!
//! Workers are *busy* (they have a task) or *free*. Every task for a free worker goes through
//! the queue, so its first `free` entries are *spoken for* and only the rest, the *backlog*,
//! count against its capacity. After every transition:
//!
//! 1. A task's `Place` says which one part of the machine holds it.
//! 2. A queue that is not empty has at least one thread.
//! 3. If a queued task may start and a worker is idle, a worker is on its way (see `wake`).
//! 4. If anyone is in line for room, there is no room (see `line`).
//! 5. No transition drops the last reference to a task, a waker or a hook.

mod admission;
mod cpu_limit;
mod deadlines;
mod effects;
mod inbox;
mod join;
mod lane;
mod lanes;
mod lifecycle;
mod line;
mod list;
mod pace;
mod queue;
mod report;
mod run;
mod schedule;
mod shed;
mod stuck;
#[cfg(all(test, not(surgepool_loom)))]
mod tests;
mod threads;
mod timer;
mod wake;
mod withdraw;
mod workers;

pub(crate) use admission::{Admission, WhenFull};
pub(super) use cpu_limit::{Probe, Reading};
pub(super) use effects::{Effect, Effects};
pub(super) use inbox::Inbox;
pub(super) use line::{Reservation, Ticket};
pub(super) use list::Entry;
pub(super) use run::{IdleReport, Step};
pub(super) use threads::{Launch, Launched};
pub(super) use timer::{AlarmKey, TimerStep};

use std::collections::VecDeque;
use std::time::Duration;

use crate::sys::clock::{Clock, Moment};
use crate::task::{Place, TaskRef};
use crate::{Config, RejectionPolicy, State, Stats};

/// The settings that are fixed when the pool is built.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FixedSettings {
    pub(crate) delayed_after_shutdown: bool,
    pub(crate) periodic_after_shutdown: bool,
    /// Starting a worker runs user code.
    pub(crate) custom_factory: bool,
    /// Accepted tasks hold tokio's paused clock.
    pub(crate) holds_clock: bool,
    /// Metrics report how long each task waited.
    pub(crate) reports_waits: bool,
    /// Workers may spin, and stand by.
    pub(crate) spins: bool,
    pub(crate) cpus: usize,
    /// How long a run may take before it is reported.
    pub(crate) stuck_after: Option<Duration>,
}

pub(super) struct Machine {
    config: Config,
    fixed: FixedSettings,
    policy: RejectionPolicy,
    clock: Clock,
    pace: pace::Pace,
    state: State,
    queue: queue::Queue,
    workers: workers::Workers,
    /// Tasks being run by the workers that are joining them.
    inline: Vec<workers::Run>,
    /// Queued tasks whose joiners, which are workers, sleep because another worker will take them.
    /// In the queue's order.
    joined: VecDeque<TaskRef>,
    line: line::Line,
    lanes: lanes::Lanes,
    timer: timer::Timer,
    cpu: cpu_limit::CpuLimit,
    shedder: shed::Shedder,
    /// The counters, `largest_threads`, `scheduled` and `stuck`. Other gauges are derived on demand.
    counters: Stats,
    termination: lifecycle::Termination,
    idle_watch: report::IdleWatch,
    published: Stats,
}

impl Machine {
    pub(super) fn new(
        config: Config,
        fixed: FixedSettings,
        policy: RejectionPolicy,
        clock: Clock,
    ) -> Machine {
        Machine {
            config,
            fixed,
            policy,
            clock,
            pace: pace::Pace::default(),
            state: State::Running,
            queue: queue::Queue::new(Place::Queued),
            workers: workers::Workers::default(),
            inline: Vec::new(),
            joined: VecDeque::new(),
            line: line::Line::new(),
            lanes: lanes::Lanes::default(),
            timer: timer::Timer::default(),
            cpu: cpu_limit::CpuLimit::new(),
            shedder: shed::Shedder::new(config.target_delay),
            counters: Stats::default(),
            termination: lifecycle::Termination::default(),
            idle_watch: report::IdleWatch::default(),
            published: Stats::default(),
        }
    }

    pub(super) fn config(&self) -> Config {
        self.config
    }

    pub(super) fn state(&self) -> State {
        self.state
    }

    /// Returns the old policy, to be dropped outside the lock (5).
    pub(super) fn set_policy(&mut self, policy: RejectionPolicy) -> RejectionPolicy {
        std::mem::replace(&mut self.policy, policy)
    }

    /// `cpu_limit` is the config's, or `None` where that cannot work.
    pub(super) fn set_config(
        &mut self,
        config: Config,
        cpu_limit: Option<usize>,
        fx: &mut Effects,
    ) {
        self.config = config;
        self.cpu.configure(cpu_limit);
        self.configure_shedding();
        self.dismiss_idle(self.workers.threads().saturating_sub(config.max_threads), fx);
        // The others work out their keep-alive again.
        self.workers.idle_signals().for_each(|signal| fx.raise(signal));
        self.spawn_for_queue(fx);
        self.rebalance(fx);
    }

    /// The most tasks that may run now.
    #[inline]
    fn max(&self) -> usize {
        self.config.max_threads.min(self.cpu.max())
    }

    /// Free workers that may take a task. Those above the max leave or go idle instead.
    #[inline]
    fn free(&self) -> usize {
        self.workers.threads().min(self.max()).saturating_sub(self.workers.busy())
    }

    /// The free workers that no user code can hold up.
    #[inline]
    fn available(&self) -> usize {
        self.free().saturating_sub(self.workers.unavailable())
    }

    #[inline]
    fn backlog(&self) -> usize {
        self.queue.len().saturating_sub(self.free())
    }

    #[inline]
    fn capacity(&self) -> usize {
        self.config.queue_capacity.unwrap_or(usize::MAX)
    }

    /// Whether anything needs to know how long tasks wait.
    #[inline]
    fn stamps(&self) -> bool {
        self.fixed.reports_waits || self.shedder.is_on()
    }

    /// For a task that begins to wait now.
    #[inline]
    fn entry(&self, task: TaskRef) -> Entry {
        Entry { task, since: if self.stamps() { (self.clock)() } else { Moment(0) } }
    }

    /// The last step of every transition, for the rules that any change can concern.
    #[inline]
    pub(super) fn conclude(&mut self, fx: &mut Effects) {
        self.hold_deferred(fx);
        if !std::mem::take(&mut self.timer.has_failed) {
            self.watch_cpus(fx);
            self.watch_delay(fx);
        }
        self.timer.cut_long_sleep(fx);
        if !self.joined.is_empty() {
            self.review_joins(fx);
        }
    }

    /// Restores the invariants and tells the waiters, after any change that took work away or
    /// made room.
    #[inline]
    fn rebalance(&mut self, fx: &mut Effects) {
        self.admit_from_line(fx);
        self.wake_for_queue(fx);
        self.announce_idle(fx);
        if self.state != State::Running {
            self.wind_down(fx);
        }
    }
}
