//! Every rule of the pool, as a state machine with no threads, clocks or user code in it.
//!
//! The engine locks the machine, calls one *transition*, unlocks, and only then carries out the
//! [`Effects`] that the transition asked for. Most submissions skip the lock (see `stores::inbox`).
//!
//! Only the `steps` see the whole machine. The `stores` keep tasks and workers, and each of the
//! `rules` keeps the state of one policy. Stores and rules know nothing of the rest of the machine.
//!
//! Accepted tasks wait in the *backlog* until they start. A task there is *runnable* if it needs
//! only a thread. Every task there is runnable unless the pool has a CPU limit, which may
//! *throttle* a task (see `steps::limit`). A worker is *busy* if it has a task, and *free* if not.
//! The runnable tasks that free workers are about to take do not count against the queue's
//! capacity.
//!
//! These invariants hold after every transition, and the tests check them (see
//! `steps::invariants`):
//!
//! 1. A task's `Place` names the one part of the machine that holds it.
//! 2. If a task is runnable, the pool has at least one thread.
//! 3. If a task is runnable and a worker is idle, a worker has been woken (see `steps::wake`).
//! 4. If any caller is waiting for capacity, the pool is full (see `steps::waiters`).
//! 5. No transition drops the last reference to a task, a waker or a hook, whose destructors are
//!    user code.
//! 6. If a thread could be had, every task that the CPU limit would let start is runnable.
//! 7. The CPU limit counts exactly the runnable tasks, the busy workers' tasks, and the permits
//!    that have just passed a full queue.

mod effects;
mod rules;
mod steps;
mod stores;

pub(super) use effects::{Effect, Effects};
pub(super) use rules::sampler::{Sample, Target};
pub(super) use rules::shared_limit::SharedLimit;
pub(super) use steps::{Admission, IdleReport, Joiner, Launched, Step, TimerStep};
pub(super) use stores::{AlarmKey, Entry, Inbox, Launch, PermitStatus, Ticket};

use std::collections::{BTreeMap, VecDeque};
use std::thread::Thread;
use std::time::Duration;

use crate::sys::clock::{Clock, Moment};
use crate::task::exit::Holds;
use crate::task::{Place, TaskRef};
use crate::{Config, RejectionPolicy, State, Stats, TaskId};
use rules::cpu_limit::CpuLimit;
use rules::pacing::Pacer;
use rules::profile::Profile;
use rules::sampler::Sampler;
use rules::shedding::Shedder;
use rules::stuck::StuckWatch;
use steps::{Exit, IdleWatch, ListId};
use stores::{Backlog, Credits, Lanes, Run, Termination, Timer, Waiters, Workers};

/// The settings that are fixed when the pool is built.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FixedSettings {
    pub(crate) delayed_after_shutdown: bool,
    pub(crate) periodic_after_shutdown: bool,
    /// Starting a worker runs user code.
    pub(crate) custom_factory: bool,
    /// The holds that an unfinished task has on its origin.
    pub(crate) holds: Holds,
    /// Metrics report how long each task waited.
    pub(crate) reports_waits: bool,
    /// A hook is given `TaskInfo`s, which must say how long each task waited.
    pub(crate) has_task_hooks: bool,
    /// How many CPUs there are to spin on, or 0 if the pool may not spin.
    pub(crate) spin_cpus: usize,
    /// How long a run may take before it is reported.
    pub(crate) stuck_after: Option<Duration>,
    /// This is a runtime's own pool.
    pub(crate) belongs_to_runtime: bool,
    /// Whether to keep a profile. If the user did not choose, a pool with a CPU limit keeps one.
    pub(crate) profile: Option<bool>,
}

pub(super) struct Machine {
    config: Config,
    fixed: FixedSettings,
    policy: RejectionPolicy,
    clock: Clock,
    pacer: Pacer,
    /// The slots of the warm workers, warmest first (see `steps::warm`).
    warm: VecDeque<usize>,
    state: State,
    /// The pool has shut down with its runtime, but still accepts the tasks that the runtime's drop
    /// waits for.
    accepts_follow_ups: bool,
    exit: Exit,
    backlog: Backlog,
    /// Since a worker last chose a task, a task that may run has had to wait because no more
    /// threads could be had (see `reserve_for_worker`).
    ran_out_of_threads: bool,
    workers: Workers,
    /// Tasks being run by the workers that are joining them, with their threads.
    inline: Vec<(Run, Thread)>,
    /// The tasks in the backlog that workers are joining. Those workers sleep for as long as
    /// another worker is sure to take the task.
    joined: BTreeMap<TaskId, TaskRef>,
    waiters: Waiters,
    lanes: Lanes,
    timer: Timer,
    /// `None` where there is no limit, or the platform cannot have one.
    cpu: Option<CpuLimit>,
    sampler: Sampler,
    profile: Option<Profile>,
    /// A setting needs each task's time of arrival. `stamps` also allows for `DEBUG` logging.
    always_stamps: bool,
    /// Tasks that arrived before this time may have no recorded time of arrival.
    stamped_from: Moment,
    shedder: Shedder,
    /// The lists that had tasks to shed when the timer last looked. The oldest task's list is last.
    to_shed: Vec<ListId>,
    /// The timer does not look through the lists again before this.
    next_shed_scan: Moment,
    stuck: StuckWatch,
    /// The admission credits that the inbox was last given.
    published_credits: Credits,
    /// The counters, `largest_threads` and `scheduled`. Other gauges are derived on demand.
    counters: Stats,
    termination: Termination,
    idle_watch: IdleWatch,
    /// The stats as last reported to the metrics.
    reported: Stats,
    /// When a timer thread first made a change that has not been reported to the metrics yet.
    unreported_since: Option<Moment>,
}

impl Machine {
    pub(super) fn new(
        config: Config,
        fixed: FixedSettings,
        policy: RejectionPolicy,
        clock: Clock,
    ) -> Machine {
        let mut machine = Machine {
            config,
            fixed,
            policy,
            clock,
            pacer: Pacer::new(fixed.spin_cpus),
            warm: VecDeque::new(),
            accepts_follow_ups: false,
            exit: Exit::default(),
            state: State::Running,
            backlog: Backlog::new(Place::Queued),
            ran_out_of_threads: false,
            workers: Workers::default(),
            inline: Vec::new(),
            joined: BTreeMap::new(),
            waiters: Waiters::new(),
            lanes: Lanes::default(),
            timer: Timer::default(),
            cpu: None,
            sampler: Sampler::default(),
            profile: None,
            always_stamps: false,
            stamped_from: Moment(0),
            shedder: Shedder::new(config.target_delay),
            to_shed: Vec::new(),
            next_shed_scan: Moment(0),
            stuck: StuckWatch::new(fixed.stuck_after),
            published_credits: Credits::default(),
            counters: Stats::default(),
            termination: Termination::default(),
            idle_watch: IdleWatch::default(),
            reported: Stats::default(),
            unreported_since: None,
        };
        // With no tasks and no workers, this has no effects.
        machine.set_config(config, &mut Effects::default());
        machine
    }

    pub(super) fn state(&self) -> State {
        self.state
    }
}
