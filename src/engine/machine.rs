//! The machine: all of a pool's state, under one lock.
//!
//! The machine makes every decision, and does no I/O. It starts no thread, reads no clock and calls
//! no user code. One use of the lock is a *transition*: `begin`, one of the methods in a feature's
//! folder, and `conclude`. A transition lists what must then be done in its [`Effects`].

use super::cpu_limit::CpuLimit;
use super::effects::Effects;
use super::exit::Exit;
use super::join::Joins;
use super::lanes::Lanes;
use super::pause::Pause;
use super::queue::{Backlog, Waiters};
use super::report::Reports;
use super::settings::FixedSettings;
use super::shedding::Shedding;
use super::stuck::StuckWatch;
use super::timer::Timer;
use super::weights::Weights;
use super::workers::{Drain, Lifecycle, Pacer, Workers};
use crate::sys::checks;
use crate::sys::clock::Moment;
use crate::task::{Place, TaskRef};
use crate::{Config, RejectionPolicy, Stats};

/// The plain pool: its settings, its workers, and the tasks that wait for a worker. A feature that
/// needs these is lent this part of the machine.
pub(super) struct Core {
    /// When the current transition began. It never goes back.
    pub(super) now: Moment,
    pub(super) config: Config,
    pub(super) policy: RejectionPolicy,
    pub(super) workers: Workers,
    pub(super) pacer: Pacer,
    pub(super) backlog: Backlog,
    /// The permits that have been given out, each of which keeps capacity for one task.
    pub(super) permits: usize,
    /// Tasks that have just been accepted, and whose callers wait in `enqueue` to hear of that.
    pub(super) answered: Vec<TaskRef>,
    /// The counters, `largest_threads` and `scheduled`. The other gauges are worked out on demand.
    pub(super) counters: Stats,
}

/// The plain pool, and each feature with its own state.
pub(super) struct Machine {
    pub(super) core: Core,
    pub(super) lifecycle: Lifecycle,
    pub(super) drain: Drain,
    pub(super) waiters: Waiters,
    pub(super) timer: Timer,
    pub(super) cpu_limit: CpuLimit,
    pub(super) lanes: Lanes,
    pub(super) weights: Weights,
    pub(super) pause: Pause,
    pub(super) shedding: Shedding,
    pub(super) joins: Joins,
    pub(super) stuck: StuckWatch,
    pub(super) exit: Exit,
    pub(super) reports: Reports,
}

impl Machine {
    pub(super) fn new(config: Config, fixed: FixedSettings, policy: RejectionPolicy) -> Machine {
        let mut machine = Machine {
            core: Core {
                now: Moment(0),
                config,
                policy,
                workers: Workers::default(),
                pacer: Pacer::new(fixed.spin_cpus),
                backlog: Backlog::new(Place::Queued),
                permits: 0,
                answered: Vec::new(),
                counters: Stats::default(),
            },
            lifecycle: Lifecycle::new(&fixed),
            drain: Drain::default(),
            waiters: Waiters::new(),
            timer: Timer::new(&fixed),
            cpu_limit: CpuLimit::default(),
            lanes: Lanes::default(),
            weights: Weights::new(fixed.weight_limit),
            pause: Pause::default(),
            shedding: Shedding::default(),
            joins: Joins::default(),
            stuck: StuckWatch::new(fixed.stuck_after),
            exit: Exit::new(&fixed),
            reports: Reports::new(&fixed),
        };
        // With no tasks and no workers, this has no effects.
        machine.set_config(config, &mut Effects::default());
        machine
    }

    /// The first step of every transition. The caller read `now` before it took the lock.
    #[inline]
    pub(super) fn begin(&mut self, now: Moment) {
        self.core.now = self.core.now.max(now);
        self.core.notice_returning_workers();
        self.cpu_limit.begin_transition(self.core.now);
    }

    /// The last step of every transition. Whatever the transition changed, this applies the rules
    /// that follow from it, and so restores the invariants. The exception is the growth rule: if it
    /// were applied here, a spawn that fails would be tried again without end.
    pub(super) fn conclude(&mut self, fx: &mut Effects) {
        self.move_work_on(fx);
        if self.joins.has_sleepers() {
            self.joins.wake_stranded(&self.core, fx);
        }
        // If no timer thread can be had, asking for one again would never end.
        let may_set_timer = !self.timer.take_failure();
        if self.cpu_limit.is_on() {
            self.cpu_limit.note_thread_shortage(&self.core);
            // Until its worker is back, a kept start would look like throttling.
            if may_set_timer && !self.cpu_limit.is_keeping_start() {
                self.cpu_limit.plan_samples(&self.core, &self.waiters, &mut self.timer, fx);
            }
        }
        if self.shedding.is_on() && may_set_timer {
            self.shedding.plan_check(&self.core, &self.waiters, &mut self.timer, fx);
        }
        self.timer.end_needless_sleep(fx);

        if checks::ENABLED {
            self.check_invariants();
        }
    }

    /// Lets tasks move into whatever has come free, wakes a worker for them, and tells those who
    /// wait for idleness or termination.
    #[inline]
    pub(super) fn move_work_on(&mut self, fx: &mut Effects) {
        self.dispatch(fx);
        self.core.keep_one_searching(fx);
        self.announce_idle(fx);
        if !self.lifecycle.is_running() {
            self.wind_down(fx);
            self.hold_exit_for_leavers(fx);
        }
    }

    /// Makes runnable the tasks that the limits now allow, and accepts the waiters that now fit.
    #[inline]
    pub(super) fn dispatch(&mut self, fx: &mut Effects) {
        loop {
            let has_released = self.may_have_task_to_release() && self.release_next(fx);
            if self.core.backlog.ungranted() > 0 {
                self.cpu_limit.grant_starts(&mut self.core, &self.shedding, fx);
            }
            if has_released {
                continue;
            }
            if self.waiters.is_empty() || !self.admit_next_waiter(fx) {
                break;
            }
        }
        if self.lanes.has_deferred() && self.waiters.is_empty() {
            self.accept_deferred_overflow(fx);
        }
        if !self.core.answered.is_empty() {
            for task in self.core.answered.drain(..) {
                if let Some(waker) = task.take_waker() {
                    fx.wake(waker);
                }
            }
        }
    }
}
