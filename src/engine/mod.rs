//! The shell around the [`machine`], which does the locking, spawning and calling of user code.
//!
//! Each operation locks the machine, runs one transition, unlocks, and then carries out the effects
//! that the transition asked for.

mod admit;
mod auto_limit;
mod cpu_watch;
mod hooks;
mod launch;
mod machine;
mod metrics;
mod owner;
mod shutdown;
mod timer;
mod waits;
mod worker;

use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Notify;

pub(crate) use admit::Refusal;
pub(crate) use auto_limit::AutoLimit;
pub(crate) use hooks::{Hooks, OnceHook};
pub use launch::WorkerThread;
pub(crate) use machine::FixedSettings;
pub(crate) use timer::Alarm;
pub(crate) use waits::Reserver;

use crate::error::Unrun;
use crate::sys::checks;
use crate::sys::clock::Moment;
use crate::sys::contain::{self, drop_contained, log};
use crate::sys::runtime::Runtime;
use crate::sys::sync::{Mutex, MutexGuard, Padded, cpus};
use crate::task::exit::{Holds, Origin};
use crate::task::{Header, PoolShared, TaskRef, Traits, current};
use crate::{Config, KindStats, RejectReason, RejectionPolicy, State, Stats, TaskInfo};
use machine::{Effect, Effects, Inbox, Launched, Machine};

/// Everything that a builder decides.
pub(crate) struct Setup {
    pub(crate) name: String,
    pub(crate) policy: RejectionPolicy,
    pub(crate) stack_size: Option<usize>,
    /// Unless the user has chosen, this is on for any pool but a runtime's.
    pub(crate) delayed_after_shutdown: Option<bool>,
    pub(crate) periodic_after_shutdown: bool,
    pub(crate) spin: bool,
    pub(crate) hold_paused_clock: bool,
    pub(crate) stuck_after: Option<Duration>,
    pub(crate) profile: Option<bool>,
    pub(crate) daemon: bool,
    /// Set for a runtime's own pool.
    pub(crate) runtime: Option<Arc<Origin>>,
    /// Set if the pool chooses its own CPU limit.
    pub(crate) auto_limit: Option<Arc<AutoLimit>>,
    pub(crate) hooks: Hooks,
}

pub(crate) struct Engine {
    machine: Padded<Mutex<Machine>>,
    /// Lock order: never take `machine` while holding this lock.
    inbox: Padded<Mutex<Inbox>>,
    /// Tells spinning workers and running streams that a task may be waiting.
    hint: Padded<AtomicBool>,
    /// The highest priority in the inbox, or 0. Written under the inbox's lock, and read without.
    top: Padded<AtomicI32>,
    /// A bit for each worker slot, modulo 64, whose worker may be calling the waker of a finished
    /// task. The machine still counts such a task as running, but the woken caller expects the
    /// task's capacity to be free. So a full pool settles these tasks before it refuses a
    /// submission.
    waking: Padded<AtomicU64>,
    pub(crate) shared: Arc<PoolShared>,
    me: Weak<Engine>,
    hooks: Hooks,
    /// Unlike `hooks`, this includes `on_unobserved_panic`, which has moved to `shared`.
    has_task_hooks: bool,
    stack_size: Option<usize>,
    /// This is a runtime's own pool, and that runtime's drop has begun.
    has_lost_runtime: AtomicBool,
    auto_limit: Option<Arc<AutoLimit>>,
    terminated: Notify,
    idle: Notify,
    metrics: metrics::Metrics,
    has_logged_cpu_limit: AtomicBool,
}

impl Engine {
    pub(crate) fn new(config: Config, mut setup: Setup) -> Arc<Engine> {
        let fixed = FixedSettings {
            delayed_after_shutdown: setup.delayed_after_shutdown.unwrap_or(setup.runtime.is_none()),
            periodic_after_shutdown: setup.periodic_after_shutdown,
            custom_factory: setup.hooks.factory.is_some(),
            holds: Holds { exit: !setup.daemon, clock: setup.hold_paused_clock },
            reports_waits: metrics::ENABLED,
            has_task_hooks: setup.hooks.has_task_hooks(),
            spin_cpus: match (setup.spin, setup.runtime.is_some()) {
                (false, _) => 0,
                (true, false) => cpus(),
                (true, true) => setup.auto_limit.as_deref().map_or_else(cpus, AutoLimit::cpus),
            },
            stuck_after: setup.stuck_after,
            profile: setup.profile,
            belongs_to_runtime: setup.runtime.is_some(),
        };
        let mut machine = Machine::new(config, fixed, setup.policy, Moment::now);
        setup.auto_limit.iter().for_each(|auto| machine.make_automatic(Arc::clone(&auto.limit)));
        let engine = Arc::new_cyclic(|me: &Weak<Engine>| Engine {
            machine: Padded(Mutex::new(machine)),
            auto_limit: setup.auto_limit,
            inbox: Padded(Mutex::new(Inbox::default())),
            hint: Padded::default(),
            top: Padded::default(),
            waking: Padded::default(),
            metrics: metrics::Metrics::register(&setup.name),
            shared: Arc::new(PoolShared::new(
                setup.name,
                me.clone(),
                setup.hooks.on_unobserved_panic.take(),
                Traits {
                    spins: fixed.spin_cpus > 1,
                    holds: fixed.holds,
                    watches_for_stuck: fixed.stuck_after.is_some(),
                },
                setup.runtime.as_ref().map(Arc::downgrade),
            )),
            me: me.clone(),
            has_lost_runtime: AtomicBool::new(false),
            hooks: setup.hooks,
            has_task_hooks: fixed.has_task_hooks,
            stack_size: setup.stack_size,
            terminated: Notify::new(),
            idle: Notify::new(),
            has_logged_cpu_limit: AtomicBool::new(false),
        });
        engine.auto_limit.iter().for_each(|auto| auto.add_pool(&engine));
        if metrics::ENABLED {
            // Any transition publishes the gauges, so `cpu_limit_active` is right from the start.
            engine.decide(|m, _| engine.metrics.set_by_kind(m.keeps_profile()));
        }
        engine
    }

    /// Runs one transition under the lock, then its effects.
    #[inline]
    fn decide<R>(&self, transition: impl FnOnce(&mut Machine, &mut Effects) -> R) -> R {
        let mut fx = Effects::default();
        let answer = self.transact(&mut fx, transition);
        if !fx.is_empty() {
            self.apply(&mut fx);
        }
        answer
    }

    /// Runs one transition under the lock, and adds its effects to `fx`.
    #[inline]
    fn transact<R>(
        &self,
        fx: &mut Effects,
        transition: impl FnOnce(&mut Machine, &mut Effects) -> R,
    ) -> R {
        self.transact_locked(self.machine.lock(), fx, transition)
    }

    #[inline]
    fn transact_locked<R>(
        &self,
        mut machine: MutexGuard<'_, Machine>,
        fx: &mut Effects,
        transition: impl FnOnce(&mut Machine, &mut Effects) -> R,
    ) -> R {
        let mut inbox = self.inbox.lock();
        checks::set_in_transition(true);
        if self.top.load(Ordering::Relaxed) != 0 {
            self.top.store(0, Ordering::Relaxed);
        }
        machine.collect(&mut inbox, fx);
        let answer = transition(&mut machine, fx);
        machine.conclude(fx);
        self.set_hint(machine.publish_credits(&mut inbox));
        drop(inbox);
        self.unlock(machine, fx);
        answer
    }

    /// Writes only on a change, since a write takes the cache line from the spinning workers.
    #[inline]
    fn set_hint(&self, has_work: bool) {
        if self.hint.load(Ordering::Relaxed) != has_work {
            self.hint.store(has_work, Ordering::Relaxed);
        }
    }

    #[inline]
    fn unlock(&self, mut machine: MutexGuard<'_, Machine>, fx: &mut Effects) {
        checks::set_in_transition(false);
        if metrics::ENABLED && !fx.is_keeping_time {
            let (before, after) = machine.report_to_metrics();
            drop(machine);
            // A recorder is user code, which must not hold up a wake or a timer.
            self.raise_signals(fx);
            if std::mem::take(&mut fx.start_timer) {
                self.start_timer(fx);
            }
            self.metrics.record_change(&before, &after);
        }
    }

    #[inline]
    fn raise_signals(&self, fx: &mut Effects) {
        while let Some(signal) = fx.signals.pop() {
            signal.raise();
        }
    }

    /// Carries out `fx`. An effect that causes more effects adds them to `fx`, so this never
    /// recurses.
    fn apply(&self, fx: &mut Effects) {
        let mut holds = 0;
        loop {
            self.raise_signals(fx);
            if std::mem::take(&mut fx.start_timer) {
                self.start_timer(fx);
                continue;
            }
            match fx.slow.pop() {
                None if holds == 0 => return,
                None => self.transact(fx, |m, fx| m.release_holds(std::mem::take(&mut holds), fx)),
                Some(Effect::Start(launch)) => drop(self.launch(launch, fx)),
                Some(Effect::Wake(waker)) => contain::wake(waker),
                Some(Effect::End(task, why)) => holds += usize::from(self.end(&task, why)),
                Some(Effect::ReportStuck(task)) => {
                    self.report_stuck(&task);
                    holds += 1;
                }
                Some(Effect::Interrupt(task)) => task.fire_callbacks(),
                Some(Effect::WakeJoiner(task)) => task.wake_joiner(),
                Some(Effect::EnsureGuard(origin)) => {
                    origin.ensure_guard();
                    drop_contained(origin);
                }
                Some(Effect::ReleaseExit(origin)) => {
                    origin.release(Holds::EXIT);
                    drop_contained(origin);
                }
                Some(Effect::LogLimitOff(error)) => self.log_cpu_limit_off(&error),
                Some(Effect::AlertPeers) => {
                    self.auto_limit.iter().for_each(|auto| auto.alert_pools())
                }
                Some(Effect::AnnounceIdle) => self.idle.notify_waiters(),
                Some(Effect::Reap) => self.start_reaper(),
                Some(Effect::Terminate) => self.terminate(),
            }
        }
    }

    /// Resolves the handle of a task that will not run. Returns false if another thread did so
    /// first.
    pub(crate) fn end(&self, task: &TaskRef, why: Unrun) -> bool {
        let why = match why {
            Unrun::Rejected(RejectReason::Shutdown) if self.has_lost_runtime() => Unrun::Cancelled,
            _ => why,
        };
        self.log_unrun(&task.header, why);
        task.end(why)
    }

    pub(crate) fn log_unrun(&self, task: &Header, why: Unrun) {
        let pool = &self.shared.name;
        match why {
            Unrun::Rejected(reason @ RejectReason::SpawnFailed) => {
                log!(warn, pool, task = %task.info(), ?reason, "task rejected");
            }
            Unrun::Rejected(reason) => {
                log!(debug, pool, task = %task.info(), ?reason, "task rejected")
            }
            Unrun::Discarded => log!(debug, pool, task = %task.info(), "task discarded"),
            Unrun::Expired => log!(debug, pool, task = %task.info(), "task expired"),
            Unrun::Cancelled => {}
        }
    }

    fn arc(&self) -> Arc<Engine> {
        self.me.upgrade().expect("a caller holds the engine")
    }

    pub(crate) fn prestart(&self) -> bool {
        self.decide(|m, _| m.prestart())
            .is_some_and(|launch| self.launch_now(launch) == Launched::Started)
    }

    pub(crate) fn set_config(&self, config: Config) {
        self.decide(|m, fx| {
            // A limit that was turned off and comes back as it was is automatic again.
            let is_back = |auto: &&Arc<AutoLimit>| config.cpu_limit == Some(auto.limit.get());
            let automatic = self.auto_limit.as_ref().filter(is_back).filter(|_| !m.has_limit());
            m.set_config(config, fx);
            automatic.inspect(|auto| m.make_automatic(Arc::clone(&auto.limit)));
            self.metrics.set_by_kind(m.keeps_profile());
        });
    }

    pub(crate) fn set_policy(&self, policy: RejectionPolicy) {
        let old = self.machine.lock().set_policy(policy);
        drop_contained(old);
    }

    pub(crate) fn config(&self) -> Config {
        self.recount_cpus(Moment::now());
        self.machine.lock().config()
    }

    #[inline]
    fn recount_cpus(&self, now: Moment) {
        if let Some(auto) = &self.auto_limit {
            auto.refresh(now);
        }
    }

    pub(crate) fn state(&self) -> State {
        self.machine.lock().state()
    }

    pub(crate) fn stats(&self) -> Stats {
        let stats = self.decide(Machine::stats);
        // `stats` counts finished tasks that are not settled yet. A caller that has seen such a
        // task as completed must find its capacity free, so the next refusal checks every worker.
        self.waking.store(u64::MAX, Ordering::Relaxed);
        stats
    }

    /// Whether a task or a caller may be waiting. This takes no lock, so the answer can be stale.
    #[inline]
    pub(crate) fn may_have_backlog(&self) -> bool {
        self.hint.load(Ordering::Relaxed)
    }

    /// Whether the current task, which is a stream's turn, should give its thread to other work.
    pub(crate) fn should_end_turn(&self) -> bool {
        let task = current::with_task(Arc::clone);
        task.is_some_and(|task| self.decide(|m, _| m.should_end_turn(&task.header)))
    }

    pub(crate) fn queued_tasks(&self) -> Vec<TaskInfo> {
        self.decide(|m, _| m.queued_tasks())
    }

    pub(crate) fn profile(&self) -> Vec<KindStats> {
        self.decide(|m, _| m.profile())
    }

    pub(crate) fn running_tasks(&self) -> Vec<TaskInfo> {
        self.decide(Machine::running_tasks)
    }

    pub(crate) fn give_up_on_unfinished(&self) -> Vec<TaskInfo> {
        self.decide(Machine::give_up_on_unfinished)
    }

    pub(crate) fn has_lost_runtime(&self) -> bool {
        self.has_lost_runtime.load(Ordering::SeqCst)
    }

    /// The runtime that the pool belongs to, in whose context its hooks run.
    fn own_runtime(&self) -> Option<Runtime> {
        Some(self.shared.runtime.as_ref()?.upgrade()?.runtime.clone())
    }
}
