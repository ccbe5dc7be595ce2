//! A stream fed by a closure that keeps its thread.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::{fmt, mem};

use futures::stream::{FusedStream, Stream};
use tokio::sync::Semaphore;

use super::pipe::{Receiver, Sender, cancelled_if_interrupted, pipe};
use super::turn_clock::note_item;
use crate::pool::TaskBuilder;
use crate::sys::clock::Moment;
use crate::sys::signal;
use crate::task::Options;
use crate::{Interrupted, JoinHandle, TaskFailure, ThreadPool, interrupt};

/// The error to yield after the last item, if the closure failed or was interrupted.
type Ending<E> = Option<TaskFailure<E>>;

/// Streaming what a closure sends.
impl ThreadPool {
    /// Runs `f` on the pool, and streams what it [sends](Emitter::send), at most `buffer` items
    /// ahead of the reader.
    ///
    /// It starts on first poll and waits for capacity. It is for cursors that borrow or are not
    /// `Send`, and **keeps its thread** while the reader is slow, which [`stream`](Self::stream)
    /// does not.
    ///
    /// If `f` returns an error, panics or is refused, the last item is a [`TaskFailure`] that says
    /// so. If `f` is interrupted and returns `Ok`, the last item is a cancellation error. Dropping
    /// the stream interrupts `f`.
    ///
    /// ```
    /// use futures::TryStreamExt;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let (pool, text) = (surgepool::ThreadPool::new(), String::from("a b c"));
    /// let words = pool.produce(16, move |out| {
    ///     text.split(' ').try_for_each(|word| out.send(word.len()))
    /// });
    /// assert_eq!(words.try_collect::<Vec<_>>().await?, [1, 1, 1]);
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// If `buffer` is 0.
    #[track_caller]
    pub fn produce<T, E, F>(&self, buffer: usize, f: F) -> Produce<T, E>
    where
        F: FnOnce(&Emitter<T>) -> Result<(), E> + Send + 'static,
        T: Send + 'static,
        E: Send + 'static,
    {
        assert!(buffer > 0, "the buffer of a stream must be above zero");
        let (writer, reader) = pipe();
        let remaining_capacity = Arc::new(Semaphore::new(buffer.min(Semaphore::MAX_PERMITS)));
        let watches_for_stuck = self.engine().shared.traits.watches_for_stuck;
        let emitter = Emitter {
            writer,
            remaining_capacity: Arc::clone(&remaining_capacity),
            watches_for_stuck,
        };
        let mut options = Options::around::<F>();
        // Allocate the extras, where `note_item` records when the current item began.
        options.extras();
        let task = move || {
            let remaining_capacity = Arc::clone(&emitter.remaining_capacity);
            let _guard = interrupt::on_request(move || remaining_capacity.close());
            match f(&emitter) {
                Ok(()) => cancelled_if_interrupted().map(TaskFailure::Join),
                Err(error) => Some(TaskFailure::Returned(error)),
            }
        };
        let start = move |pool: &ThreadPool| TaskBuilder::new(pool, options).submit_or_wait(task);
        Produce {
            state: State::New(Box::new(start)),
            reader,
            remaining_capacity,
            pool: self.clone(),
        }
    }
}

/// Where a [`produce`](ThreadPool::produce) closure sends its items.
pub struct Emitter<T> {
    writer: Sender<T>,
    /// A permit for each item that the buffer has room for. An interrupt closes the semaphore,
    /// which unblocks `send`.
    remaining_capacity: Arc<Semaphore>,
    watches_for_stuck: bool,
}

impl<T> Emitter<T> {
    /// Gives the stream an item, blocking while its buffer is full.
    ///
    /// # Errors
    ///
    /// If the task has been interrupted or the stream dropped. The item is dropped.
    pub fn send(&self, item: T) -> Result<(), Interrupted> {
        interrupt::check()?;
        let permit = match self.remaining_capacity.try_acquire() {
            Ok(permit) => Ok(permit),
            Err(_) => {
                // A task that waits for its reader is not stuck.
                if self.watches_for_stuck {
                    note_item(Moment::NEVER);
                }
                signal::block_on(self.remaining_capacity.acquire())
            }
        };
        if self.watches_for_stuck {
            note_item(Moment::now());
        }
        let Ok(permit) = permit else { return Err(Interrupted) };
        permit.forget();
        let is_sent = self.writer.write(item);
        if is_sent { Ok(()) } else { Err(Interrupted) }
    }
}

impl<T> fmt::Debug for Emitter<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Emitter").finish_non_exhaustive()
    }
}

/// The items that a closure sends, from [`ThreadPool::produce`].
///
/// # Cancel safety
///
/// `next()` is cancel safe: an item stays in the buffer until a poll returns it.
#[must_use = "streams do nothing unless polled"]
pub struct Produce<T, E> {
    /// Declared first so that dropping the stream interrupts the task before its sends begin to
    /// fail.
    state: State<E>,
    reader: Receiver<T>,
    remaining_capacity: Arc<Semaphore>,
    pool: ThreadPool,
}

type Start<E> = Box<dyn FnOnce(&ThreadPool) -> JoinHandle<Ending<E>> + Send>;

enum State<E> {
    New(Start<E>),
    Running(JoinHandle<Ending<E>>),
    /// The error has been yielded, and only the final `None` is left.
    Failed,
    Finished,
}

impl<T, E> Stream for Produce<T, E> {
    type Item = Result<T, TaskFailure<E>>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        if let Poll::Ready(item) = this.reader.poll(cx) {
            this.remaining_capacity.add_permits(1);
            return Poll::Ready(Some(Ok(item)));
        }
        let task = match mem::replace(&mut this.state, State::Finished) {
            State::New(start) => start(&this.pool),
            State::Running(task) => task,
            State::Failed | State::Finished => return Poll::Ready(None),
        };
        // Stay pending while the task runs or the pipe has an item. An item here either arrived
        // after the poll above or was delayed by tokio's cooperative budget, and in both cases a
        // wake-up is on its way.
        let is_running = task.register(cx.waker());
        if is_running || this.reader.has_item() {
            this.state = State::Running(task);
            return Poll::Pending;
        }
        let failure = task.take().unwrap_or_else(|error| Some(TaskFailure::Join(error)));
        if failure.is_some() {
            this.state = State::Failed;
        }
        Poll::Ready(failure.map(Err))
    }
}

impl<T, E> FusedStream for Produce<T, E> {
    fn is_terminated(&self) -> bool {
        matches!(self.state, State::Finished)
    }
}

impl<T, E> Unpin for Produce<T, E> {}

impl<T, E> fmt::Debug for Produce<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Produce").field("pool", &self.pool.name()).finish_non_exhaustive()
    }
}
