//! Back-pressure: waiting for room before there is a task to put in it.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::ThreadPool;
use super::task_builder::{into_handle, new_cell};
use crate::engine::{Engine, Line, WhenFull};
use crate::sys::signal;
use crate::task::{Once, Options};
use crate::{JoinHandle, ShutdownError};

impl ThreadPool {
    /// Waits until the pool has room for one task, and holds that room.
    ///
    /// Waiters are served in order, and `submit` cannot take room ahead of them.
    ///
    /// # Errors
    ///
    /// If the pool is shut down, before or during the wait.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: a dropped waiter loses its place, and any room granted to it goes to the next.
    pub async fn reserve(&self) -> Result<Permit, ShutdownError> {
        let mut line = Line::new(Arc::clone(self.engine()));
        poll_fn(|cx| Permit::poll(&mut line, cx)).await
    }

    /// [`reserve`](Self::reserve), blocking this thread. In async code it does not panic, but
    /// stalls the executor. The pool's own tasks could all end up waiting for each other's room.
    pub fn blocking_reserve(&self) -> Result<Permit, ShutdownError> {
        signal::block_on(self.reserve())
    }
}

/// Room for one task, from [`ThreadPool::reserve`].
///
/// Dropping it gives the room back. Holding it does not delay termination.
#[must_use = "dropping a permit gives its room back"]
pub struct Permit {
    /// Taken when the permit is spent.
    engine: Option<Arc<Engine>>,
}

impl Permit {
    fn poll(line: &mut Line, cx: &mut Context<'_>) -> Poll<Result<Permit, ShutdownError>> {
        line.poll(cx).map_ok(|()| Permit { engine: Some(Arc::clone(line.engine())) })
    }

    /// Submits `f` into the reserved room. It is never refused as saturated, but can be if the
    /// pool has been shut down since, or cannot start a thread.
    #[track_caller]
    pub fn submit<F, T>(self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.submit_with(Options::here(), f)
    }

    fn submit_with<F, T>(mut self, options: Options, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let engine = self.engine.take().expect("a permit is spent once");
        submit_or_refuse(&engine, options, WhenFull::Permit, f)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Some(engine) = &self.engine {
            engine.release_permit();
        }
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").finish_non_exhaustive()
    }
}

/// `reserve` and `submit` in polled form, for adapters that feed a pool one task after another.
pub(crate) struct Entrance {
    pool: ThreadPool,
    options: Options,
    line: Line,
    permit: Option<Permit>,
}

impl Entrance {
    /// Its tasks name the caller as their location.
    #[track_caller]
    pub(crate) fn new(pool: &ThreadPool) -> Entrance {
        Entrance::with_options(pool, Options::here())
    }

    fn with_options(pool: &ThreadPool, options: Options) -> Entrance {
        let line = Line::new(Arc::clone(pool.engine()));
        Entrance { pool: pool.clone(), options, line, permit: None }
    }

    pub(crate) fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), ShutdownError>> {
        if self.permit.is_none() {
            self.permit = Some(ready!(Permit::poll(&mut self.line, cx))?);
        }
        Poll::Ready(Ok(()))
    }

    /// Submits into the room that `poll_room` found, with a handle that aborts on drop. Without
    /// room the task is refused; the policy, which might block, takes no part.
    pub(crate) fn submit<F, T>(&mut self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let options = self.options.clone();
        let handle = match self.permit.take() {
            Some(permit) => permit.submit_with(options, f),
            None => submit_or_refuse(self.pool.engine(), options, WhenFull::Try, f),
        };
        handle.abort_on_drop()
    }

    /// Stops waiting, so that no room is set aside for a caller that may not poll again soon.
    pub(crate) fn step_aside(&mut self) {
        self.line.leave();
    }
}

/// A clone has no room of its own yet.
impl Clone for Entrance {
    fn clone(&self) -> Entrance {
        Entrance::with_options(&self.pool, self.options.clone())
    }
}

fn submit_or_refuse<F, T>(
    engine: &Engine,
    options: Options,
    when_full: WhenFull,
    f: F,
) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    let cell = new_cell(engine, options, Once(f));
    let answer = engine.admit(cell.clone(), when_full);
    into_handle(engine, cell, answer)
}
