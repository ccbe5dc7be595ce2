//! A caller's spin for a result, which a stream's two ends also use to wait for each other.

use std::cell::Cell;
use std::mem;
use std::task::Waker;
use std::time::Duration;

use super::pause;
use crate::sys::clock::Moment;
use crate::sys::sync::IS_MODEL;

/// How long a poll may wait for a result: enough for a worker to get out of a wake-up call.
const RESULT_SPIN: Duration = Duration::from_micros(12);
/// About the longest that a sleeping runtime takes to poll a task that has been woken.
const WAKE_SPIN: Duration = Duration::from_micros(60);
/// How many waits in a row show that a caller has its thread to itself.
const STREAK: u8 = 4;
const LONGEST_PENALTY: u8 = 127;

/// The last caller that had to wait for a result on this thread.
#[derive(Clone, Copy)]
struct Caller {
    id: usize,
    /// Waits to let pass before the next spin.
    sit_out: u8,
    /// What `sit_out` becomes if that spin fails. It doubles each time.
    penalty: u8,
}

thread_local! {
    static CALLER: Cell<Caller> = const { Cell::new(Caller { id: 0, sit_out: 0, penalty: 0 }) };
}

/// Gives a result a moment to arrive, which saves a caller that awaits one short task after
/// another from putting its runtime to sleep each time. With other callers taking turns on the
/// thread there is better use for it, and this returns at once.
pub(crate) fn for_result(waker: &Waker, is_ready: impl Fn() -> bool) {
    spin(waker.data().addr(), RESULT_SPIN, is_ready);
}

/// The same for a worker that waits for the async end of a flow, which `id` tells from the others.
/// An end that it `has_woken` was keeping up, and needs only the time to get out of its sleep.
pub(crate) fn for_other_end(id: usize, has_woken: bool, is_ready: impl Fn() -> bool) {
    spin(id, if has_woken { WAKE_SPIN } else { RESULT_SPIN }, is_ready);
}

fn spin(id: usize, longest: Duration, is_ready: impl Fn() -> bool) {
    if IS_MODEL {
        return;
    }
    let mut caller = CALLER.get();
    if mem::replace(&mut caller.id, id) != id {
        caller.sit_out = caller.sit_out.max(STREAK);
    } else if caller.sit_out > 0 {
        caller.sit_out -= 1;
    } else {
        let deadline = Moment::now() + longest;
        while !is_ready() && Moment::now() < deadline {
            pause();
        }
        if is_ready() {
            caller.penalty /= 2;
        } else {
            caller.sit_out = caller.penalty;
            caller.penalty = (2 * caller.penalty + 1).min(LONGEST_PENALTY);
        }
    }
    CALLER.set(caller);
}
