//! Waiting for a permit from async code.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::PermitStatus;
use super::waiters::Ticket;
use crate::ShutdownError;
use crate::engine::Engine;
use crate::sys::contain::drop_contained;
use crate::task::{Kind, current};

impl Engine {
    pub(crate) fn release_permit(&self, kind: Kind) {
        self.decide(|m, _| m.release_permit(kind));
    }
}

/// A caller's position among the waiters while it waits for a permit. It can be reused for further
/// permits, and dropping it gives the position up.
pub(crate) struct PermitRequest {
    engine: Arc<Engine>,
    ticket: Option<Ticket>,
}

impl PermitRequest {
    pub(crate) fn new(engine: Arc<Engine>) -> PermitRequest {
        PermitRequest { engine, ticket: None }
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    /// On `Ok` the caller has a permit, which it must spend or release.
    pub(crate) fn poll(
        &mut self,
        kind: Kind,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), ShutdownError>> {
        let mut waker = cx.waker().clone();
        let ticket = self.ticket.take();
        let is_follow_up = match ticket {
            Some(ticket) => ticket.is_follow_up,
            None => current::is_in_task_of(&self.engine.shared),
        };
        let status =
            self.engine.decide(|m, _| m.poll_permit(ticket, kind, is_follow_up, &mut waker));
        drop_contained(waker);
        match status {
            PermitStatus::Given => Poll::Ready(Ok(())),
            PermitStatus::Closed => Poll::Ready(Err(ShutdownError)),
            PermitStatus::Waiting(ticket) => {
                self.ticket = Some(ticket);
                Poll::Pending
            }
        }
    }
}

impl Drop for PermitRequest {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            drop_contained(self.engine.decide(|m, _| m.cancel_request(ticket)));
        }
    }
}
