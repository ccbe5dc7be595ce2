//! Running a list of tasks for all of their results, or for the first success.

use std::error::Error;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Poll;
use std::time::Duration;
use std::{fmt, io};

use tokio::task::coop;

use super::set::{JoinWaker, TaskSet};
use crate::engine::Alarm;
use crate::error::{Failure, Unrun};
use crate::sys::clock::Moment;
use crate::sys::sync::Mutex;
use crate::task::Options;
use crate::{AbortHandle, JoinError, TaskBuilder, TaskId, ThreadPool};

/// Running a batch of tasks.
impl ThreadPool {
    /// Runs every task, waiting for capacity as needed, and returns their results in input order.
    ///
    /// All the tasks start to wait for capacity at once, ahead of later callers of the same
    /// priority. For a long or endless input, or to take turns with those callers, use
    /// [`map`](Self::map).
    ///
    /// There is one result for each task. If the pool shuts down, each task that did not run has
    /// an error in its place.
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
        let builder = self.task();
        let tasks: Vec<_> = tasks.into_iter().collect();
        async move {
            let mut alarm = Alarm::new(self.engine(), Moment::now() + limit);
            let mut results = no_results(tasks.len());
            let mut set = TaskSet::new();
            let mut ids = Vec::with_capacity(tasks.len());
            for task in tasks {
                if alarm.has_rung() {
                    break;
                }
                let handle = builder.clone().submit_or_wait(task);
                ids.push(handle.id());
                set.insert(handle);
                coop::consume_budget().await;
            }
            poll_fn(|cx| {
                loop {
                    match set.poll_finished(cx) {
                        Poll::Ready(Some((index, handle))) => results[index] = Some(handle.take()),
                        Poll::Ready(None) => return Poll::Ready(()),
                        Poll::Pending => return alarm.poll(cx),
                    }
                }
            })
            .await;
            while let Some((index, handle)) = set.try_finished() {
                results[index] = Some(handle.take());
            }
            let expired = |index| {
                let id = ids.get(index).copied().unwrap_or_else(TaskId::next);
                Err(JoinError::new(id, Failure::Unrun(Unrun::Expired)))
            };
            let results = results.into_iter().enumerate();
            results.map(|(index, result)| result.unwrap_or_else(|| expired(index))).collect()
        }
    }

    /// Runs the tasks, waiting for capacity as needed, until one returns `Ok`. The others are
    /// aborted, and those that are still waiting for capacity never start.
    ///
    /// # Errors
    ///
    /// If none succeeds. The error lists every failure, and is empty if there were no tasks. On a
    /// [paused](Self::pause) pool the tasks wait.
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
        let builder = TaskBuilder::new(self, Options::around::<G>());
        let tasks: Vec<_> = tasks.into_iter().collect();
        async move {
            let mut failures = no_results(tasks.len());
            let mut set = TaskSet::new();
            let race = Arc::new(Race {
                is_won: AtomicBool::new(false),
                entrants: Mutex::default(),
                caller: set.join_waker(),
            });
            for task in tasks {
                if race.is_won.load(SeqCst) {
                    break;
                }
                let entered = Arc::clone(&race);
                let task = move || {
                    let result = task();
                    if result.is_ok() {
                        entered.win();
                    }
                    result
                };
                let handle = builder.clone().submit_or_wait(task);
                race.enter(set.insert(handle));
                coop::consume_budget().await;
            }
            while let Some((index, handle)) = poll_fn(|cx| set.poll_finished(cx)).await {
                failures[index] = Some(match handle.take() {
                    Ok(Ok(winner)) => return Ok(winner),
                    Ok(Err(error)) => TaskFailure::Returned(error),
                    Err(error) => TaskFailure::Join(error),
                });
            }
            Err(InvokeAnyError { failures: failures.into_iter().flatten().collect() })
        }
    }
}

/// A `None` for each task, to be replaced as the task ends.
fn no_results<T>(count: usize) -> Vec<Option<T>> {
    std::iter::repeat_with(|| None).take(count).collect()
}

/// The tasks of one `invoke_any` call. The first task to succeed cancels the others itself. If it
/// left that to the caller, the pool would give the winner's capacity to another of the tasks
/// before the caller had woken.
struct Race {
    is_won: AtomicBool,
    entrants: Mutex<Vec<AbortHandle>>,
    caller: Arc<JoinWaker>,
}

impl Race {
    fn enter(&self, task: AbortHandle) {
        self.entrants.lock().push(task.clone());
        if self.is_won.load(SeqCst) {
            task.cancel();
        }
    }

    fn win(&self) {
        if self.is_won.swap(true, SeqCst) {
            return;
        }
        let entrants = std::mem::take(&mut *self.entrants.lock());
        // The winner's result will wake the caller, so skip the wake-up for each cancelled task.
        self.caller.muted(|| {
            for task in entrants.iter().rev() {
                task.cancel();
            }
        });
    }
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

/// How a task of [`ThreadPool::invoke_any`] or [`ThreadPool::produce`] failed.
#[derive(Debug)]
pub enum TaskFailure<E> {
    /// It ran and returned this error.
    Returned(E),
    /// It panicked or never ran, or it was a producer and was interrupted.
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

impl<E: fmt::Debug + fmt::Display> Error for TaskFailure<E> {}

/// So that `?` on a [`produce`](ThreadPool::produce) stream keeps the closure's own error.
impl From<TaskFailure<io::Error>> for io::Error {
    fn from(failure: TaskFailure<io::Error>) -> io::Error {
        match failure {
            TaskFailure::Returned(error) => error,
            TaskFailure::Join(error) => error.into(),
        }
    }
}
