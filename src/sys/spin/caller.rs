//! How a caller spins while it waits for a task's result. The two ends of a stream, reader or
//! writer also use this to wait for each other.

use std::cell::Cell;
use std::task::Waker;
use std::time::Duration;

use super::pause;
use crate::sys::clock::Moment;
use crate::sys::sync::IS_MODEL;

/// How long a poll may spin for a result: enough for the worker to return from the system call that
/// woke this thread.
const RESULT_SPIN: Duration = Duration::from_micros(12);
/// About the longest that a sleeping runtime takes to poll a task that has been woken.
const WAKE_SPIN: Duration = Duration::from_micros(60);
/// How many times in a row the same caller must wait on a thread before it may spin. That suggests
/// that the thread has no other async task to run.
const STREAK: u8 = 4;
const MAX_BACKOFF: u8 = 127;

/// The caller that most recently waited on this thread, and its back-off state.
#[derive(Clone, Copy)]
struct Caller {
    id: usize,
    /// How many more waits go without a spin.
    skips_left: u8,
    /// What `skips_left` becomes if the next spin fails. It doubles after a failed spin, and halves
    /// after a successful spin.
    backoff: u8,
}

thread_local! {
    static CALLER: Cell<Caller> = const { Cell::new(Caller { id: 0, skips_left: 0, backoff: 0 }) };
}

/// Spins briefly until `is_ready`. A caller that awaits one short task after another then avoids
/// putting its runtime to sleep each time.
///
/// Returns immediately if several callers, told apart by their wakers, have been waiting on this
/// thread, because the thread then has better things to do than spin.
pub(crate) fn for_result(waker: &Waker, is_ready: impl Fn() -> bool) {
    spin(waker.data().addr(), RESULT_SPIN, is_ready);
}

/// Like `for_result`, for a worker that waits for the async end of a stream, reader or writer,
/// which `id` identifies.
///
/// `has_woken` means that the worker has had to wake the async end. That end was therefore keeping
/// up, and the spin is extended to give its runtime time to wake.
pub(crate) fn for_other_end(id: usize, has_woken: bool, is_ready: impl Fn() -> bool) {
    let longest = if has_woken { WAKE_SPIN } else { RESULT_SPIN };
    spin(id, longest, is_ready);
}

fn spin(id: usize, longest: Duration, is_ready: impl Fn() -> bool) {
    if IS_MODEL {
        return;
    }
    let mut caller = CALLER.get();
    if caller.id != id {
        caller.id = id;
        caller.skips_left = caller.skips_left.max(STREAK);
    } else if caller.skips_left > 0 {
        caller.skips_left -= 1;
    } else {
        let deadline = Moment::now() + longest;
        while !is_ready() && Moment::now() < deadline {
            pause();
        }
        if is_ready() {
            caller.backoff /= 2;
        } else {
            caller.skips_left = caller.backoff;
            caller.backoff = (2 * caller.backoff + 1).min(MAX_BACKOFF);
        }
    }
    CALLER.set(caller);
}
