//! Telling the wakers that cannot stall from those that may run user code.
//!
//! A worker must call a waker that may stall before it takes its next task, which costs it another
//! use of the pool's lock. A *prompt* waker only schedules a tokio task or raises a `Signal`, so
//! the worker can take its task first. Prompt wakers are known by their vtables. One that is not
//! recognised only costs that use of the lock.
//!
//! A `LocalSet`'s tasks have tokio's vtable too, and pass the wake on to whatever polls the set. That
//! is nearly always a runtime.

use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Waker;

#[derive(Clone, Copy)]
pub(crate) enum Prompt {
    #[cfg_attr(surgepool_loom, expect(dead_code, reason = "a model has no async tasks"))]
    TokioTask,
    Signal,
}

/// The address of each sort's vtable, or 0 until a waker of that sort has been seen.
static VTABLES: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

fn vtable_of(waker: &Waker) -> usize {
    ptr::from_ref(waker.vtable()).addr()
}

pub(crate) fn learn(sort: Prompt, example: &Waker) {
    let known = &VTABLES[sort as usize];
    // Every worker reads this, so it is written only once.
    if known.load(Relaxed) == 0 {
        known.store(vtable_of(example), Relaxed);
    }
}

#[inline]
pub(crate) fn is_prompt(waker: &Waker) -> bool {
    VTABLES.iter().any(|known| known.load(Relaxed) == vtable_of(waker))
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use std::future::poll_fn;
    use std::task::Poll;

    use super::*;
    use crate::sys::runtime::Runtime;

    #[tokio::test]
    async fn the_waker_of_any_tokio_task_is_prompt_and_another_is_not() {
        Runtime::current().unwrap().on_shutdown(|| ());
        let own_waker = poll_fn(|cx| Poll::Ready(cx.waker().clone()));
        assert!(is_prompt(&tokio::spawn(own_waker).await.unwrap()));
        assert!(!is_prompt(Waker::noop()));
    }
}
