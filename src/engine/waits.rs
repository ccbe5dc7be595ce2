//! Waiting on the pool from async code: for capacity, for idleness and for termination.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use tokio::sync::Notify;

use super::Engine;
use super::machine::{PermitStatus, Ticket};
use crate::sys::contain::{contain, drop_contained};
use crate::task::Kind;
use crate::{ShutdownError, State};

impl Engine {
    pub(crate) async fn terminated(&self) {
        until(&self.terminated, || self.state() == State::Terminated).await;
    }

    pub(crate) async fn idle(&self) {
        let mut since = None;
        let is_over = || self.decide(|m, _| m.watch_idle(&mut since));
        until(&self.idle, is_over).await;
    }

    pub(crate) fn release_permit(&self, kind: Kind) {
        self.decide(|m, fx| m.release_permit(kind, fx));
    }
}

async fn until(notify: &Notify, mut is_over: impl FnMut() -> bool) {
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
        contain("a waker", || self.0.as_ref().map(Waker::wake_by_ref));
    }
}

impl Drop for CatchingWaker {
    fn drop(&mut self) {
        drop_contained(self.0.take());
    }
}

/// A caller's position among the waiters while it waits for a permit. It can be reused for further
/// permits, and dropping it gives the position up.
pub(crate) struct Reserver {
    engine: Arc<Engine>,
    ticket: Option<Ticket>,
}

impl Reserver {
    pub(crate) fn new(engine: Arc<Engine>) -> Reserver {
        Reserver { engine, ticket: None }
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    /// On `Ok` the caller holds a permit, which it must spend or release.
    pub(crate) fn poll(
        &mut self,
        kind: Kind,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), ShutdownError>> {
        let mut waker = cx.waker().clone();
        let ticket = self.ticket.take();
        let reservation = self.engine.decide(|m, _| m.reserve(ticket, kind, &mut waker));
        drop_contained(waker);
        match reservation {
            PermitStatus::Granted => Poll::Ready(Ok(())),
            PermitStatus::Closed => Poll::Ready(Err(ShutdownError)),
            PermitStatus::Waiting(ticket) => {
                self.ticket = Some(ticket);
                Poll::Pending
            }
        }
    }
}

impl Drop for Reserver {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            drop_contained(self.engine.decide(|m, fx| m.stop_waiting(ticket, fx)));
        }
    }
}
