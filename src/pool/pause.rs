//! Pausing and resuming a pool.

use super::ThreadPool;

/// Pausing.
impl ThreadPool {
    /// Starts no more queued tasks until [`resume`](Self::resume). Running tasks finish, and so do
    /// the children that they join.
    ///
    /// The pool still accepts tasks, up to its queue's capacity. Those can be cancelled, and their
    /// timeouts run. Any shutdown resumes the pool, after which this does nothing, but
    /// [`shutdown_gracefully`](Self::shutdown_gracefully) first cancels what has not begun. The
    /// [guide](crate::guide::sharing) has the rules.
    ///
    /// ```
    /// let pool = surgepool::ThreadPool::new();
    /// pool.pause();
    /// let handle = pool.submit(|| 7);
    /// assert_eq!(pool.stats().queued, 1);
    /// pool.resume();
    /// assert_eq!(handle.blocking_join()?, 7);
    /// # Ok::<(), surgepool::JoinError>(())
    /// ```
    pub fn pause(&self) {
        self.engine().pause();
    }

    /// Lets a [paused](Self::pause) pool start tasks again, within all its limits. One call undoes
    /// any number of pauses.
    pub fn resume(&self) {
        self.engine().resume();
    }

    /// Whether the pool is [paused](Self::pause).
    pub fn is_paused(&self) -> bool {
        self.engine().is_paused()
    }
}
