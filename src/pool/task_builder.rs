//! Per-task options, and the path from a closure to the engine.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::MissedTickBehavior;

use super::ThreadPool;
use crate::engine::{Engine, Refusal};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::sys::contain::{contain, log};
use crate::task::{Header, Interest, Job, Once, Options, TaskRef, TypedRef, WhenFull};
use crate::{JoinError, JoinHandle, RejectReason, RejectionPolicy, SubmitError, Task};

/// Options for one task, from [`ThreadPool::task`].
///
/// ```
/// use std::time::Duration;
///
/// let pool = surgepool::ThreadPool::new();
/// let handle = pool.task().name("resize").priority(5).timeout(Duration::from_secs(60)).submit(|| 7);
/// assert_eq!(handle.blocking_join().unwrap(), 7);
/// ```
#[derive(Clone, Debug)]
#[must_use = "a task builder does nothing until it is given a closure"]
pub struct TaskBuilder<'a> {
    pub(super) pool: &'a ThreadPool,
    pub(super) options: Options,
    pub(super) missed_ticks: MissedTickBehavior,
}

impl<'a> TaskBuilder<'a> {
    #[inline]
    pub(crate) fn new(pool: &'a ThreadPool, options: Options) -> TaskBuilder<'a> {
        TaskBuilder { pool, options, missed_ticks: MissedTickBehavior::Burst }
    }

    /// Names the task in hooks, listings and logs.
    pub fn name(mut self, name: impl Into<Cow<'static, str>>) -> Self {
        self.options.extras().name = Some(name.into());
        self
    }

    /// Higher priorities leave the queue and the line for room first, and equal ones in order of arrival. Default: 0.
    pub fn priority(mut self, priority: i32) -> Self {
        self.options.priority = priority;
        self
    }

    /// Limits the task's time, counted from submission, or from the due time if it is scheduled.
    ///
    /// A task that has not started by then never does, and resolves as
    /// [expired](JoinError::is_expired). One that is running is [interrupted](crate::interrupt).
    /// For [`run`](Self::run) the wait for room counts too. For a series the limit holds for each
    /// run, and the series goes on.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.options.extras().timing.limit = Some(limit);
        self
    }

    /// Runs the task in `span` instead of the caller's current span, or in none with
    /// `Span::none()`. A task keeps its span open, so give a long series one of its own.
    pub fn span(mut self, span: tracing::Span) -> Self {
        self.options.extras().span = Some(span);
        self
    }

    /// What a fixed-rate series does after an overrun. Default: `Burst`. See the
    /// [guide](crate::guide::scheduling).
    pub fn missed_ticks(mut self, behavior: MissedTickBehavior) -> Self {
        self.missed_ticks = behavior;
        self
    }

    /// [`ThreadPool::submit`] with these options.
    #[inline]
    pub fn submit<F, T>(self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let engine = self.pool.engine();
        let cell = new_cell(engine, self.options, Once(f));
        if let Err(refusal) = engine.admit(cell.clone(), WhenFull::Policy) {
            let task: TaskRef = cell.clone();
            if let Err(reason) = apply_policy(self.pool, &task, refusal) {
                engine.end(&task, Unrun::Rejected(reason));
            }
        }
        JoinHandle::new(cell)
    }

    /// [`ThreadPool::try_submit`] with these options.
    ///
    /// # Errors
    ///
    /// Gives `f` back if it is refused.
    pub fn try_submit<F, T>(self, f: F) -> Result<JoinHandle<T>, SubmitError<F>>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let engine = self.pool.engine();
        let cell = new_cell(engine, self.options, Once(f));
        match engine.admit(cell.clone(), WhenFull::Try) {
            Ok(()) => Ok(JoinHandle::new(cell)),
            Err(refusal) => Err(give_back(engine, &cell, refusal.reason())),
        }
    }

    /// [`ThreadPool::execute`] with these options.
    ///
    /// # Errors
    ///
    /// Gives `f` back if it is refused.
    pub fn execute<F: FnOnce() + Send + 'static>(self, f: F) -> Result<(), SubmitError<F>> {
        let engine = self.pool.engine();
        let cell = new_cell(engine, self.options, Once(f));
        cell.header.set_interest(Interest::Detached);
        engine.admit(cell.clone(), WhenFull::Policy).or_else(|refusal| {
            apply_policy(self.pool, &(cell.clone() as TaskRef), refusal)
                .map_err(|reason| give_back(engine, &cell, reason))
        })
    }

    /// [`ThreadPool::run`] with these options.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future aborts the task.
    pub async fn run<F, T>(self, f: F) -> Result<T, JoinError>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.submit_or_wait(f).await
    }

    /// Submits `f`, to the line if the pool is full. The handle aborts it on drop.
    #[inline]
    pub(crate) fn submit_or_wait<F, T>(self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        submit_without_policy(self.pool.engine(), self.options, WhenFull::Wait, f).abort_on_drop()
    }
}

#[inline(always)]
pub(super) fn new_cell<J: Job>(engine: &Engine, options: Options, job: J) -> TypedRef<J> {
    crate::task::new_cell(
        Header::new::<J::Closure>(Arc::clone(&engine.shared), options, Moment::now),
        job,
    )
}

/// A handle to a task that the engine has been asked to take, resolved if it would not.
pub(super) fn into_handle<J: Job>(
    engine: &Engine,
    cell: TypedRef<J>,
    answer: Result<(), Refusal>,
) -> JoinHandle<J::Output> {
    if let Err(refusal) = answer {
        engine.end(&(cell.clone() as TaskRef), Unrun::Rejected(refusal.reason()));
    }
    JoinHandle::new(cell)
}

/// Submits `f` where the rejection policy takes no part. A refusal arrives through the handle.
#[inline]
pub(crate) fn submit_without_policy<F, T>(
    engine: &Engine,
    options: Options,
    when_full: WhenFull,
    f: F,
) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    let cell = new_cell(engine, options, Once(f));
    let answer = engine.admit(cell.clone(), when_full);
    if matches!(when_full, WhenFull::Wait | WhenFull::Follow) {
        cell.header.update_hold();
    }
    into_handle(engine, cell, answer)
}

/// `Err` if the task is still the submitter's.
#[cold]
fn apply_policy(pool: &ThreadPool, task: &TaskRef, refusal: Refusal) -> Result<(), RejectReason> {
    let engine = pool.engine();
    match refusal {
        Refusal::Full(RejectionPolicy::Discard | RejectionPolicy::DiscardOldest) => {
            engine.end(task, Unrun::Discarded);
        }
        Refusal::Full(RejectionPolicy::CallerRuns) => {
            let name = &engine.shared.name;
            log!(debug, pool = name, task = %task.header.info(), "task rejected: its caller runs it");
            Task::new(Arc::clone(task)).run();
        }
        Refusal::Full(RejectionPolicy::Custom(policy)) => {
            engine.log_unrun(&task.header, Unrun::Rejected(RejectReason::Saturated));
            contain("the rejection policy", move || (policy.0)(Task::new(Arc::clone(task)), pool));
        }
        refusal => return Err(refusal.reason()),
    }
    Ok(())
}

#[cold]
fn give_back<F, T>(
    engine: &Engine,
    cell: &TypedRef<Once<F>>,
    reason: RejectReason,
) -> SubmitError<F>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    engine.log_unrun(&cell.header, Unrun::Rejected(reason));
    SubmitError::new(reason, cell.take_job().0)
}
