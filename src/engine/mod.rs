//! The shell around the [`machine`]: it takes the lock, asks, unlocks, and does as it is told.

mod admit;
mod cpu_watch;
mod hooks;
mod launch;
mod lender;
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

use tokio::runtime::Handle;
use tokio::sync::Notify;

pub(crate) use admit::Refusal;
pub(crate) use hooks::{Hooks, OnceHook};
pub use launch::WorkerThread;
pub(crate) use machine::FixedSettings;
pub(crate) use timer::Alarm;
pub(crate) use waits::Reserver;

use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::sys::contain::{self, drop_contained, log};
use crate::sys::sync::{Mutex, MutexGuard, Padded, cpus};
use crate::task::{Header, PoolShared, TaskRef, Traits, current};
use crate::{Config, KindStats, RejectReason, RejectionPolicy, State, Stats, TaskInfo};
use lender::Lender;
use machine::{Effect, Effects, Inbox, Launched, Machine};

/// Everything that a builder decides.
pub(crate) struct Setup {
    pub(crate) name: String,
    pub(crate) policy: RejectionPolicy,
    pub(crate) stack_size: Option<usize>,
    pub(crate) delayed_after_shutdown: bool,
    pub(crate) periodic_after_shutdown: bool,
    pub(crate) spin: bool,
    pub(crate) hold_paused_clock: bool,
    pub(crate) stuck_after: Option<Duration>,
    pub(crate) profile: Option<bool>,
    /// The runtime whose blocking threads the workers borrow, and whether the machine is to know.
    pub(crate) runtime: Option<Handle>,
    pub(crate) borrows: bool,
    pub(crate) hooks: Hooks,
}

pub(crate) struct Engine {
    machine: Padded<Mutex<Machine>>,
    /// Locked after `machine`, or alone.
    inbox: Padded<Mutex<Inbox>>,
    /// Tells spinning workers and running streams that a task may be waiting.
    hint: Padded<AtomicBool>,
    /// The highest priority in the inbox, or 0. Written under the inbox's lock, and read without.
    top: Padded<AtomicI32>,
    /// A bit for each slot, modulo 64, whose worker may be calling the waker of a finished task.
    /// That task's room is free, so a full pool looks at these workers before it refuses anyone.
    waking: Padded<AtomicU64>,
    pub(crate) shared: Arc<PoolShared>,
    me: Weak<Engine>,
    hooks: Hooks,
    stack_size: Option<usize>,
    lender: Option<Lender>,
    terminated: Notify,
    idle: Notify,
    metrics: metrics::Metrics,
    /// Tells workers to find out which threads they are, which no other pool needs to know.
    has_cpu_limit: AtomicBool,
    has_logged_cpu_limit: AtomicBool,
}

impl Engine {
    pub(crate) fn new(config: Config, mut setup: Setup) -> Arc<Engine> {
        let fixed = FixedSettings {
            delayed_after_shutdown: setup.delayed_after_shutdown,
            periodic_after_shutdown: setup.periodic_after_shutdown,
            custom_factory: setup.hooks.factory.is_some(),
            holds_clock: setup.hold_paused_clock,
            reports_waits: metrics::ENABLED,
            spin_cpus: match (setup.spin, setup.borrows) {
                (false, _) => 0,
                (true, false) => cpus(),
                (true, true) => config.cpu_limit.unwrap_or_else(cpus),
            },
            stuck_after: setup.stuck_after,
            profile: setup.profile,
            borrows: setup.borrows,
        };
        Arc::new_cyclic(|me: &Weak<Engine>| Engine {
            machine: Padded(Mutex::new(Machine::new(config, fixed, setup.policy, Moment::now))),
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
                    holds_clock: fixed.holds_clock,
                    lender: setup.runtime.as_ref().map(Handle::id),
                    watches_for_stuck: fixed.stuck_after.is_some(),
                },
            )),
            me: me.clone(),
            lender: setup.runtime.map(Lender::new),
            hooks: setup.hooks,
            stack_size: setup.stack_size,
            terminated: Notify::new(),
            idle: Notify::new(),
            has_logged_cpu_limit: AtomicBool::new(false),
            has_cpu_limit: AtomicBool::new(config.cpu_limit.is_some()),
        })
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
        if inbox.reset_top() {
            self.top.store(0, Ordering::Relaxed);
        }
        machine.collect(&mut inbox, fx);
        let answer = transition(&mut machine, fx);
        machine.conclude(fx);
        self.set_hint(machine.lend(&mut inbox));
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
        if metrics::ENABLED && !fx.is_keeping_time {
            let (before, after) = machine.publish();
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

    /// Carries out `fx`. An effect that leads to more adds them to `fx`, so this never recurses.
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
                Some(Effect::Start(launch)) => drop(self.launch(launch, None, fx)),
                Some(Effect::Wake(waker)) => contain::wake(waker),
                Some(Effect::End(task, why)) => holds += usize::from(self.end(&task, why)),
                Some(Effect::ReportStuck(task)) => {
                    self.report_stuck(&task);
                    holds += 1;
                }
                Some(Effect::Interrupt(task)) => task.fire_callbacks(),
                Some(Effect::WakeJoiner(task)) => task.wake_joiner(),
                Some(Effect::HoldClock(task)) => task.header.update_hold(),
                Some(Effect::LogLimitOff(error)) => self.log_cpu_limit_off(&error),
                Some(Effect::AnnounceIdle) => self.idle.notify_waiters(),
                Some(Effect::Reap) => self.start_reaper(),
                Some(Effect::Terminate) => self.terminate(),
            }
        }
    }

    /// Resolves the handle of a task that will not run. False if another thread got to it first.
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
            .is_some_and(|launch| self.launch_now(launch, None) == Launched::Started)
    }

    pub(crate) fn set_config(&self, config: Config) {
        self.decide(|m, fx| {
            self.has_cpu_limit.store(config.cpu_limit.is_some(), Ordering::Relaxed);
            m.set_config(config, fx);
        });
    }

    pub(crate) fn set_policy(&self, policy: RejectionPolicy) {
        let old = self.machine.lock().set_policy(policy);
        drop_contained(old);
    }

    pub(crate) fn config(&self) -> Config {
        self.machine.lock().config()
    }

    pub(crate) fn state(&self) -> State {
        self.machine.lock().state()
    }

    pub(crate) fn stats(&self) -> Stats {
        let stats = self.decide(Machine::stats);
        // Whoever sees a task counted here must find its room free.
        self.waking.store(u64::MAX, Ordering::Relaxed);
        stats
    }

    /// Takes no lock, so it may still be true when the waiting task has gone.
    #[inline]
    pub(crate) fn may_have_backlog(&self) -> bool {
        self.hint.load(Ordering::Relaxed)
    }

    /// For the current task, which is a stream's turn.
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

    pub(crate) fn unfinished_tasks(&self) -> Vec<TaskInfo> {
        self.decide(Machine::unfinished_tasks)
    }
}
