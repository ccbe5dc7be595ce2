//! How a `map` ends when its pool shuts down: with the results that it has, and then one error.

use crate::pool::submit_without_policy;
use crate::task::{Flag, Options, WhenFull};
use crate::{JoinError, RejectReason, ThreadPool};

#[derive(Default)]
pub(super) struct Cutoff {
    /// The error to yield last.
    error: Option<JoinError>,
    /// Whether the shutdown has ended one of the map's tasks.
    has_gap: bool,
}

impl Cutoff {
    pub(super) fn has_error(&self) -> bool {
        self.error.is_some()
    }

    pub(super) fn take_error(&mut self) -> Option<JoinError> {
        self.error.take()
    }

    /// Finds out whether a pool that has shut down refuses the map's tasks, before an item is taken
    /// that a refusal would destroy. The pool may still accept follow-ups, so this offers it an
    /// empty task. The pool then also counts the refusal.
    pub(super) fn check_pool(&mut self, pool: &ThreadPool, options: &Options) {
        let mut options = options.clone();
        options.set(Flag::NoShed);
        let probe = submit_without_policy(pool.engine(), options, WhenFull::Wait, || ());
        if probe.is_finished() {
            self.error = probe.take().err();
        }
    }

    /// Returns `result` if the map should yield it now. If the map `keeps_order`, it yields nothing
    /// from beyond a gap, which its consumer would take for the result of an earlier item.
    pub(super) fn filter<T>(
        &mut self,
        result: Result<T, JoinError>,
        pool: &ThreadPool,
        keeps_order: bool,
    ) -> Option<Result<T, JoinError>> {
        match result {
            Err(error) if is_from_shutdown(&error, pool) => {
                self.has_gap = true;
                self.error.get_or_insert(error);
                None
            }
            _ if self.has_gap && keeps_order => None,
            result => Some(result),
        }
    }
}

fn is_from_shutdown(error: &JoinError, pool: &ThreadPool) -> bool {
    if error.is_cancelled() {
        return pool.is_shutdown();
    }
    error.reject_reason() == Some(RejectReason::Shutdown)
}
