//! Back-pressure: reserving capacity for a task before its closure exists.

use std::fmt;
use std::future::poll_fn;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::task::coop;

use super::ThreadPool;
use super::submit_without_policy;
use crate::engine::{Engine, PermitRequest};
use crate::sys::signal;
use crate::task::{Kind, Options, WhenFull};
use crate::{JoinHandle, ShutdownError};

/// Reserving capacity before the task exists.
impl ThreadPool {
    /// Waits until the pool has capacity for one task, and reserves that capacity.
    ///
    /// The caller waits in order with callers of [`run`](Self::run), at priority 0. `submit` cannot
    /// take capacity ahead of these waiters, except that light work passes waiters that only a CPU
    /// limit is holding back. Once capacity has been granted, nobody else can use it, even if this
    /// future is not polled again. Prefer `run` when you already have the closure.
    ///
    /// # Errors
    ///
    /// If the pool is shut down, before or during the wait. A [paused](Self::pause) pool gives
    /// permits until its queue is full, and then this waits.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: a dropped waiter loses its place, and any capacity granted to it goes to the
    /// next waiter.
    #[track_caller]
    pub fn reserve(&self) -> impl Future<Output = Result<Permit, ShutdownError>> + Send {
        let site = Kind::of::<Permit>(Location::caller());
        async move {
            let mut request = PermitRequest::new(Arc::clone(self.engine()));
            let kind = site.likely_use();
            let granted = coop::cooperative(poll_fn(|cx| Permit::poll(&mut request, kind, cx)));
            let mut permit = granted.await?;
            permit.site = Some(site);
            Ok(permit)
        }
    }

    /// [`reserve`](Self::reserve), blocking this thread. In async code it does not panic, but
    /// stalls the executor. Calling it from the pool's own tasks can deadlock, if they all wait for
    /// capacity that they themselves hold.
    ///
    /// # Errors
    ///
    /// As for [`reserve`](Self::reserve).
    #[track_caller]
    pub fn blocking_reserve(&self) -> Result<Permit, ShutdownError> {
        signal::block_on(self.reserve())
    }
}

/// Reserved capacity for one task, from [`ThreadPool::reserve`].
///
/// Dropping it releases the capacity. Holding it does not delay termination.
#[must_use = "dropping a permit gives its capacity back"]
pub struct Permit {
    /// Taken when the permit is spent.
    engine: Option<Arc<Engine>>,
    /// The kind of work that the capacity was reserved for.
    kind: Kind,
    /// The call site of `reserve`, if the permit came from there. The site remembers the kind of
    /// task that its last permit was spent on, to predict the kind for its next permit.
    site: Option<Kind>,
}

impl Permit {
    pub(crate) fn poll(
        request: &mut PermitRequest,
        kind: Kind,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Permit, ShutdownError>> {
        let granted = request.poll(kind, cx);
        granted.map_ok(|()| Permit { engine: Some(Arc::clone(request.engine())), kind, site: None })
    }

    /// Submits `f` using the reserved capacity. The task is refused only if the pool has since been
    /// shut down or cannot start a thread, or if the task waits so long that it is
    /// [shed](crate::Builder::target_delay).
    #[track_caller]
    pub fn submit<F, T>(self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        if let Some(site) = self.site {
            site.note_use(Kind::of::<F>(Location::caller()));
        }
        self.submit_with(Options::here(), f)
    }

    pub(crate) fn submit_with<F, T>(mut self, options: Options, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let engine = self.engine.take().expect("a permit is spent once");
        submit_without_policy(&engine, options, WhenFull::Permit(self.kind), f)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Some(engine) = &self.engine {
            engine.release_permit(self.kind);
        }
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").finish_non_exhaustive()
    }
}
