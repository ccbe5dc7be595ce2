//! The engine: a [`machine`] that decides, and a shell that acts.
//!
//! Each operation locks the machine, runs one transition, unlocks, and then carries out the effects
//! that the transition asked for. `workers` is the plain pool, and every other folder or file is a
//! feature. Code in an `impl Engine` block is shell, and the rest decides.

mod cpu_limit;
mod effects;
mod exit;
#[cfg(all(test, not(surgepool_loom)))]
mod fuzz;
mod hooks;
mod invariants;
mod join;
mod lanes;
mod machine;
mod owner;
mod pause;
mod queue;
mod report;
mod settings;
mod shedding;
mod stuck;
#[cfg(all(test, not(surgepool_loom)))]
mod testing;
mod timer;
mod weights;
mod workers;

use std::mem;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;
use tokio::sync::Notify;

pub(crate) use cpu_limit::AutoLimit;
pub(crate) use hooks::{Hooks, OnceHook};
pub(crate) use queue::PermitRequest;
pub(crate) use report::Metrics;
pub(crate) use settings::{RegisterMetrics, Setup};
pub(crate) use timer::Alarm;
pub(crate) use workers::Refusal;
pub use workers::WorkerThread;

use crate::Config;
use crate::sys::checks;
use crate::sys::clock::Moment;
use crate::sys::contain::{self, drop_contained};
use crate::sys::sync::Mutex;
use crate::task::exit::Holds;
use crate::task::{PoolShared, Traits};
use effects::{Effect, Effects};
use machine::Machine;

pub(crate) struct Engine {
    machine: CachePadded<Mutex<Machine>>,
    /// Whether any task or caller is waiting, or the pool is paused. This is for threads that must
    /// know without taking the lock: a spinning worker, and a stream that may have to give way.
    has_waiting_work: CachePadded<AtomicBool>,
    /// Whether a shutdown has been announced, for a `map`, which asks before each item.
    has_shut_down: AtomicBool,
    pub(crate) shared: Arc<PoolShared>,
    me: Weak<Engine>,
    hooks: Hooks,
    metrics: Option<Box<dyn Metrics>>,
    stack_size: Option<usize>,
    auto_limit: Option<Arc<AutoLimit>>,
    terminated: Notify,
    idle: Notify,
    /// This is a runtime's own pool, and that runtime's drop has begun.
    has_lost_runtime: AtomicBool,
    /// Whether the config has a `cpu_limit`, for those who do not hold the lock.
    has_cpu_limit: AtomicBool,
    has_logged_cpu_limit: AtomicBool,
}

impl Engine {
    pub(crate) fn new(config: Config, mut setup: Setup) -> Arc<Engine> {
        let fixed = setup.fixed();
        let mut machine = Machine::new(config, fixed, setup.policy);
        if let Some(auto) = &setup.auto_limit {
            machine.cpu_limit.make_automatic(auto.shared());
        }
        let traits = Traits {
            spins: fixed.spin_cpus > 1,
            holds: fixed.holds,
            watches_for_stuck: fixed.stuck_after.is_some(),
        };
        let engine = Arc::new_cyclic(|me: &Weak<Engine>| Engine {
            machine: CachePadded::new(Mutex::new(machine)),
            has_waiting_work: CachePadded::default(),
            has_shut_down: AtomicBool::new(false),
            metrics: setup.metrics.map(|register| register(&setup.name)),
            shared: Arc::new(PoolShared::new(
                setup.name,
                me.clone(),
                setup.hooks.on_unobserved_panic.take(),
                traits,
                setup.runtime.as_ref().map(Arc::downgrade),
            )),
            me: me.clone(),
            hooks: setup.hooks,
            stack_size: setup.stack_size,
            auto_limit: setup.auto_limit,
            terminated: Notify::new(),
            idle: Notify::new(),
            has_lost_runtime: AtomicBool::new(false),
            has_cpu_limit: AtomicBool::new(config.cpu_limit.is_some()),
            has_logged_cpu_limit: AtomicBool::new(false),
        });
        if let Some(auto) = &engine.auto_limit {
            auto.add_pool(&engine);
        }
        if let Some(metrics) = &engine.metrics {
            // Any transition publishes the gauges, so `cpu_limit_active` is right from the start.
            engine.decide(|m, _| metrics.set_by_kind(m.reports.keeps_profile()));
        }
        engine
    }

    /// Runs one transition under the lock, and then its effects.
    fn decide<R>(&self, transition: impl FnOnce(&mut Machine, &mut Effects) -> R) -> R {
        self.decide_at(Moment::now(), transition)
    }

    /// Like `decide`, for a caller that has just read the clock.
    fn decide_at<R>(
        &self,
        now: Moment,
        transition: impl FnOnce(&mut Machine, &mut Effects) -> R,
    ) -> R {
        let mut fx = Effects::default();
        let answer = self.transact(now, &mut fx, transition);
        if !fx.is_empty() {
            self.apply(&mut fx);
        }
        answer
    }

    /// Runs one transition under the lock, and adds its effects to `fx`.
    fn transact<R>(
        &self,
        now: Moment,
        fx: &mut Effects,
        transition: impl FnOnce(&mut Machine, &mut Effects) -> R,
    ) -> R {
        let mut machine = self.machine.lock();
        self.look_for_recorder(&mut machine);
        checks::set_in_transition(true);
        machine.begin(now);
        let answer = transition(&mut machine, fx);
        machine.conclude(fx);
        checks::set_in_transition(false);

        // A write would take the cache line from a spinning worker, so write only a change.
        let has_waiting_work =
            !machine.core.backlog.is_empty() || !machine.waiters.is_empty() || machine.is_paused();
        if self.has_waiting_work.load(Relaxed) != has_waiting_work {
            self.has_waiting_work.store(has_waiting_work, Relaxed);
        }

        if machine.reports.has_recorder() && !fx.is_keeping_time {
            self.report_to_metrics(machine, fx);
        }
        answer
    }

    /// Carries out the effects that run no user code.
    fn wake_threads(&self, fx: &mut Effects) {
        loop {
            while let Some(signal) = fx.signals.pop() {
                signal.raise();
            }
            if !mem::take(&mut fx.start_timer) {
                return;
            }
            self.start_timer(fx);
        }
    }

    /// Carries out `fx`. An effect that causes more effects adds them to `fx`, so this never
    /// recurses.
    fn apply(&self, fx: &mut Effects) {
        let mut unblocked = 0;
        loop {
            self.wake_threads(fx);
            while let Some(waker) = fx.prompt_wakers.pop() {
                contain::wake(waker);
            }
            let Some(effect) = fx.slow.pop() else {
                if unblocked == 0 {
                    return;
                }
                let count = mem::take(&mut unblocked);
                self.transact(Moment::now(), fx, |m, _| m.lifecycle.unblock_termination(count));
                continue;
            };
            match effect {
                Effect::Start(launch) => drop(self.launch(launch, fx)),
                Effect::Wake(waker) => contain::wake(waker),
                Effect::End(task, why) => unblocked += usize::from(self.end(&task, why)),
                Effect::ReportStuck(task) => {
                    self.report_stuck(&task);
                    unblocked += 1;
                }
                Effect::Interrupt(task) => task.fire_callbacks(),
                Effect::WakeJoiner(task) => {
                    task.wake_joiner();
                    drop_contained(task);
                }
                Effect::EnsureGuard(origin) => {
                    origin.ensure_guard();
                    drop_contained(origin);
                }
                Effect::ReleaseExit(origin) => {
                    origin.release(Holds::EXIT);
                    drop_contained(origin);
                }
                Effect::LogLimitOff(error) => self.log_cpu_limit_off(&error),
                Effect::AlertPeers => self.alert_peers(),
                Effect::AnnounceIdle => self.idle.notify_waiters(),
                Effect::Reap => self.start_reaper(),
                Effect::Terminate => self.terminate(),
            }
        }
    }

    fn arc(&self) -> Arc<Engine> {
        self.me.upgrade().expect("a caller has a reference to the engine")
    }

    /// Whether a task or a caller may be waiting. This takes no lock, so the answer can be stale.
    #[inline]
    pub(crate) fn may_have_backlog(&self) -> bool {
        self.has_waiting_work.load(Relaxed)
    }
}
