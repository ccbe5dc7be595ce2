//! Changing a pool while it runs.

use super::ThreadPool;
use crate::{Config, ConfigError, RejectionPolicy};

/// Changing the settings, and starting threads ahead of need.
impl ThreadPool {
    /// The current settings.
    pub fn config(&self) -> Config {
        self.engine().config()
    }

    /// Changes all the settings of a [`Config`] at once, for idle threads too.
    ///
    /// Raising `core_threads` starts threads for queued tasks. Lowering `max_threads` retires the
    /// excess threads as they finish their tasks, even if more are queued. Lowering
    /// `queue_capacity` drops no task. Changing an automatic `cpu_limit` makes it an explicit limit,
    /// for this pool's own tasks. Turning it off and then back to its old value does not.
    ///
    /// # Errors
    ///
    /// If [`Builder::build`](crate::Builder::build) would refuse these settings. Nothing changes
    /// then.
    pub fn set_config(&self, config: Config) -> Result<(), ConfigError> {
        config.check()?;
        self.engine().set_config(config);
        Ok(())
    }

    /// Changes what happens to a task that is submitted while the pool is full.
    pub fn set_rejection_policy(&self, policy: RejectionPolicy) {
        self.engine().set_policy(policy);
    }

    /// Starts one core thread ahead of need. False if there are enough, the pool is shut down, or
    /// the spawn failed.
    pub fn prestart_core_thread(&self) -> bool {
        self.engine().prestart()
    }

    /// Starts the missing core threads, and returns how many it started.
    pub fn prestart_all_core_threads(&self) -> usize {
        // Bounded, because with `core_timeout` threads may leave as fast as they are started.
        let most = self.config().core_threads;
        let mut started = 0;
        while started < most && self.prestart_core_thread() {
            started += 1;
        }
        started
    }
}
