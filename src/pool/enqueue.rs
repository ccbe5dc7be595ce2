//! Waiting until the pool has accepted a task, without waiting for its result.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use tokio::task::coop;

use super::TaskBuilder;
use super::task_builder::{give_back, once_cell};
use crate::sys::spin;
use crate::task::{Flag, Header, Place, WhenFull};
use crate::{JoinHandle, RejectReason, SubmitError};

/// Waiting until the pool has accepted the task.
impl TaskBuilder<'_> {
    /// [`ThreadPool::enqueue`](crate::ThreadPool::enqueue) with these options. In a
    /// [lane](crate::Lanes), it also waits for room in the lane.
    ///
    /// # Errors
    ///
    /// As for [`ThreadPool::enqueue`](crate::ThreadPool::enqueue). It also gives `f` back, without
    /// waiting, if its [weight](Self::weight) is [above the whole limit](RejectReason::TooHeavy).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future cancels the task unless it has started.
    pub async fn enqueue<F, T>(mut self, f: F) -> Result<JoinHandle<T>, SubmitError<F>>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let engine = self.pool.engine();
        self.options.set(Flag::Promised);
        let cell = once_cell(engine, self.options, f);
        if let Err(refusal) = engine.admit(cell.clone(), WhenFull::Wait) {
            return Err(give_back(engine, &cell, refusal.reason()));
        }

        let mut waiting = CancelOnDrop(Some(JoinHandle::new(cell.clone())));
        let answer = poll_fn(|cx| waiting.poll_answer(&cell.header, cx)).await;
        let handle = waiting.0.take().expect("it is taken only here");
        match answer {
            Ok(()) => Ok(handle),
            Err(reason) => Err(give_back(engine, &cell, reason)),
        }
    }
}

/// The handle of a task whose submitter has not been answered yet.
struct CancelOnDrop<T>(Option<JoinHandle<T>>);

impl<T> CancelOnDrop<T> {
    /// The pool wakes the handle's waker when it accepts or refuses the task, as it does for a result.
    fn poll_answer(&self, task: &Header, cx: &mut Context<'_>) -> Poll<Result<(), RejectReason>> {
        let budget = ready!(coop::poll_proceed(cx));
        let handle = self.0.as_ref().expect("it is polled until it is taken");
        if answer(task).is_none() && task.pool.traits.spins {
            spin::for_result(cx.waker(), || answer(task).is_some());
        }
        if answer(task).is_none() {
            let is_pending = handle.register(cx.waker());
            // An answer that came before the waker was registered has woken nobody.
            if is_pending && answer(task).is_none() {
                return Poll::Pending;
            }
        }
        budget.made_progress();
        // A task that has ended with no answer has expired, which its handle will say.
        Poll::Ready(answer(task).unwrap_or(Ok(())))
    }
}

fn answer(task: &Header) -> Option<Result<(), RejectReason>> {
    if let Place::Refused(reason) = task.place() {
        return Some(Err(reason));
    }
    task.has(Flag::Accepted).then_some(Ok(()))
}

impl<T> Drop for CancelOnDrop<T> {
    fn drop(&mut self) {
        if let Some(handle) = &self.0 {
            handle.cancel();
        }
    }
}
