//! Changing the settings of a running pool, and what the settings imply.

use super::{Effects, Machine};
use crate::engine::machine::stores::Check;
use crate::sys::contain::logs_debug;
use crate::{Config, RejectionPolicy};

impl Machine {
    /// Returns the old policy, to be dropped outside the lock (invariant 5).
    pub(crate) fn set_policy(&mut self, policy: RejectionPolicy) -> RejectionPolicy {
        std::mem::replace(&mut self.policy, policy)
    }

    pub(crate) fn set_config(&mut self, config: Config, fx: &mut Effects) {
        let (now, before) = ((self.clock)(), std::mem::replace(&mut self.config, config));
        self.configure_limit(before.cpu_limit, now);
        let keeps_profile = self.fixed.profile.unwrap_or(config.cpu_limit.is_some());
        self.profile = keeps_profile.then(|| self.profile.take().unwrap_or_default());
        if !self.always_stamps {
            self.stamped_from = now;
        }
        self.always_stamps = self.fixed.reports_waits
            || self.fixed.has_task_hooks
            || keeps_profile
            || config.target_delay.is_some()
            || config.cpu_limit.is_some();
        if self.shedder.configure(config.target_delay, now) {
            self.timer.cancel_check(Check::Overload);
        }
        self.dismiss_idle(self.workers.threads().saturating_sub(config.max_threads), fx);
        // The idle workers that stay must work out their keep-alive again.
        self.workers.idle_signals().for_each(|signal| fx.raise(signal));
        self.catch_up(fx);
    }

    /// Whether the pool records when each task arrives. Reading the clock is skipped if nothing
    /// needs it.
    #[inline]
    pub(super) fn stamps(&self) -> bool {
        self.always_stamps || logs_debug()
    }
}
