//! A blocking function as a tower `Service`.

use std::error::Error;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tower_service::Service;

use crate::engine::PermitRequest;
use crate::pool::submit_without_policy;
use crate::task::{Kind, Options, WhenFull};
use crate::{JoinHandle, Permit, ThreadPool};

type BoxError = Box<dyn Error + Send + Sync>;

/// Serving tower requests.
impl ThreadPool {
    /// A tower service that runs `f` on this pool.
    ///
    /// ```
    /// use std::future::poll_fn;
    /// use tower_service::Service;
    ///
    /// # futures::executor::block_on(async {
    /// let pool = surgepool::ThreadPool::fixed(2);
    /// let mut parse = pool.service(|text: String| text.parse::<u32>());
    /// poll_fn(|cx| parse.poll_ready(cx)).await?;
    /// assert_eq!(parse.call("42".to_owned()).await?, 42);
    /// # Ok::<(), Box<dyn std::error::Error + Send + Sync>>(()) }).unwrap();
    /// ```
    #[track_caller]
    pub fn service<F>(&self, f: F) -> BlockingService<F> {
        BlockingService::new(self, Options::here(), Arc::new(f))
    }
}

/// Runs a `Fn(Request) -> Result<Response, E>` on a pool. Made by [`ThreadPool::service`].
///
/// `poll_ready` is [`reserve`](ThreadPool::reserve): it is pending while the pool is full, and
/// fails after shutdown. As with tower's `ConcurrencyLimit`, each clone that has been polled holds
/// or waits for capacity until it is called or dropped, so clone per request rather than keep many
/// idle clones. A `call` without `poll_ready` fails as saturated if the pool is full.
///
/// The boxed error is the function's own, a [`JoinError`](crate::JoinError) or a
/// [`ShutdownError`](crate::ShutdownError).
pub struct BlockingService<F> {
    pool: ThreadPool,
    options: Options,
    request_for_permit: PermitRequest,
    permit: Option<Permit>,
    f: Arc<F>,
}

impl<F> BlockingService<F> {
    fn new(pool: &ThreadPool, options: Options, f: Arc<F>) -> BlockingService<F> {
        let request_for_permit = PermitRequest::new(Arc::clone(pool.engine()));
        BlockingService { pool: pool.clone(), options, request_for_permit, permit: None, f }
    }
}

impl<F, Request, Response, E> Service<Request> for BlockingService<F>
where
    F: Fn(Request) -> Result<Response, E> + Send + Sync + 'static,
    Request: Send + 'static,
    Response: Send + 'static,
    E: Into<BoxError>,
{
    type Response = Response;
    type Error = BoxError;
    type Future = ResponseFuture<Response>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        // Do not use tokio's cooperative budget here: tower's `LoadShed` would mistake a forced
        // yield for overload.
        if self.permit.is_none() {
            let kind = Kind::of::<F>(self.options.location);
            let permit = ready!(Permit::poll(&mut self.request_for_permit, kind, cx))?;
            self.permit = Some(permit);
        }
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request) -> ResponseFuture<Response> {
        let f = Arc::clone(&self.f);
        let task = move || f(request).map_err(Into::into);
        let options = self.options.clone().wrapping::<F>();
        let handle = match self.permit.take() {
            Some(permit) => permit.submit_with(options, task),
            None => submit_without_policy(self.pool.engine(), options, WhenFull::Try, task),
        };
        ResponseFuture(handle.abort_on_drop())
    }
}

impl<F> Clone for BlockingService<F> {
    fn clone(&self) -> BlockingService<F> {
        BlockingService::new(&self.pool, self.options.clone(), Arc::clone(&self.f))
    }
}

impl<F> fmt::Debug for BlockingService<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BlockingService").finish_non_exhaustive()
    }
}

/// The response of a [`BlockingService`].
///
/// # Cancel safety
///
/// Dropping it [aborts](JoinHandle::abort) the task.
#[must_use = "dropping the response aborts the task"]
pub struct ResponseFuture<T>(JoinHandle<Result<T, BoxError>>);

impl<T> Future for ResponseFuture<T> {
    type Output = Result<T, BoxError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T, BoxError>> {
        Poll::Ready(ready!(Pin::new(&mut self.0).poll(cx))?)
    }
}

impl<T> fmt::Debug for ResponseFuture<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ResponseFuture").field(&self.0).finish()
    }
}
