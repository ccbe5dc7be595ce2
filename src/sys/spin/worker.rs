//! A worker's spin for a task.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use super::pause;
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
