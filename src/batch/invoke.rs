//! Running a list of tasks for all of their results, or for the first good one.

use std::error::Error;
use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use std::{fmt, vec};

use super::set::{Member, TaskSet};
use crate::engine::Alarm;
use crate::error::{Failure, Unrun};
use crate::pool::Entrance;
use crate::sys::clock::Moment;
use crate::{JoinError, TaskId, ThreadPool};

impl ThreadPool {
    /// Runs every task, waiting for room as needed, and returns their results in input order.
    ///
    /// `tasks` is collected at once; for a long or endless input use [`map`](Self::map).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future aborts the outstanding tasks and loses the results so far.
    #[track_caller]
    pub fn invoke_all<F, T>(
        &self,
        tasks: impl IntoIterator<Item = F>,
    ) -> impl Future<Output = Vec<Result<T, JoinError>>> + Send
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.invoke_all_timeout(tasks, Duration::MAX)
    }

    /// [`invoke_all`](Self::invoke_all), returning at `limit` at the latest. Tasks that have not
    /// finished by then are aborted and reported as [expired](JoinError::is_expired).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future aborts the outstanding tasks and loses the results so far.
    #[track_caller]
    pub fn invoke_all_timeout<F, T>(
        &self,
        tasks: impl IntoIterator<Item = F>,
        limit: Duration,
    ) -> impl Future<Output = Vec<Result<T, JoinError>>> + Send
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let mut batch = Batch::new(self, tasks);
        async move {
            let mut alarm = Alarm::new(self.engine(), Moment::now() + limit);
            let mut results = batch.slots();
            poll_fn(|cx| {
                loop {
                    match batch.poll_next(cx, || alarm.has_rung()) {
                        Poll::Ready(Some((index, result))) => results[index] = Some(result),
                        Poll::Ready(None) => return Poll::Ready(()),
                        Poll::Pending => return alarm.poll(cx),
                    }
                }
            })
            .await;
            batch.conclude(results)
        }
    }

    /// Runs the tasks, waiting for room as needed, until one returns `Ok`. The others are aborted,
    /// and those that have not been submitted never are.
    ///
    /// # Errors
    ///
    /// If none succeeds. The error lists every failure, and is empty if there were no tasks.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future aborts the outstanding tasks.
    #[track_caller]
    pub fn invoke_any<G, T, E>(
        &self,
        tasks: impl IntoIterator<Item = G>,
    ) -> impl Future<Output = Result<T, InvokeAnyError<E>>> + Send
    where
        G: FnOnce() -> Result<T, E> + Send + 'static,
        T: Send + 'static,
        E: Send + 'static,
    {
        let batch = Batch::new(self, tasks);
        async move {
            // A local, so that the losers are aborted on return and not when the future drops.
            let mut batch = batch;
            let mut failures = batch.slots();
            while let Some((index, result)) = poll_fn(|cx| batch.poll_next(cx, || false)).await {
                failures[index] = Some(match result {
                    Ok(Ok(winner)) => return Ok(winner),
                    Ok(Err(error)) => TaskFailure::Returned(error),
                    Err(error) => TaskFailure::Join(error),
                });
            }
            Err(InvokeAnyError { failures: failures.into_iter().flatten().collect() })
        }
    }
}

/// Feeds a list of tasks to a pool as room allows, and yields their results by index.
struct Batch<F, T> {
    unsubmitted: vec::IntoIter<F>,
    entrance: Entrance,
    submitted: TaskSet<T>,
    ids: Vec<TaskId>,
}

impl<F: FnOnce() -> T + Send + 'static, T: Send + 'static> Batch<F, T> {
    #[track_caller]
    fn new(pool: &ThreadPool, tasks: impl IntoIterator<Item = F>) -> Batch<F, T> {
        let unsubmitted = tasks.into_iter().collect::<Vec<F>>().into_iter();
        let entrance = Entrance::new(pool);
        Batch { unsubmitted, entrance, submitted: TaskSet::new(), ids: Vec::new() }
    }

    /// An empty slot for each task, before any is submitted.
    fn slots<U>(&self) -> Vec<Option<U>> {
        std::iter::repeat_with(|| None).take(self.unsubmitted.len()).collect()
    }

    /// Results and the limit are looked at before each submission, so that neither waits for room.
    fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
        is_late: impl Fn() -> bool,
    ) -> Poll<Option<(usize, Result<T, JoinError>)>> {
        loop {
            match self.submitted.poll_finished(cx) {
                Poll::Ready(Some(member)) => return Poll::Ready(Some(open(member))),
                other if self.unsubmitted.len() == 0 => return other.map(|_| None),
                _ if is_late() => return Poll::Ready(None),
                _ => {}
            }
            // After shutdown the submission is refused, and that is the task's result.
            let _ = ready!(self.entrance.poll_room(cx));
            let task = self.unsubmitted.next().expect("one is left");
            let handle = self.entrance.submit(task);
            self.ids.push(self.submitted.insert(handle).id());
        }
    }

    /// Fills the gaps in `results` with what has finished since, or else as expired.
    fn conclude(
        mut self,
        mut results: Vec<Option<Result<T, JoinError>>>,
    ) -> Vec<Result<T, JoinError>> {
        while let Some((index, result)) = self.submitted.try_finished().map(open) {
            results[index] = Some(result);
        }
        let fill = |(index, result): (usize, Option<Result<T, JoinError>>)| {
            result.unwrap_or_else(|| {
                let id = self.ids.get(index).copied().unwrap_or_else(TaskId::next);
                Err(JoinError::new(id, Failure::Unrun(Unrun::Expired)))
            })
        };
        results.into_iter().enumerate().map(fill).collect()
    }
}

fn open<T>((index, handle): Member<T>) -> (usize, Result<T, JoinError>) {
    (index as usize, handle.take())
}

/// No task of [`ThreadPool::invoke_any`] succeeded.
#[derive(Debug)]
pub struct InvokeAnyError<E> {
    failures: Vec<TaskFailure<E>>,
}

impl<E> InvokeAnyError<E> {
    /// How each task failed, in input order.
    pub fn failures(&self) -> &[TaskFailure<E>] {
        &self.failures
    }

    /// [`failures`](Self::failures), owned.
    pub fn into_failures(self) -> Vec<TaskFailure<E>> {
        self.failures
    }
}

impl<E: fmt::Display> fmt::Display for InvokeAnyError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.failures.as_slice() {
            [] => f.write_str("there were no tasks to run"),
            [only] => write!(f, "the only task failed: {only}"),
            all @ [first, ..] => {
                write!(f, "all {} tasks failed, the first with: {first}", all.len())
            }
        }
    }
}

impl<E: fmt::Debug + fmt::Display> Error for InvokeAnyError<E> {}

/// How one task of [`ThreadPool::invoke_any`] failed.
#[derive(Debug)]
pub enum TaskFailure<E> {
    /// It ran and returned this error.
    Returned(E),
    /// It panicked, or never ran.
    Join(JoinError),
}

impl<E: fmt::Display> fmt::Display for TaskFailure<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            TaskFailure::Returned(error) => error.fmt(f),
            TaskFailure::Join(error) => error.fmt(f),
        }
    }
}
