//! The ways to submit a task with default options.

use super::{TaskBuilder, ThreadPool};
use crate::task::Options;
use crate::{JoinError, JoinHandle, SubmitError};

/// Submitting a task.
impl ThreadPool {
    /// Submits `f` now, like `spawn_blocking`, and returns a handle to its result. Dropping the
    /// handle leaves the task to run.
    ///
    /// If the pool is full, its [policy](crate::RejectionPolicy) decides. A refusal arrives through
    /// the handle. `f` runs in the `tracing` span and the tokio runtime context of this call, and
    /// [dropping that runtime](crate::guide::shutdown) waits for it.
    ///
    /// Tasks run on several threads, so a later one can begin before an earlier one. If the order
    /// matters, await the first task or put both in a [lane](Self::lanes) with a limit of 1.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let pool = surgepool::ThreadPool::new();
    /// assert_eq!(pool.submit(|| 2 + 2).await?, 4);
    /// # Ok::<(), surgepool::JoinError>(()) }).unwrap();
    /// ```
    #[track_caller]
    pub fn submit<F, T>(&self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.task().submit(f)
    }

    /// Waits for capacity, submits `f` and awaits its result. It does nothing until it is polled,
    /// and the rejection policy does not apply. The future borrows the pool: to spawn it, move a
    /// clone of the pool into an `async` block.
    ///
    /// The task waits inside the pool, and starts in its turn even if the future is not polled
    /// again. So unlike a semaphore around `spawn_blocking`, this cannot deadlock inside a stream's
    /// `buffered`.
    ///
    /// # Errors
    ///
    /// If `f` panics or never runs, as when the pool shuts down first. It is refused as saturated
    /// only if it is [shed](crate::Builder::target_delay). On a [paused](Self::pause) pool it
    /// waits.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future [aborts](JoinHandle::abort) the task. If the task has not started, it
    /// never does. If it is running, it is interrupted and keeps its thread until it returns.
    #[track_caller]
    pub fn run<F, T>(&self, f: F) -> impl Future<Output = Result<T, JoinError>> + Send
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.task().run(f)
    }

    /// Submits `f` with no handle. If the pool is full, its policy decides. A panic in `f` goes to
    /// [`on_unobserved_panic`](crate::Builder::on_unobserved_panic).
    ///
    /// # Errors
    ///
    /// Gives `f` back if the pool is shut down, has no thread and cannot start one, or is full and
    /// its policy refuses the task. A [paused](Self::pause) pool is full once its queue is. A task
    /// that the policy ran, discarded or kept is `Ok`. An
    /// [overloaded](crate::Builder::target_delay) pool refuses `f`, and never sheds it later.
    #[track_caller]
    pub fn execute<F: FnOnce() + Send + 'static>(&self, f: F) -> Result<(), SubmitError<F>> {
        self.task().execute(f)
    }

    /// Waits for capacity as [`run`](Self::run) does, and returns as soon as the pool has accepted
    /// `f`. A loop of these calls submits tasks in order, and no faster than the pool can take them.
    ///
    /// The handle is an ordinary one, so dropping it leaves the task to run. The rejection policy
    /// does not apply, and the task is never [shed](crate::Builder::target_delay) once it is
    /// accepted. A [`timeout`](TaskBuilder::timeout) that passes first arrives through the handle.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let pool = surgepool::ThreadPool::builder().max_threads(4).queue_capacity(16).build()?;
    /// for line in 0..1_000 {
    ///     pool.enqueue(move || println!("{line}")).await?;
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Gives `f` back if the pool shuts down or is overloaded before it has accepted the task, or
    /// has no thread and cannot start one. A [paused](Self::pause) pool accepts tasks until its
    /// queue is full, and then this waits.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future cancels the task unless it has started.
    #[track_caller]
    pub fn enqueue<F, T>(
        &self,
        f: F,
    ) -> impl Future<Output = Result<JoinHandle<T>, SubmitError<F>>> + Send
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.task().enqueue(f)
    }

    /// Submits `f` if the pool has capacity, whatever the policy.
    ///
    /// # Errors
    ///
    /// Gives `f` back if the pool is full or shut down, or has no thread and cannot start one. A
    /// [paused](Self::pause) pool is full once its queue is.
    #[track_caller]
    pub fn try_submit<F, T>(&self, f: F) -> Result<JoinHandle<T>, SubmitError<F>>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.task().try_submit(f)
    }

    /// Starts building a task with options, such as a name, a priority, a timeout or a weight.
    #[inline]
    #[track_caller]
    pub fn task(&self) -> TaskBuilder<'_> {
        TaskBuilder::new(self, Options::here())
    }
}
