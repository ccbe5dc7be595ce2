//! How an idle worker spins while it waits for a task.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use super::pause;
use crate::sys::clock::Moment;
use crate::sys::sync::IS_MODEL;

const LONGEST_SPIN: Duration = Duration::from_micros(50);
/// Roughly the cost of sleeping and being woken. After this long, the worker yields on every
/// iteration, so that any other thread that needs the CPU gets it.
const BEFORE_YIELDING: Duration = Duration::from_micros(15);
/// The shortest spin of a worker that is keeping up with a steady flow of tasks. Letting a few
/// tasks gather and taking them together leaves the lock's cache line with the submitter for
/// longer.
const GATHER: Duration = Duration::from_micros(6);
/// If a spin lasted this long, the OS gave the worker's CPU to another thread for a time slice.
const TIME_SLICE: Duration = Duration::from_millis(1);

/// How a worker's spin ended.
#[derive(Default)]
pub(crate) struct Spun {
    pub(crate) saw_work: bool,
    /// How long the spin lasted, if the worker lost its CPU for a time slice or more.
    pub(crate) lost_cpu: Option<Duration>,
}

/// Spins until `hint` is set or `LONGEST_SPIN` has passed. If the worker `is_keeping_up`, having
/// just run several tasks in a row, it spins for at least `GATHER`.
pub(crate) fn for_task(hint: &AtomicBool, is_keeping_up: bool) -> Spun {
    if IS_MODEL {
        return Spun::default();
    }
    let start = Moment::now();
    let shortest = if is_keeping_up { GATHER } else { Duration::ZERO };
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
