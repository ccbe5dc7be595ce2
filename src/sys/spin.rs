//! The two spins: a worker's for a task, and a caller's for a result. A stream's two ends use the
//! second to wait for each other.
//!
//! Sleeping and being woken costs two threads a system call each, and tens of microseconds of
//! delay. A spin avoids that if the wait is short, and wastes CPU if it is not. Neither spin
//! affects correctness.

use std::cell::Cell;
use std::hint::spin_loop;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;
use std::time::Duration;
use std::{mem, thread};

use crate::sys::clock::Moment;
use crate::sys::sync::IS_MODEL;

const LONGEST_SPIN: Duration = Duration::from_micros(50);
/// About what sleeping and being woken would cost. After this long a spinner yields at every
/// turn, so that any thread that wants its CPU has it.
const BEFORE_YIELDING: Duration = Duration::from_micros(15);
/// How long a worker that is keeping up with a stream of tasks lets them gather. Taking them a few
/// at a time leaves the inbox's cache line with their submitter for longer.
const GATHER: Duration = Duration::from_micros(6);
/// A spin that takes this long has lost the CPU for a time slice.
const TIME_SLICE: Duration = Duration::from_millis(1);

/// How a worker's spin ended.
#[derive(Default)]
pub(crate) struct Spun {
    pub(crate) saw_work: bool,
    /// How long other work had the CPU, if it took a time slice or more.
    pub(crate) lost_cpu: Option<Duration>,
}

/// Spins until `hint` is set or time is up.
pub(crate) fn for_task(hint: &AtomicBool, is_stream: bool) -> Spun {
    if IS_MODEL {
        return Spun::default();
    }
    let (start, shortest) = (Moment::now(), if is_stream { GATHER } else { Duration::ZERO });
    let mut spent = Duration::ZERO;
    loop {
        if spent < BEFORE_YIELDING {
            pause()
        } else {
            thread::yield_now()
        }
        spent = Moment::now().since(start);
        let saw_work = spent >= shortest && hint.load(Ordering::Relaxed);
        if saw_work || spent >= LONGEST_SPIN {
            return Spun { saw_work, lost_cpu: (spent >= TIME_SLICE).then_some(spent) };
        }
    }
}

fn pause() {
    (0..4).for_each(|_| spin_loop());
}

/// How long a poll may wait for a result: enough for a worker to get out of a wake-up call.
const RESULT_SPIN: Duration = Duration::from_micros(12);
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
    briefly(waker.data().addr(), is_ready);
}

/// The same for any caller that `id` tells from the others.
pub(crate) fn briefly(id: usize, is_ready: impl Fn() -> bool) {
    if IS_MODEL {
        return;
    }
    let mut caller = CALLER.get();
    if mem::replace(&mut caller.id, id) != id {
        caller.sit_out = caller.sit_out.max(STREAK);
    } else if caller.sit_out > 0 {
        caller.sit_out -= 1;
    } else {
        let deadline = Moment::now() + RESULT_SPIN;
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
