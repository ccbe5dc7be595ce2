//! Spinning, but only while it pays.
//!
//! Sleeping and being woken costs two threads a system call each, and tens of microseconds of
//! delay. A spin avoids that if the wait is short, and wastes CPU if it is not. Both spinners here
//! keep score, so that light traffic goes back to plain sleeping. Neither affects correctness.

use std::cell::Cell;
use std::hint::spin_loop;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;
use std::time::Duration;
use std::{mem, thread};

use crate::sys::clock::Moment;
use crate::sys::sync::{MAY_SPIN, cpus};

/// What a spin earns by finding a task: about the price of the wake-up that it saved.
const SAVED_WAKE: Duration = Duration::from_micros(30);
/// What every task earns, so that a worker tries a spin now and then.
const ALLOWANCE: Duration = Duration::from_micros(1);
const MOST_SAVINGS: Duration = Duration::from_millis(1);
const LONGEST_SPIN: Duration = Duration::from_micros(100);
/// After this long a spinner yields, in case the thread that it waits for needs its CPU. It is
/// also the most that one yield is charged, since the rest of that time was another thread's.
const BUSY_SPIN: Duration = Duration::from_micros(3);

/// How long a worker that is keeping up with a stream of tasks lets them gather.
const GATHER: Duration = Duration::from_micros(8);

/// A worker waiting for a task. It spends only time that it has earned.
pub(crate) struct WorkerSpin {
    enabled: bool,
    savings: Duration,
    /// Tasks run since the last spin.
    tasks: u32,
    /// The last spin saw work, and no sleep has come since.
    saw_work: bool,
}

impl WorkerSpin {
    pub(crate) fn new(enabled: bool) -> WorkerSpin {
        WorkerSpin { enabled, savings: Duration::ZERO, tasks: 0, saw_work: false }
    }

    #[inline]
    pub(crate) fn ran_task(&mut self) {
        self.tasks = self.tasks.saturating_add(1);
    }

    pub(crate) fn slept(&mut self) {
        self.saw_work = false;
    }

    fn balance(&self) -> Duration {
        let won = self.saw_work && self.tasks > 0;
        (self.savings + ALLOWANCE * self.tasks + SAVED_WAKE * u32::from(won)).min(MOST_SAVINGS)
    }

    pub(crate) fn is_keen(&self) -> bool {
        self.enabled && (!MAY_SPIN || self.balance() >= SAVED_WAKE)
    }

    /// Spins until `hint` is set or time is up. Returns whether to spin again if it finds nothing.
    pub(crate) fn spin(&mut self, hint: &AtomicBool) -> bool {
        if !MAY_SPIN {
            return false;
        }
        self.savings = self.balance();
        // In a stream, taking tasks a few at a time leaves the inbox's cache line with their
        // submitter for longer.
        let is_stream = mem::take(&mut self.tasks) > 2;
        let longest = self.savings.min(LONGEST_SPIN);
        let [shortest, busy, longest] = match cpus() {
            // On one CPU nothing can arrive during a spin, so it is a single yield.
            1 => [Duration::ZERO; 3],
            _ if is_stream => [GATHER, GATHER, longest],
            _ => [Duration::ZERO, BUSY_SPIN, longest],
        };
        let mut spent = Duration::ZERO;
        let mut last = Moment::now();
        loop {
            if spent < busy {
                pause()
            } else {
                thread::yield_now()
            }
            let now = Moment::now();
            spent += now.since(mem::replace(&mut last, now)).min(BUSY_SPIN);
            self.saw_work = spent >= shortest && hint.load(Ordering::Relaxed);
            if self.saw_work || spent >= longest {
                break;
            }
        }
        self.savings = self.savings.saturating_sub(spent);
        self.saw_work && self.is_keen()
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

/// The last async caller that had to wait for a result on this thread.
#[derive(Clone, Copy)]
struct Caller {
    waker: usize,
    /// Waits to let pass before the next spin.
    sit_out: u8,
    /// What `sit_out` becomes if that spin fails. It doubles each time.
    penalty: u8,
}

thread_local! {
    static CALLER: Cell<Caller> = const { Cell::new(Caller { waker: 0, sit_out: 0, penalty: 0 }) };
}

/// Gives a result a moment to arrive, which saves a caller that awaits one short task after
/// another from putting its runtime to sleep each time. With other callers taking turns on the
/// thread there is better use for it, and this returns at once.
pub(crate) fn for_result(waker: &Waker, is_ready: impl Fn() -> bool) {
    if !MAY_SPIN {
        return;
    }
    let mut caller = CALLER.get();
    if mem::replace(&mut caller.waker, waker.data().addr()) != caller.waker {
        caller.sit_out = caller.sit_out.max(STREAK);
    } else if caller.sit_out > 0 {
        caller.sit_out -= 1;
    } else if cpus() > 1 {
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
