//! Running a closure over a stream, with a limit on the tasks in flight.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::stream::{FusedStream, Stream};
use pin_project_lite::pin_project;

use super::TaskSet;
use crate::pool::Entrance;
use crate::{JoinError, JoinHandle, ThreadPool};

/// The most tasks that a poll submits when it has a result to yield.
const TOP_UP: usize = 4;

impl ThreadPool {
    /// Runs `f` on each item of `input`, and yields the results in input order.
    ///
    /// At most `limit` items are taken and not yet yielded, so memory is constant over an endless
    /// input. The stream does nothing until polled, waits for room in the pool, and aborts its
    /// tasks when dropped. After shutdown each remaining item yields a rejection.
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

/// The tasks in flight. Dropping it aborts them.
trait InFlight<T>: Stream<Item = Result<T, JoinError>> + Unpin {
    fn add(&mut self, handle: JoinHandle<T>);

    fn len(&self) -> usize;
}

impl<T: Send + 'static> InFlight<T> for TaskSet<T> {
    fn add(&mut self, handle: JoinHandle<T>) {
        self.insert(handle);
    }

    fn len(&self) -> usize {
        TaskSet::len(self)
    }
}

struct InOrder<T>(VecDeque<JoinHandle<T>>);

impl<T> InFlight<T> for InOrder<T> {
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
        // Abort the newest first: interrupting an older task frees a worker, which would start one.
        while self.0.pop_back().is_some() {}
    }
}

pin_project! {
    /// The input side, which both orders share.
    struct Feed<S: Stream, F> {
        #[pin]
        input: S,
        exhausted: bool,
        // Taken from the input before room is asked for, so that a slow input holds no room.
        next: Option<S::Item>,
        entrance: Entrance,
        limit: usize,
        f: Arc<F>,
    }
}

impl<S: Stream, F> Feed<S, F> {
    #[track_caller]
    fn new(pool: &ThreadPool, input: S, limit: usize, f: F) -> Feed<S, F> {
        assert!(limit > 0, "the limit on tasks in flight must be at least 1");
        let entrance = Entrance::new(pool);
        Feed { input, exhausted: false, next: None, entrance, limit, f: Arc::new(f) }
    }

    fn size_hint(&self, in_flight: usize) -> (usize, Option<usize>) {
        let taken = in_flight + usize::from(self.next.is_some());
        let (low, high) = if self.exhausted { (0, Some(0)) } else { self.input.size_hint() };
        (low.saturating_add(taken), high.and_then(|high| high.checked_add(taken)))
    }

    fn poll_next<T>(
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
        // Results first, and little feeding while they flow: under a high limit, feeding would
        // otherwise spend the whole cooperative budget for each one.
        let mut result = Pin::new(&mut *flight).poll_next(cx);
        let has_result = matches!(result, Poll::Ready(Some(_)));
        let goal = match has_result {
            false => *this.limit,
            true => (*this.limit - 1).min(flight.len() + TOP_UP),
        };
        while flight.len() < goal && !*this.exhausted {
            if this.next.is_none() {
                let Poll::Ready(item) = this.input.as_mut().poll_next(cx) else { break };
                *this.exhausted = item.is_none();
                *this.next = item;
            }
            // After shutdown the submission is refused, and that is the item's result.
            let has_room = |_: &mut S::Item| this.entrance.poll_room(cx).is_ready();
            let Some(item) = this.next.take_if(has_room) else { break };
            let f = Arc::clone(this.f);
            flight.add(this.entrance.submit(move || f(item)));
        }
        if !has_result {
            result = Pin::new(flight).poll_next(cx);
        }
        match result {
            Poll::Ready(Some(_)) => this.entrance.step_aside(),
            Poll::Ready(None) if !*this.exhausted => return Poll::Pending,
            _ => {}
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
                self.feed.exhausted && self.flight.len() == 0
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
