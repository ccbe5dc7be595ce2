//! The production backend.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::Poll;
use std::time::Instant;

pub(crate) use tokio::runtime::Id;
use tokio::runtime::{EnterGuard, Handle, RuntimeFlavor};

use super::Offer;
use crate::sys::contain::{catch, contain, dispose, drop_contained};
use crate::sys::wakers::{self, Prompt};

#[derive(Clone)]
pub(crate) struct Runtime(Handle);

impl From<Handle> for Runtime {
    fn from(handle: Handle) -> Runtime {
        Runtime(handle)
    }
}

impl Runtime {
    /// The runtime that this thread has entered.
    pub(crate) fn current() -> Option<Runtime> {
        Handle::try_current().ok().map(Runtime)
    }

    pub(crate) fn id(&self) -> Id {
        self.0.id()
    }

    /// Only such a runtime can pause its clock. It drops its async tasks on the thread that drops
    /// it, and before it closes its blocking pool.
    pub(crate) fn is_current_thread(&self) -> bool {
        self.0.runtime_flavor() == RuntimeFlavor::CurrentThread
    }

    /// Whether the runtime's clock is paused, or has been. tokio does not say, but only then does
    /// its clock differ from std's.
    pub(crate) fn is_clock_paused(&self) -> bool {
        let _entered = Entered::new(Some(self));
        let before = Instant::now();
        let theirs = tokio::time::Instant::now().into_std();
        !(before..=Instant::now()).contains(&theirs)
    }

    /// Queues `job` in the runtime's blocking pool. A queued job runs even if tokio cancels it at
    /// shutdown, because tokio does that on a thread that it waits for.
    pub(crate) fn queue(&self, job: impl FnOnce() + Send + 'static) -> Offer {
        let job = CallOnDrop(Some(job));
        offer(|| drop(self.0.spawn_blocking(move || drop(job))))
    }

    /// Calls `f` when the runtime drops its async tasks, which is the only notice of a shutdown that
    /// tokio gives. Returns false, and never calls `f`, if that has begun already.
    pub(crate) fn on_shutdown(&self, f: impl FnOnce() + Send + 'static) -> bool {
        let notice = CallOnDrop(Some(f));
        let task = async move {
            let _notice = notice;
            let for_ever = poll_fn(|cx| {
                wakers::learn(Prompt::TokioTask, cx.waker());
                Poll::<()>::Pending
            });
            for_ever.await;
        };
        offer(|| drop(self.0.spawn(task))) != Offer::Closed
    }
}

thread_local! {
    /// Set while this thread is in `offer`. It has no destructor, so it can be used while other
    /// thread-locals are being destroyed.
    static IS_OFFERING: Cell<bool> = const { Cell::new(false) };
}

/// Calls `spawn`, which gives a `CallOnDrop` to tokio. tokio reports a refusal only by dropping the
/// value at once, on this thread.
fn offer(spawn: impl FnOnce()) -> Offer {
    let outer = IS_OFFERING.replace(true);
    let has_panicked = catch(spawn).map_err(dispose).is_err();
    let was_dropped = !IS_OFFERING.replace(outer);
    if was_dropped {
        Offer::Closed
    } else if has_panicked {
        Offer::NoThread
    } else {
        Offer::Queued
    }
}

/// Calls its closure when it is dropped, unless that is tokio refusing an `offer`.
struct CallOnDrop<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> Drop for CallOnDrop<F> {
    fn drop(&mut self) {
        let is_refused = IS_OFFERING.replace(false);
        let Some(f) = self.0.take() else { return };
        if !is_refused {
            f();
        }
    }
}

/// Keeps a runtime entered. tokio's `EnterGuard` panics on drop if a task has leaked an inner
/// `EnterGuard`, and this wrapper catches that panic.
pub(crate) struct Entered<'a>(Option<EnterGuard<'a>>);

impl Entered<'_> {
    pub(crate) fn new(runtime: Option<&Runtime>) -> Entered<'_> {
        let enter = || runtime.map(|runtime| runtime.0.enter());
        Entered(contain("entering a runtime", enter).flatten())
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        drop_contained(self.0.take());
    }
}
