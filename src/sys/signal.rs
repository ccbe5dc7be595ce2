//! How one thread sleeps and others wake it.
//!
//! A signal is *clear*, *raised* or *parked*. The owning thread changes it from clear to parked
//! before sleeping. `raise` swaps in raised, and unparks the owner only if the old state was
//! parked. Both are read-modify-writes of one atomic, so either the owner sees raised or `raise`
//! sees parked, and no wake-up is lost. Raising a signal whose owner is awake costs no system call.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use crate::sys::clock::Moment;
use crate::sys::sync::Parker;
use crate::sys::sync::atomic::{AtomicU8, Ordering};
use crate::sys::wakers::{self, Prompt};

const CLEAR: u8 = 0;
const RAISED: u8 = 1;
const PARKED: u8 = 2;

pub(crate) struct Signal {
    state: AtomicU8,
    parker: Parker,
}

impl Signal {
    /// A signal owned by this thread, which alone may wait on it.
    pub(crate) fn new() -> Arc<Signal> {
        Arc::new(Signal { state: AtomicU8::new(CLEAR), parker: Parker::new() })
    }

    pub(crate) fn raise(&self) {
        if self.state.swap(RAISED, Ordering::AcqRel) == PARKED {
            self.parker.unpark();
        }
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.state.load(Ordering::Relaxed) == RAISED
    }

    /// Sleeps until the signal is raised or `deadline` passes, and then clears the signal.
    pub(crate) fn wait(&self, deadline: Moment) {
        if self.state.compare_exchange(CLEAR, PARKED, Ordering::AcqRel, Ordering::Acquire).is_ok() {
            loop {
                let left = (deadline != Moment::NEVER).then(|| deadline.since(Moment::now()));
                if left == Some(Duration::ZERO) {
                    break;
                }
                self.parker.park(left);
                if self.is_raised() {
                    break;
                }
            }
        }
        self.state.swap(CLEAR, Ordering::AcqRel);
    }

    /// Drives `future` on this thread. `None` if `deadline` comes first.
    pub(crate) fn block_on<Fut: Future>(
        self: &Arc<Signal>,
        future: Fut,
        deadline: Moment,
    ) -> Option<Fut::Output> {
        let waker = Waker::from(Arc::clone(self));
        wakers::learn(Prompt::Signal, &waker);
        // Opt out of tokio's cooperative budget. On a runtime's thread, an exhausted budget would
        // defer the wake-up to the scheduler, which cannot run while this call blocks it.
        let mut future = pin!(tokio::task::coop::unconstrained(future));
        loop {
            if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                return Some(output);
            }
            if deadline != Moment::NEVER && deadline <= Moment::now() {
                return None;
            }
            self.wait(deadline);
        }
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Signal>) {
        self.raise();
    }
}

/// Drives `future` to its end on this thread.
pub(crate) fn block_on<Fut: Future>(future: Fut) -> Fut::Output {
    Signal::new().block_on(future, Moment::NEVER).expect("a wait without a deadline cannot expire")
}
