//! Changing the settings of a running pool.

use super::{Effects, Machine};
use crate::engine::machine::stores::Check;
use crate::{Config, RejectionPolicy};

impl Machine {
    /// Returns the old policy, to be dropped outside the lock (5).
    pub(crate) fn set_policy(&mut self, policy: RejectionPolicy) -> RejectionPolicy {
        std::mem::replace(&mut self.policy, policy)
    }

    /// `cpu_limit` is the config's, or `None` where that cannot work.
    pub(crate) fn set_config(
        &mut self,
        config: Config,
        cpu_limit: Option<usize>,
        fx: &mut Effects,
    ) {
        self.config = config;
        self.cpu.configure(cpu_limit);
        if self.shedder.configure(config.target_delay, (self.clock)()) {
            self.timer.cancel_check(Check::Overload);
        }
        self.dismiss_idle(self.workers.threads().saturating_sub(config.max_threads), fx);
        // The idle workers that stay must work out their keep-alive again.
        self.workers.idle_signals().for_each(|signal| fx.raise(signal));
        self.catch_up(fx);
    }
}
