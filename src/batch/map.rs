//! Running a closure over a stream, with a limit on the tasks in flight.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use futures::stream::{FusedStream, Stream};
use pin_project_lite::pin_project;
use tokio::task::coop;

use super::TaskSet;
use super::cutoff::Cutoff;
use crate::task::{Flag, Options};
use crate::{AbortHandle, JoinError, JoinHandle, TaskBuilder, ThreadPool};

/// The most tasks that one poll submits when it already has a result to yield.
const TOP_UP: usize = 4;
/// Every task whose number is a multiple of this is a *marker*, and a marker is not submitted while
/// the previous marker still waits for capacity. So however high its limit, a stream has fewer than
/// twice this many tasks waiting for capacity.
const MARKER_INTERVAL: u64 = 512;

/// Running a task for each item of a stream.
impl ThreadPool {
    /// Runs `f` on each item of `input`, and yields the results in input order.
    ///
    /// At most `limit` items are taken and not yet yielded, so memory is constant over an endless
    /// input. The stream does nothing until polled, waits for capacity in the pool, and aborts its
    /// tasks when dropped. Once one of its tasks has started, none is
    /// [shed](crate::Builder::target_delay).
    ///
    /// If the pool shuts down, the stream takes no further input. It yields the results up to the
    /// first item that did not run, then one error, and ends. To keep the rest of the input, pass
    /// it by `&mut`.
    ///
    /// ```
    /// use futures::{TryStreamExt, stream};
    ///
    /// # futures::executor::block_on(async {
    /// let pool = surgepool::ThreadPool::fixed(4);
    /// let squares: Vec<u32> = pool.map(stream::iter(1..=4), 8, |n| n * n).try_collect().await?;
    /// assert_eq!(squares, [1, 4, 9, 16]);
    /// # Ok::<(), surgepool::JoinError>(()) }).unwrap();
    /// ```
    ///
    /// # Cancel safety
    ///
    /// Taking the next item is cancel safe.
    ///
    /// # Panics
    ///
    /// If `limit` is 0.
    #[track_caller]
    pub fn map<S, F, T>(&self, input: S, limit: usize, f: F) -> Map<S, F, T>
    where
        S: Stream<Item: Send + 'static>,
        F: Fn(S::Item) -> T + Send + Sync + 'static,
        T: Send + 'static,
    {
        Map { feed: Feed::new(self, input, limit, f), flight: InOrder(VecDeque::new()) }
    }

    /// [`map`](Self::map), yielding results as they finish, so a slow item holds up no other.
    /// If the pool shuts down, it yields the result of every item that ran, and then one error.
    ///
    /// # Cancel safety
    ///
    /// Taking the next item is cancel safe.
    ///
    /// # Panics
    ///
    /// If `limit` is 0.
    #[track_caller]
    pub fn map_unordered<S, F, T>(&self, input: S, limit: usize, f: F) -> MapUnordered<S, F, T>
    where
        S: Stream<Item: Send + 'static>,
        F: Fn(S::Item) -> T + Send + Sync + 'static,
        T: Send + 'static,
    {
        MapUnordered { feed: Feed::new(self, input, limit, f), flight: TaskSet::new() }
    }
}

/// The tasks whose results have not been yielded. Dropping the collection aborts them.
trait InFlight<T>: Stream<Item = Result<T, JoinError>> + Unpin {
    const KEEPS_ORDER: bool;

    fn add(&mut self, handle: JoinHandle<T>);

    fn len(&self) -> usize;
}

impl<T: Send + 'static> InFlight<T> for TaskSet<T> {
    const KEEPS_ORDER: bool = false;

    fn add(&mut self, handle: JoinHandle<T>) {
        self.insert(handle);
    }

    fn len(&self) -> usize {
        TaskSet::len(self)
    }
}

struct InOrder<T>(VecDeque<JoinHandle<T>>);

impl<T> InFlight<T> for InOrder<T> {
    const KEEPS_ORDER: bool = true;

    fn add(&mut self, handle: JoinHandle<T>) {
        self.0.push_back(handle);
    }

    fn len(&self) -> usize {
        self.0.len()
    }
}

impl<T> Stream for InOrder<T> {
    type Item = Result<T, JoinError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Some(oldest) = self.0.front_mut() else { return Poll::Ready(None) };
        let result = ready!(Pin::new(oldest).poll(cx));
        self.0.pop_front();
        Poll::Ready(Some(result))
    }
}

impl<T> Drop for InOrder<T> {
    fn drop(&mut self) {
        // Abort the newest first. Interrupting an older task frees a worker, which would otherwise
        // start a newer task.
        while self.0.pop_back().is_some() {}
    }
}

pin_project! {
    /// Takes items from the input and submits their tasks, for both `Map` and `MapUnordered`.
    struct Feed<S: Stream, F> {
        #[pin]
        input: S,
        // The input has ended, or the pool has shut down.
        exhausted: bool,
        cutoff: Cutoff,
        // The stream has yielded `None`.
        ended: bool,
        pool: ThreadPool,
        options: Options,
        submitted: u64,
        // Set by the first task that starts, after which no task may be shed. Once a poll has seen
        // the flag set, this becomes `None` and new tasks get `Flag::NoShed` instead.
        has_begun: Option<Arc<AtomicBool>>,
        // The last task whose number is a multiple of `MARKER_INTERVAL`.
        marker: Option<AbortHandle>,
        limit: usize,
        f: Arc<F>,
    }
}

impl<S: Stream, F> Feed<S, F> {
    #[track_caller]
    fn new(pool: &ThreadPool, input: S, limit: usize, f: F) -> Feed<S, F>
    where
        F: 'static,
    {
        assert!(limit > 0, "the limit on tasks in flight must be at least 1");
        let options = pool.giving_way_if_shedding(Options::around::<F>());
        Feed {
            input,
            exhausted: false,
            cutoff: Cutoff::default(),
            ended: false,
            pool: pool.clone(),
            options,
            submitted: 0,
            has_begun: Some(Arc::default()),
            marker: None,
            limit,
            f: Arc::new(f),
        }
    }

    fn size_hint(&self, taken: usize) -> (usize, Option<usize>) {
        if self.cutoff.has_error() {
            return (1, taken.checked_add(1));
        }
        let (low, high) = if self.exhausted { (0, Some(0)) } else { self.input.size_hint() };
        (low.saturating_add(taken), high.and_then(|high| high.checked_add(taken)))
    }

    fn poll_next<T, Flight: InFlight<T>>(
        mut self: Pin<&mut Self>,
        flight: &mut Flight,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<T, JoinError>>>
    where
        S::Item: Send + 'static,
        F: Fn(S::Item) -> T + Send + Sync + 'static,
        T: Send + 'static,
    {
        while let Some(result) = ready!(self.as_mut().poll_tasks(flight, cx)) {
            let this = self.as_mut().project();
            if let Some(result) = this.cutoff.filter(result, this.pool, Flight::KEEPS_ORDER) {
                return Poll::Ready(Some(result));
            }
            *this.exhausted = true;
        }
        let this = self.project();
        let error = this.cutoff.take_error();
        *this.ended = error.is_none();
        Poll::Ready(error.map(Err))
    }

    /// Submits tasks up to the limit, and polls for the result of the next one.
    fn poll_tasks<T>(
        self: Pin<&mut Self>,
        flight: &mut impl InFlight<T>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<T, JoinError>>>
    where
        S::Item: Send + 'static,
        F: Fn(S::Item) -> T + Send + Sync + 'static,
        T: Send + 'static,
    {
        let mut this = self.project();
        // Look for a result first, and submit at most `TOP_UP` tasks if there is one. With a high
        // limit, submitting would otherwise use up tokio's cooperative budget for each result
        // yielded.
        let mut result = Pin::new(&mut *flight).poll_next(cx);
        let has_result = matches!(result, Poll::Ready(Some(_)));
        let goal =
            if has_result { (*this.limit - 1).min(flight.len() + TOP_UP) } else { *this.limit };
        while flight.len() < goal && !*this.exhausted {
            let is_marker = *this.submitted % MARKER_INTERVAL == 0;
            if is_marker && this.marker.as_ref().is_some_and(AbortHandle::is_waiting) {
                break;
            }
            // With a result in hand, this poll submits only a few tasks and has already been
            // charged to the budget.
            let budget = if has_result {
                None
            } else {
                let Poll::Ready(budget) = coop::poll_proceed(cx) else { break };
                Some(budget)
            };
            // A shutdown costs nothing if the input is known to have no more items.
            if this.pool.engine().has_shut_down() && this.input.size_hint().1 != Some(0) {
                this.cutoff.check_pool(this.pool, this.options);
                if this.cutoff.has_error() {
                    *this.exhausted = true;
                    break;
                }
            }
            let Poll::Ready(item) = this.input.as_mut().poll_next(cx) else { break };
            let Some(item) = item else {
                *this.exhausted = true;
                break;
            };
            if let Some(budget) = budget {
                budget.made_progress();
            }
            let f = Arc::clone(this.f);
            let mut options = this.options.clone();
            if this.has_begun.as_ref().is_some_and(|flag| flag.load(Relaxed)) {
                *this.has_begun = None;
            }
            let has_begun = this.has_begun.clone();
            match &has_begun {
                Some(flag) => options.extras().has_begun = Some(Arc::clone(flag)),
                None => options.set(Flag::NoShed),
            }
            let handle = TaskBuilder::new(this.pool, options).submit_or_wait(move || {
                if let Some(flag) = has_begun {
                    flag.store(true, Relaxed);
                }
                f(item)
            });
            if is_marker {
                *this.marker = Some(handle.abort_handle());
            }
            *this.submitted += 1;
            flight.add(handle);
        }
        if !has_result {
            result = Pin::new(flight).poll_next(cx);
        }
        if matches!(result, Poll::Ready(None)) && !*this.exhausted {
            return Poll::Pending;
        }
        result
    }
}

macro_rules! adapter {
    ($(#[$doc:meta])* $name:ident, $flight:ident) => {
        pin_project! {
            $(#[$doc])*
            #[must_use = "streams do nothing unless polled"]
            pub struct $name<S: Stream, F, T> {
                #[pin]
                feed: Feed<S, F>,
                flight: $flight<T>,
            }
        }

        impl<S, F, T> Stream for $name<S, F, T>
        where
            S: Stream<Item: Send + 'static>,
            F: Fn(S::Item) -> T + Send + Sync + 'static,
            T: Send + 'static,
        {
            type Item = Result<T, JoinError>;

            fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
                let this = self.project();
                this.feed.poll_next(this.flight, cx)
            }

            fn size_hint(&self) -> (usize, Option<usize>) {
                self.feed.size_hint(self.flight.len())
            }
        }

        impl<S, F, T> FusedStream for $name<S, F, T>
        where
            S: Stream<Item: Send + 'static>,
            F: Fn(S::Item) -> T + Send + Sync + 'static,
            T: Send + 'static,
        {
            fn is_terminated(&self) -> bool {
                self.feed.ended
            }
        }

        impl<S: Stream, F, T> fmt::Debug for $name<S, F, T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name))
                    .field("limit", &self.feed.limit)
                    .finish_non_exhaustive()
            }
        }
    };
}

adapter! {
    /// The stream of [`ThreadPool::map`].
    Map, InOrder
}

adapter! {
    /// The stream of [`ThreadPool::map_unordered`].
    MapUnordered, TaskSet
}
