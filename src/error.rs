//! Why a task was refused, or gave no result.

use std::any::Any;
use std::error::Error;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use std::{fmt, io};

use crate::sys::contain::{self, Payload};
use crate::task::TaskId;

/// Why a pool refused a task.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RejectReason {
    /// The task could not start and the queue was full, or its [lane](crate::Lanes) was full, or it
    /// was [shed](crate::Builder::target_delay). A task cannot start while every thread is busy,
    /// the CPU limit or its weight holds it back, or the pool is paused.
    Saturated,
    /// The pool had been shut down.
    Shutdown,
    /// The task needed a thread, and none could be started.
    SpawnFailed,
    /// The task's [weight](crate::TaskBuilder::weight) is above the pool's whole
    /// [limit](crate::Builder::weight_limit), so it could never start.
    TooHeavy,
}

impl fmt::Display for RejectReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            RejectReason::Saturated => "the pool is saturated",
            RejectReason::Shutdown => "the pool is shut down",
            RejectReason::SpawnFailed => "the pool could not spawn a thread",
            RejectReason::TooHeavy => "the task is heavier than the pool's whole weight limit",
        })
    }
}

/// A refused task, with its closure.
pub struct SubmitError<F> {
    reason: RejectReason,
    /// Never locked: the mutex makes the error `Sync` for any closure.
    closure: Mutex<F>,
}

impl<F> SubmitError<F> {
    pub(crate) fn new(reason: RejectReason, closure: F) -> SubmitError<F> {
        SubmitError { reason, closure: Mutex::new(closure) }
    }

    /// Why the task was refused.
    pub fn reason(&self) -> RejectReason {
        self.reason
    }

    /// The closure, which has not run.
    pub fn into_inner(self) -> F {
        self.closure.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<F> fmt::Debug for SubmitError<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SubmitError").field("reason", &self.reason).finish_non_exhaustive()
    }
}

impl<F> fmt::Display for SubmitError<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "task was rejected: {}", self.reason)
    }
}

impl<F> Error for SubmitError<F> {}

/// The pool was shut down, so no capacity can be reserved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ShutdownError;

impl fmt::Display for ShutdownError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        RejectReason::Shutdown.fmt(f)
    }
}

impl Error for ShutdownError {}

/// The ways in which a task ends without running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unrun {
    Cancelled,
    Rejected(RejectReason),
    Discarded,
    Expired,
}

impl Unrun {
    pub(crate) const ALL: [Unrun; 7] = [
        Unrun::Cancelled,
        Unrun::Discarded,
        Unrun::Expired,
        Unrun::Rejected(RejectReason::Saturated),
        Unrun::Rejected(RejectReason::Shutdown),
        Unrun::Rejected(RejectReason::SpawnFailed),
        Unrun::Rejected(RejectReason::TooHeavy),
    ];

    pub(crate) fn index(self) -> u64 {
        Unrun::ALL.iter().position(|other| *other == self).expect("all are listed") as u64
    }
}

pub(crate) enum Failure {
    Unrun(Unrun),
    Panic(Box<Panic>),
}

impl Failure {
    pub(crate) fn panic(payload: Payload, waited: Option<Duration>) -> Failure {
        Failure::Panic(Box::new(Panic {
            payload: Mutex::new(payload),
            waited,
            shows_message: true,
        }))
    }
}

pub(crate) struct Panic {
    /// The mutex makes the payload `Sync`.
    payload: Mutex<Payload>,
    /// How long the task waited to start, for the `on_unobserved_panic` hook.
    pub(crate) waited: Option<Duration>,
    /// False once the error has been put in an `io::Error`.
    shows_message: bool,
}

impl Panic {
    pub(crate) fn into_payload(self) -> Payload {
        self.payload.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A task gave no result: it panicked, or was cancelled, rejected, discarded or expired.
///
/// For a panic, `Display` and `Debug` quote the message, with control characters escaped. An
/// [`io::Error`] that is made from a `JoinError` does not show the message.
pub struct JoinError {
    id: TaskId,
    failure: Failure,
}

impl JoinError {
    pub(crate) fn new(id: TaskId, failure: Failure) -> JoinError {
        JoinError { id, failure }
    }

    /// The task panicked.
    pub fn is_panic(&self) -> bool {
        matches!(self.failure, Failure::Panic(_))
    }

    /// The task was cancelled before it started, by a handle or by a shutdown. This is also
    /// true of a periodic task that has been stopped.
    pub fn is_cancelled(&self) -> bool {
        matches!(self.failure, Failure::Unrun(Unrun::Cancelled))
    }

    /// The pool refused the task; [`reject_reason`](Self::reject_reason) says why.
    pub fn is_rejected(&self) -> bool {
        self.reject_reason().is_some()
    }

    /// The rejection policy dropped the task.
    pub fn is_discarded(&self) -> bool {
        matches!(self.failure, Failure::Unrun(Unrun::Discarded))
    }

    /// The task's timeout passed before it started, or the limit of `invoke_all_timeout` passed
    /// before it finished.
    pub fn is_expired(&self) -> bool {
        matches!(self.failure, Failure::Unrun(Unrun::Expired))
    }

    /// Why the pool refused the task, if it did.
    pub fn reject_reason(&self) -> Option<RejectReason> {
        match self.failure {
            Failure::Unrun(Unrun::Rejected(reason)) => Some(reason),
            _ => None,
        }
    }

    /// The panic's payload, for [`std::panic::resume_unwind`].
    ///
    /// # Panics
    ///
    /// If the task did not panic.
    #[track_caller]
    pub fn into_panic(self) -> Box<dyn Any + Send> {
        match self.try_into_panic() {
            Ok(payload) => payload,
            Err(error) => panic!("`into_panic` needs a panic, but {error}"),
        }
    }

    /// The panic's payload.
    ///
    /// # Errors
    ///
    /// Gives the error back if the task did not panic.
    pub fn try_into_panic(self) -> Result<Box<dyn Any + Send>, JoinError> {
        let JoinError { id, failure } = self;
        match failure {
            Failure::Panic(panic) => Ok(panic.into_payload()),
            failure => Err(JoinError { id, failure }),
        }
    }

    /// The task that failed.
    pub fn id(&self) -> TaskId {
        self.id
    }
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "task {} ", self.id)?;
        match &self.failure {
            Failure::Unrun(Unrun::Cancelled) => f.write_str("was cancelled"),
            Failure::Unrun(Unrun::Rejected(reason)) => write!(f, "was rejected: {reason}"),
            Failure::Unrun(Unrun::Discarded) => f.write_str("was discarded: the pool is saturated"),
            Failure::Unrun(Unrun::Expired) => f.write_str("expired: its time limit passed"),
            Failure::Panic(panic) if !panic.shows_message => f.write_str("panicked"),
            Failure::Panic(panic) => {
                let payload = panic.payload.lock().unwrap_or_else(PoisonError::into_inner);
                let text = contain::message(&**payload).map(str::to_owned);
                drop(payload);
                match text {
                    Some(text) => write!(f, "panicked with message {text:?}"),
                    None => f.write_str("panicked"),
                }
            }
        }
    }
}

impl fmt::Debug for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JoinError({self})")
    }
}

impl Error for JoinError {}

/// The kind is `TimedOut` for an expired task and `Other` for the rest.
///
/// Programs often send an `io::Error`'s text to a client, so it leaves out a panic's message. To
/// get the payload, [downcast](io::Error::downcast) to `JoinError` and call
/// [`into_panic`](JoinError::into_panic).
impl From<JoinError> for io::Error {
    fn from(mut error: JoinError) -> io::Error {
        if let Failure::Panic(panic) = &mut error.failure {
            panic.shows_message = false;
        }
        let kind = if error.is_expired() { io::ErrorKind::TimedOut } else { io::ErrorKind::Other };
        io::Error::new(kind, error)
    }
}
