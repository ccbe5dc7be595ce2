//! Waiting on a `Notify` until a condition holds.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use tokio::sync::Notify;

use super::contain::{contain, drop_contained};

pub(crate) async fn until(notify: &Notify, mut is_over: impl FnMut() -> bool) {
    loop {
        // Created before the check, so that a `notify_waiters` right after the check is not missed.
        let mut notified = pin!(notify.notified());
        if is_over() {
            return;
        }
        poll_fn(|cx| {
            let catching = Waker::from(Arc::new(CatchingWaker(Some(cx.waker().clone()))));
            notified.as_mut().poll(&mut Context::from_waker(&catching))
        })
        .await;
    }
}

/// Catches a waker's panic. `Notify` wakes all its waiters in one loop, so a panic would leave the
/// remaining waiters asleep.
struct CatchingWaker(Option<Waker>);

impl Wake for CatchingWaker {
    fn wake(self: Arc<CatchingWaker>) {
        if let Some(waker) = &self.0 {
            contain("a waker", || waker.wake_by_ref());
        }
    }
}

impl Drop for CatchingWaker {
    fn drop(&mut self) {
        drop_contained(self.0.take());
    }
}
