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
use crate::task::{
    Flag, Header, Interest, Job, Large, Once, Options, TaskRef, TypedRef, WhenFull, is_large,
};
use crate::{JoinError, JoinHandle, RejectReason, RejectionPolicy, SubmitError, Task};

/// Options for one task, from [`ThreadPool::task`] or [`Lanes::task`](crate::Lanes::task). Set the
/// options, and then give it the closure.
///
/// ```
/// use std::time::Duration;
///
/// let pool = surgepool::ThreadPool::new();
/// let task = pool.task().name("resize").priority(5).timeout(Duration::from_secs(60));
/// let handle = task.submit(|| 7);
/// assert_eq!(handle.blocking_join().unwrap(), 7);
/// ```
#[derive(Clone, Debug)]
#[must_use = "a task builder does nothing until it is given a closure"]
pub struct TaskBuilder<'a> {
    pub(super) pool: &'a ThreadPool,
    pub(super) options: Options,
    pub(super) missed_ticks: MissedTickBehavior,
}

/// Setting the task's options.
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

    /// Sets the task's priority, both in the queue and while it waits for capacity. Higher
    /// priorities go first, and equal priorities go in order of arrival unless a limit or a
    /// [lane](crate::Lanes) holds a task back. Default: 0.
    pub fn priority(mut self, priority: i32) -> Self {
        self.options.priority = priority;
        self
    }

    /// Limits the task's time, counted from submission, or from the due time if it is scheduled.
    ///
    /// A task that has not started by then never does, and resolves as
    /// [expired](JoinError::is_expired). A task that is running is [interrupted](crate::interrupt).
    /// Every wait counts: for capacity, a lane, weight or a paused pool. To leave all waiting out,
    /// use [`run_timeout`](Self::run_timeout).
    ///
    /// For a periodic task the limit applies to each run, and later runs still happen. It counts from
    /// the run's due time, or from the end of the run before if that is later.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.options.extras().timing.limit = Some(limit);
        self
    }

    /// [Interrupts](crate::interrupt) a run that has lasted for `limit`. No kind of waiting counts,
    /// so the task never expires because of it.
    ///
    /// It applies to each run of a periodic task. If the task has a [`timeout`](Self::timeout) too,
    /// the earlier of the two fires. The handle resolves only when the closure returns, so a call that
    /// can block for ever needs [`on_request`](crate::interrupt::on_request) to break it.
    pub fn run_timeout(mut self, limit: Duration) -> Self {
        self.options.extras().timing.run_limit = Some(limit);
        self
    }

    /// Says how much of the pool's [`weight_limit`](crate::Builder::weight_limit) the task uses while
    /// it runs, such as the bytes that it will allocate. Default: 0.
    ///
    /// The task stays queued, with no thread, until it fits beside the running tasks. Later tasks
    /// with a weight wait behind it, unless their priority is higher. A task that is heavier than the
    /// whole limit is refused as [`TooHeavy`](RejectReason::TooHeavy). Whether or not the pool has
    /// a limit, the weight is also what the task costs its key in [lanes with
    /// shares](crate::Lanes::with_shares).
    pub fn weight(mut self, weight: u64) -> Self {
        self.options.extras().weight = weight;
        self
    }

    /// Puts the task in the kind with this name. By default a task's kind is its closure's type and
    /// the line that submits it.
    ///
    /// Tasks with equal names are one kind, whatever their closures and lines. The
    /// [CPU limit](crate::guide::cpu_limit) throttles kinds separately, so naming a job's size keeps
    /// small jobs fast while large ones take turns. The name appears in
    /// [`KindStats::name`](crate::KindStats::name). Each name is kept for the life of the process.
    ///
    /// ```
    /// # let (pool, bytes) = (surgepool::ThreadPool::adaptive(), vec![0u8; 64]);
    /// let kind = if bytes.len() > 1 << 20 { "large image" } else { "small image" };
    /// let length = pool.task().kind(kind).submit(move || bytes.len()).blocking_join()?;
    /// assert_eq!(pool.profile()[0].name, "small image");
    /// # Ok::<(), surgepool::JoinError>(())
    /// ```
    pub fn kind(mut self, name: &'static str) -> Self {
        self.options.name_kind(name);
        self
    }

    /// Runs the task in `span` instead of the caller's current span, or in none with
    /// `Span::none()`. A task keeps its span open. So a periodic task has no span unless this gives
    /// it one. A span keeps its parent open too, so in a long chain of tasks that each choose a new
    /// span, make those with `parent: None`.
    pub fn span(mut self, span: tracing::Span) -> Self {
        self.options.extras().span = Some(span);
        self
    }

    /// What a fixed-rate task does after an overrun. Default: `Burst`. See the
    /// [guide](crate::guide::scheduling).
    pub fn missed_ticks(mut self, behavior: MissedTickBehavior) -> Self {
        self.missed_ticks = behavior;
        self
    }
}

/// Submitting the task.
impl TaskBuilder<'_> {
    /// [`ThreadPool::submit`] with these options. A refusal arrives through the handle, even
    /// [`TooHeavy`](RejectReason::TooHeavy), to which the rejection policy does not apply.
    pub fn submit<F, T>(self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let engine = self.pool.engine();
        let cell = once_cell(engine, self.options, f);
        if let Err(refusal) = engine.admit(cell.clone(), WhenFull::Policy) {
            let task: TaskRef = cell.clone();
            if let Err(reason) = apply_policy(self.pool, &task, refusal) {
                engine.end(&task, Unrun::Rejected(reason));
            }
        }
        JoinHandle::new(cell)
    }

    /// [`ThreadPool::run`] with these options. In a [lane](crate::Lanes), it also waits for room in
    /// the lane.
    ///
    /// # Errors
    ///
    /// As for [`ThreadPool::run`]. Also if the task's [`timeout`](Self::timeout) passes before it
    /// starts, or if its [weight](Self::weight) is [above the whole limit](RejectReason::TooHeavy).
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

    /// [`ThreadPool::execute`] with these options.
    ///
    /// # Errors
    ///
    /// As for [`ThreadPool::execute`]. Whatever the policy, it also gives `f` back if its
    /// [weight](Self::weight) is [above the whole limit](RejectReason::TooHeavy), or if it has a
    /// [lane](crate::Lanes) and that or the pool is full. A task that must wait for weight needs
    /// room in the queue, even if a thread is free.
    pub fn execute<F: FnOnce() + Send + 'static>(mut self, f: F) -> Result<(), SubmitError<F>> {
        let engine = self.pool.engine();
        self.options.set(Flag::Promised);
        let cell = once_cell(engine, self.options, f);
        cell.header.set_interest(Interest::Detached);
        let Err(refusal) = engine.admit(cell.clone(), WhenFull::Policy) else { return Ok(()) };
        let task: TaskRef = cell.clone();
        apply_policy(self.pool, &task, refusal).map_err(|reason| give_back(engine, &cell, reason))
    }

    /// [`ThreadPool::try_submit`] with these options.
    ///
    /// # Errors
    ///
    /// As for [`ThreadPool::try_submit`]. It also gives `f` back if its [weight](Self::weight) is
    /// [above the whole limit](RejectReason::TooHeavy), or if its [lane](crate::Lanes) is full, or
    /// has a backlog while the pool is overloaded. A task that must wait for weight needs room in
    /// the queue, even if a thread is free.
    pub fn try_submit<F, T>(self, f: F) -> Result<JoinHandle<T>, SubmitError<F>>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let engine = self.pool.engine();
        let cell = once_cell(engine, self.options, f);
        match engine.admit(cell.clone(), WhenFull::Try) {
            Ok(()) => Ok(JoinHandle::new(cell)),
            Err(refusal) => Err(give_back(engine, &cell, refusal.reason())),
        }
    }

    /// Submits `f`, which waits for capacity if the pool is full. Dropping the handle aborts the
    /// task.
    pub(crate) fn submit_or_wait<F, T>(self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        submit_without_policy(self.pool.engine(), self.options, WhenFull::Wait, f).abort_on_drop()
    }
}

pub(super) fn once_cell<F, T>(engine: &Engine, options: Options, f: F) -> TypedRef<F, T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    if const { is_large::<F, T>() } {
        new_cell(engine, options, Large(Box::new(f)))
    } else {
        small_cell(engine, options, f)
    }
}

/// A function of its own, so that a large closure's caller keeps no stack for its copies.
fn small_cell<F, T>(engine: &Engine, options: Options, f: F) -> TypedRef<F, T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    new_cell(engine, options, Once(f))
}

pub(super) fn new_cell<J: Job>(
    engine: &Engine,
    options: Options,
    job: J,
) -> TypedRef<J::Closure, J::Output> {
    let header = Header::new::<J::Closure>(Arc::clone(&engine.shared), options, Moment::now);
    crate::task::new_cell(header, job)
}

/// Makes the handle for a submitted task. If the engine's `answer` is a refusal, the task is first
/// completed with that error.
pub(super) fn into_handle<F: 'static, T: 'static>(
    engine: &Engine,
    cell: TypedRef<F, T>,
    answer: Result<(), Refusal>,
) -> JoinHandle<T> {
    if let Err(refusal) = answer {
        engine.end(&(cell.clone() as TaskRef), Unrun::Rejected(refusal.reason()));
    }
    JoinHandle::new(cell)
}

/// Submits `f` without applying the rejection policy. A refusal arrives through the handle.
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
    let cell = once_cell(engine, options, f);
    let answer = engine.admit(cell.clone(), when_full);
    into_handle(engine, cell, answer)
}

/// Applies the rejection policy to a refused task. Returns `Err` if no policy ran, discarded or
/// kept the task, so that the submitter must report the refusal.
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
            if task.header.has(Flag::RunByCaller) {
                engine.end_callers_run(&task.header);
            }
        }
        Refusal::Full(RejectionPolicy::Custom(policy)) => {
            engine.log_unrun(&task.header, Unrun::Rejected(RejectReason::Saturated));
            contain("the rejection policy", move || (policy.0)(Task::new(Arc::clone(task)), pool));
        }
        refusal => return Err(refusal.reason()),
    }
    Ok(())
}

pub(super) fn give_back<F, T>(
    engine: &Engine,
    cell: &TypedRef<F, T>,
    reason: RejectReason,
) -> SubmitError<F>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    engine.log_unrun(&cell.header, Unrun::Rejected(reason));
    SubmitError::new(reason, cell.take_closure())
}
