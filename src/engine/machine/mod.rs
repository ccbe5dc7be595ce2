//! Every rule of the pool, as a state machine with no threads, clocks or user code in it.
//!
//! The engine locks the machine, calls one transition, unlocks, and only then carries out the
//! [`Effects`] that the transition asked for. Most submissions take a short cut (see `stores::inbox`).
//!
//! Only `steps` see the whole machine. `stores` keep tasks and workers, and `rules` keep the state
//! of one policy each; neither knows of the rest.
//!
//! Workers are *busy* (they have a task) or *free*. Every task for a free worker goes through
//! the queue, so its first `free` entries are *spoken for* and only the rest, the *backlog*,
//! count against its capacity. A CPU limit keeps the backlog *parked* instead (see `steps::limit`).
//! After every transition:
//!
//! 1. A task's `Place` says which one part of the machine holds it.
//! 2. A queue that is not empty has at least one thread.
//! 3. If a queued task may start and a worker is idle, a worker is on its way (see `steps::wake`).
//! 4. If anyone is in line for room, there is no room (see `steps::line`).
//! 5. No transition drops the last reference to a task, a waker or a hook.

mod effects;
mod rules;
mod steps;
mod stores;

pub(super) use effects::{Effect, Effects};
pub(super) use rules::borrowing::LINGER;
pub(super) use rules::readings::{Probe, Reading};
pub(super) use steps::{Admission, IdleReport, Joiner, Launched, Step, TimerStep};
pub(super) use stores::{AlarmKey, Entry, Inbox, Launch, Reservation, Ticket};

use std::collections::{BTreeMap, VecDeque};
use std::thread::Thread;
use std::time::Duration;

use crate::sys::clock::{Clock, Moment};
use crate::task::{Place, TaskRef};
use crate::{Config, RejectionPolicy, State, Stats, TaskId};
use rules::borrowing::Borrowing;
use rules::cpu_limit::CpuLimit;
use rules::pacing::Pacer;
use rules::profile::Profile;
use rules::readings::Readings;
use rules::shedding::Shedder;
use rules::stuck::StuckWatch;
use steps::{IdleWatch, Store};
use stores::{Lanes, Line, Parked, Queue, Rank, Run, Termination, Terms, Timer, Workers};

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
    /// The CPUs that there are to spin on: none if the pool may not spin.
    pub(crate) spin_cpus: usize,
    /// How long a run may take before it is reported.
    pub(crate) stuck_after: Option<Duration>,
    /// Workers' threads are borrowed from a pool that has other users.
    pub(crate) borrows: bool,
    /// Whether to keep a profile, if the user said.
    pub(crate) profile: Option<bool>,
}

pub(super) struct Machine {
    config: Config,
    fixed: FixedSettings,
    policy: RejectionPolicy,
    clock: Clock,
    pacer: Pacer,
    borrowing: Option<Borrowing>,
    state: State,
    queue: Queue,
    workers: Workers,
    /// Launches whose starters have yet to report.
    undecided: usize,
    /// Tasks being run by the workers that are joining them, with their threads.
    inline: Vec<(Run, Thread)>,
    /// Queued tasks whose joiners, which are workers, sleep because another worker will take them.
    /// In the queue's order.
    joined: VecDeque<TaskRef>,
    parked: Parked,
    /// The same as `joined`, for parked tasks that a thread could be found for.
    parked_joins: BTreeMap<TaskId, TaskRef>,
    line: Line,
    lanes: Lanes,
    timer: Timer,
    /// `None` where there is no limit, or the platform cannot have one.
    cpu: Option<CpuLimit>,
    readings: Readings,
    /// The slot after that of the last blocked run to be read.
    next_to_read: usize,
    profile: Option<Profile>,
    /// Tasks from before this may have no time of arrival.
    stamped_from: Moment,
    shedder: Shedder,
    /// The lists whose oldest tasks were due to be shed at the last look, the very oldest last.
    /// Each is a rank within a store.
    to_shed: Vec<(Store, Rank)>,
    stuck: StuckWatch,
    /// The terms that the inbox was last given.
    lent: Terms,
    /// The counters, `largest_threads` and `scheduled`. Other gauges are derived on demand.
    counters: Stats,
    termination: Termination,
    idle_watch: IdleWatch,
    /// What the metrics were last told.
    published: Stats,
    /// When a timer thread first left a change for others to tell them of.
    unpublished_since: Option<Moment>,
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
            borrowing: fixed.borrows.then(Borrowing::default),
            state: State::Running,
            queue: Queue::new(Place::Queued),
            workers: Workers::default(),
            undecided: 0,
            inline: Vec::new(),
            joined: VecDeque::new(),
            parked: Parked::default(),
            parked_joins: BTreeMap::new(),
            line: Line::new(),
            lanes: Lanes::default(),
            timer: Timer::default(),
            cpu: None,
            readings: Readings::default(),
            next_to_read: 0,
            profile: None,
            stamped_from: Moment(0),
            shedder: Shedder::new(config.target_delay),
            to_shed: Vec::new(),
            stuck: StuckWatch::new(fixed.stuck_after),
            lent: Terms::default(),
            counters: Stats::default(),
            termination: Termination::default(),
            idle_watch: IdleWatch::default(),
            published: Stats::default(),
            unpublished_since: None,
        };
        // With no tasks and no workers, this has no effects.
        machine.set_config(config, &mut Effects::default());
        machine
    }

    pub(super) fn config(&self) -> Config {
        self.config
    }

    pub(super) fn state(&self) -> State {
        self.state
    }
}
