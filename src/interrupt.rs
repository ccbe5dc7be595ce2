//! Cooperative interruption of the task that runs on this thread.
//!
//! [`abort`](crate::JoinHandle::abort), a [`timeout`](crate::TaskBuilder::timeout), a
//! [`run_timeout`](crate::TaskBuilder::run_timeout) and
//! [`shutdown_now`](crate::ThreadPool::shutdown_now) request an interrupt. The request belongs to
//! the task: it stays set until the task returns, and never reaches the next task on that thread.
//! Outside a task, nothing is ever interrupted. See the [guide](crate::guide::cancelling).

use std::error::Error;
use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::task::{Callback, current};

/// Whether an interrupt has been requested. Cheap enough for an inner loop.
pub fn is_requested() -> bool {
    current::with_task(|task| task.header.is_interrupted()).unwrap_or(false)
}

/// Why the task was first interrupted, or `None` if it has not been. With this a job can tell "try
/// again" from "stop".
pub fn reason() -> Option<Reason> {
    current::with_task(|task| task.header.interrupt_reason()).flatten()
}

/// The cause of an interrupt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// The task was aborted, or whatever awaited it was dropped.
    Aborted,
    /// The task's `timeout` or `run_timeout` has passed.
    TimedOut,
    /// `shutdown_now` was called, or the drain of `shutdown_gracefully` has ended.
    Shutdown,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Reason::Aborted => "the task was aborted",
            Reason::TimedOut => "the task timed out",
            Reason::Shutdown => "the pool is shutting down",
        })
    }
}

/// `Err` if an interrupt has been requested: [`is_requested`], for use with `?`.
pub fn check() -> Result<(), Interrupted> {
    if is_requested() { Err(Interrupted) } else { Ok(()) }
}

/// Sleeps for `time`, or returns `Err` as soon as an interrupt is requested.
pub fn sleep(time: Duration) -> Result<(), Interrupted> {
    block_until(pending::<()>(), Moment::now() + time).unwrap_or(Ok(()))
}

/// Drives `future` on this thread until it ends. An interrupt drops it and gives `Err`.
///
/// tokio's timers and sockets work here as long as their runtime is being driven.
pub fn block_on<Fut: Future>(future: Fut) -> Result<Fut::Output, Interrupted> {
    block_until(future, Moment::NEVER).expect("a wait without a deadline cannot expire")
}

fn block_until<Fut: Future>(
    future: Fut,
    deadline: Moment,
) -> Option<Result<Fut::Output, Interrupted>> {
    let signal = Signal::new();
    let raised = Arc::clone(&signal);
    let _guard = on_request(move || raised.raise());
    let mut future = pin!(future);
    let poll = |cx: &mut Context<'_>| -> Poll<Result<Fut::Output, Interrupted>> {
        check()?;
        future.as_mut().poll(cx).map(Ok)
    };
    signal.block_on(poll_fn(poll), deadline)
}

/// Calls `f` when an interrupt is requested, to break a blocking call: shut a socket, kill a
/// child, interrupt a query.
///
/// `f` runs at most once: immediately if an interrupt has already been requested, and otherwise on
/// the thread that requests the interrupt, so keep it short. It never runs after the guard's drop
/// has returned, or after the end of the task's current run. A panic in it is logged and goes no
/// further.
pub fn on_request(f: impl FnOnce() + Send + 'static) -> InterruptGuard {
    let callback = Callback::new(f);
    if let Some(task) = current::with_task(Arc::clone) {
        task.arm(&callback);
    }
    InterruptGuard(callback)
}

/// Keeps an [`on_request`] callback armed. If the callback is running on another thread,
/// dropping the guard waits for it.
#[must_use = "the callback is disarmed when the guard drops"]
pub struct InterruptGuard(Arc<Callback>);

impl Drop for InterruptGuard {
    fn drop(&mut self) {
        self.0.disarm();
    }
}

impl fmt::Debug for InterruptGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InterruptGuard").finish_non_exhaustive()
    }
}

/// An interrupt was requested.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interrupted;

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the task was interrupted")
    }
}

impl Error for Interrupted {}

/// The kind is `Other`, because `io::copy`, `read_exact` and their like retry on `Interrupted`.
impl From<Interrupted> for io::Error {
    fn from(error: Interrupted) -> io::Error {
        io::Error::other(error)
    }
}
