//! What a pool is built with, and changing its `Config` while it runs.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::effects::Effects;
use super::machine::Machine;
use super::{AutoLimit, Engine, Hooks, Metrics};
use crate::sys::clock::Moment;
use crate::sys::contain::drop_contained;
use crate::sys::sync::cpus;
use crate::task::exit::{Holds, Origin};
use crate::{Config, RejectionPolicy};

/// Registers the metrics of the pool with this name.
pub(crate) type RegisterMetrics = fn(&str) -> Box<dyn Metrics>;

/// Everything that a builder decides, apart from the `Config`.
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
    pub(crate) weight_limit: Option<u64>,
    /// Set for a runtime's own pool.
    pub(crate) runtime: Option<Arc<Origin>>,
    /// Set if the pool chooses its own CPU limit.
    pub(crate) auto_limit: Option<Arc<AutoLimit>>,
    pub(crate) hooks: Hooks,
    pub(crate) metrics: Option<RegisterMetrics>,
}

/// What the machine needs to know of the `Setup`.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct FixedSettings {
    pub(super) delayed_after_shutdown: bool,
    pub(super) periodic_after_shutdown: bool,
    /// Starting a worker runs user code.
    pub(super) has_custom_factory: bool,
    /// The holds that an unfinished task has on its origin.
    pub(super) holds: Holds,
    /// How many CPUs there are to spin on, or 0 if the pool may not spin.
    pub(super) spin_cpus: usize,
    /// How long a run may take before it is reported.
    pub(super) stuck_after: Option<Duration>,
    /// Whether to keep a profile. If the user did not choose, a pool with a CPU limit keeps one.
    pub(super) profile: Option<bool>,
    pub(super) weight_limit: Option<u64>,
}

impl Setup {
    pub(super) fn fixed(&self) -> FixedSettings {
        FixedSettings {
            delayed_after_shutdown: self.delayed_after_shutdown.unwrap_or(self.runtime.is_none()),
            periodic_after_shutdown: self.periodic_after_shutdown,
            has_custom_factory: self.hooks.factory.is_some(),
            holds: Holds { exit: !self.daemon, clock: self.hold_paused_clock },
            spin_cpus: self.spin_cpus(),
            stuck_after: self.stuck_after,
            profile: self.profile,
            weight_limit: self.weight_limit,
        }
    }

    fn spin_cpus(&self) -> usize {
        if !self.spin {
            return 0;
        }
        self.auto_limit.as_ref().map_or_else(cpus, |limit| limit.cpus())
    }
}

impl Machine {
    pub(super) fn set_config(&mut self, config: Config, fx: &mut Effects) {
        let before = mem::replace(&mut self.core.config, config);
        self.cpu_limit.configure(before.cpu_limit, &mut self.core, &mut self.waiters);
        self.shedding.configure(&self.core, &mut self.timer);
        self.reports.configure(&config);

        let surplus = self.core.workers.threads().saturating_sub(config.max_threads);
        self.core.dismiss_idle_workers(surplus, fx);
        // The idle workers that stay must work out their keep-alive again.
        for signal in self.core.workers.idle_signals() {
            fx.raise(signal);
        }
        self.core.start_threads_for_backlog(fx);
    }

    /// The config, with the present value of an automatic limit.
    fn config(&mut self) -> Config {
        if let Some(limit) = self.cpu_limit.automatic_value() {
            self.core.config.cpu_limit = Some(limit);
        }
        self.core.config
    }
}

impl Engine {
    pub(crate) fn config(&self) -> Config {
        self.recount_cpus(Moment::now());
        self.machine.lock().config()
    }

    /// Unlike `config`, this reads no file.
    pub(crate) fn has_target_delay(&self) -> bool {
        self.machine.lock().core.config.target_delay.is_some()
    }

    pub(crate) fn set_config(&self, config: Config) {
        let auto = self.auto_limit.as_ref();
        let auto = auto.filter(|auto| config.cpu_limit.is_some_and(|limit| limit == auto.get()));
        self.decide(|m, fx| {
            self.has_cpu_limit.store(config.cpu_limit.is_some(), Relaxed);
            let had_limit = m.cpu_limit.is_on();
            m.set_config(config, fx);
            // A limit that was turned off and comes back as it was is automatic again.
            if let Some(auto) = auto.filter(|_| !had_limit) {
                m.cpu_limit.make_automatic(auto.shared());
            }
            if let Some(metrics) = &self.metrics {
                metrics.set_by_kind(m.reports.keeps_profile());
            }
        });
    }

    pub(crate) fn set_policy(&self, policy: RejectionPolicy) {
        let old = mem::replace(&mut self.machine.lock().core.policy, policy);
        drop_contained(old);
    }
}
