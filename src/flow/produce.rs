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

/// What follows the items of a stream that was cut short.
type Ending<E> = Option<TaskFailure<E>>;

impl ThreadPool {
    /// Runs `f` on the pool, and streams what it [sends](Emitter::send), at most `buffer` items
    /// ahead of the reader.
    ///
    /// It starts on first poll and waits for room. It is for cursors that borrow or are not `Send`,
    /// and **keeps its thread** while the reader is slow, which [`stream`](Self::stream) does not.
    ///
    /// If `f` returns an error, panics or is refused, the last item is a [`TaskFailure`] that says so.
    /// If it was interrupted and returns `Ok`, the last item says cancelled. Dropping the stream
    /// interrupts it.
    ///
    /// ```
    /// use futures::TryStreamExt;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let (pool, text) = (surgepool::ThreadPool::new(), String::from("a b c"));
    /// let words = pool.produce(16, move |out| text.split(' ').try_for_each(|word| out.send(word.len())));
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
        let room = Arc::new(Semaphore::new(buffer.min(Semaphore::MAX_PERMITS)));
        let is_watched = self.engine().shared.traits.watches_for_stuck;
        let emitter = Emitter { writer, room: Arc::clone(&room), is_watched };
        let mut options = Options::around::<F>();
        // This gives the task somewhere to note its items.
        options.extras();
        let task = move || {
            let room = Arc::clone(&emitter.room);
            let _guard = interrupt::on_request(move || room.close());
            match f(&emitter) {
                Ok(()) => cancelled_if_interrupted().map(TaskFailure::Join),
                Err(error) => Some(TaskFailure::Returned(error)),
            }
        };
        let start = move |pool: &ThreadPool| TaskBuilder::new(pool, options).submit_or_wait(task);
        Produce { state: State::New(Box::new(start)), reader, room, pool: self.clone() }
    }
}

/// Where a [`produce`](ThreadPool::produce) closure sends its items.
pub struct Emitter<T> {
    writer: Sender<T>,
    /// A permit for each free place in the buffer. An interrupt closes it.
    room: Arc<Semaphore>,
    is_watched: bool,
}

impl<T> Emitter<T> {
    /// Gives the stream an item, blocking while its buffer is full.
    ///
    /// # Errors
    ///
    /// If the task has been interrupted or the stream dropped. The item is dropped.
    pub fn send(&self, item: T) -> Result<(), Interrupted> {
        interrupt::check()?;
        let note = |began: fn() -> Moment| self.is_watched.then(|| note_item(began()));
        let place = self.room.try_acquire().or_else(|_| {
            note(|| Moment::NEVER);
            signal::block_on(self.room.acquire())
        });
        note(Moment::now);
        place.map_err(|_| Interrupted)?.forget();
        self.writer.write(item).then_some(()).ok_or(Interrupted)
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
    /// First, so that a drop interrupts the task before its sends begin to fail.
    state: State<E>,
    reader: Receiver<T>,
    room: Arc<Semaphore>,
    pool: ThreadPool,
}

type Start<E> = Box<dyn FnOnce(&ThreadPool) -> JoinHandle<Ending<E>> + Send>;

enum State<E> {
    New(Start<E>),
    Running(JoinHandle<Ending<E>>),
    /// Only the final `None` is left.
    Failed,
    Finished,
}

impl<T, E> Stream for Produce<T, E> {
    type Item = Result<T, TaskFailure<E>>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        if let Poll::Ready(item) = this.reader.poll(cx) {
            this.room.add_permits(1);
            return Poll::Ready(Some(Ok(item)));
        }
        let task = match mem::replace(&mut this.state, State::Finished) {
            State::New(start) => start(&this.pool),
            State::Running(task) => task,
            State::Failed | State::Finished => return Poll::Ready(None),
        };
        // An unread item has come since, or the budget is spent. Either wakes this task.
        if task.register(cx.waker()) || this.reader.has_item() {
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
