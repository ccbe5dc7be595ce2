//! Looking at a pool.

use std::cmp::Reverse;
use std::time::Duration;

use super::ThreadPool;
use crate::{KindStats, Stats, TaskInfo};

/// Looking at the pool.
impl ThreadPool {
    /// The pool's [name](crate::Builder::name).
    pub fn name(&self) -> &str {
        &self.engine().shared.name
    }

    /// The gauges and counters, all from one instant.
    pub fn stats(&self) -> Stats {
        self.engine().stats()
    }

    /// How long the oldest accepted task that has not started has waited, in the queue or in a
    /// [lane](crate::Lanes). It is zero if there is none. A scheduled task waits from its due time.
    ///
    /// It grows while the pool is stalled, when no counter moves, so it suits a health check. It
    /// also grows while the pool is [paused](Self::pause). Poll it as often as you like: all the
    /// calls together look at each waiting task only once.
    ///
    /// ```
    /// # let pool = surgepool::ThreadPool::new();
    /// let is_healthy = pool.oldest_wait() < std::time::Duration::from_secs(5);
    /// # assert!(is_healthy);
    /// ```
    pub fn oldest_wait(&self) -> Duration {
        self.engine().oldest_wait()
    }

    /// The tasks in the queue, and then those waiting in lanes. The queue is in the order in which
    /// its tasks would start, leaving aside the CPU limit, weights and shares. Holds the pool's
    /// lock while it copies them.
    pub fn queued_tasks(&self) -> Vec<TaskInfo> {
        self.engine().queued_tasks()
    }

    /// The tasks that workers are running.
    pub fn running_tasks(&self) -> Vec<TaskInfo> {
        self.engine().running_tasks()
    }

    /// What each kind of work has cost, most run time first. It is empty unless the pool
    /// [keeps a profile](crate::Builder::profile). Holds the pool's lock while it counts the queue.
    ///
    /// ```
    /// let pool = surgepool::ThreadPool::adaptive();
    /// pool.submit(|| 2 + 2).blocking_join().unwrap();
    /// for kind in pool.profile() {
    ///     println!("{kind}");
    /// }
    /// ```
    pub fn profile(&self) -> Vec<KindStats> {
        let mut kinds = self.engine().profile();
        kinds.sort_by_key(|kind| Reverse(kind.run_time));
        kinds
    }

    /// Waits for a moment when nothing is queued or running. Tasks that are not yet due do not
    /// count, but the queue of a [paused](Self::pause) pool does. If a task of this pool waits for
    /// this future, it never resolves.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn idle(&self) {
        self.engine().idle().await;
    }
}
