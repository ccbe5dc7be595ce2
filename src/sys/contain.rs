//! Keeps a panic in user code from unwinding through the pool.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Waker;

pub(crate) type Payload = Box<dyn Any + Send>;

/// Emits a `tracing` event. The subscriber is user code, so a panic in it is caught.
macro_rules! log {
    ($level:ident, $($event:tt)+) => {
        if let Err(payload) = $crate::sys::contain::catch(|| tracing::$level!(target: "surgepool", $($event)+)) {
            $crate::sys::contain::dispose(payload);
        }
    };
}
pub(crate) use log;

pub(crate) fn catch<R>(f: impl FnOnce() -> R) -> Result<R, Payload> {
    catch_unwind(AssertUnwindSafe(f))
}

/// Runs `f`. If it panics, logs "`what` panicked" and returns `None`.
pub(crate) fn contain<R>(what: &'static str, f: impl FnOnce() -> R) -> Option<R> {
    match catch(f) {
        Ok(value) => Some(value),
        Err(payload) => {
            report(what, payload);
            None
        }
    }
}

pub(crate) fn drop_contained<T>(value: T) {
    contain("a destructor", move || drop(value));
}

#[inline]
pub(crate) fn wake(waker: Waker) {
    contain("a waker", move || waker.wake());
}

fn report(what: &'static str, payload: Payload) {
    log!(error, panic = message(&*payload), "{what} panicked");
    dispose(payload);
}

/// Drops a panic payload. The payload's destructor may itself panic with a new payload, and so on
/// for ever, so after a few rounds the remaining payload is leaked.
pub(crate) fn dispose(mut payload: Payload) {
    for _ in 0..8 {
        match catch(move || drop(payload)) {
            Ok(()) => return,
            Err(next) => payload = next,
        }
    }
    std::mem::forget(payload);
}

/// The text of a panic, if it has one.
pub(crate) fn message(payload: &(dyn Any + Send)) -> Option<&str> {
    let literal = payload.downcast_ref::<&str>().copied();
    literal.or_else(|| payload.downcast_ref::<String>().map(String::as_str))
}
