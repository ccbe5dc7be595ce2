//! An iterator as a stream, run a turn at a time.
//!
//! Each turn is a task, and its result says who has the iterator: the next turn, which it has
//! submitted, or else the reader, which submits one when it has made room. So a pause needs no
//! agreement between the two threads beyond that of any task and its handle.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{fmt, mem};

use futures::stream::{FusedStream, Stream};

use super::pipe::{Reader, Writer, cancelled_if_interrupted, pipe};
use crate::engine::{Engine, WhenFull};
use crate::pool::submit_without_policy;
use crate::sys::clock::Moment;
use crate::sys::spin;
use crate::task::Options;
use crate::{JoinError, JoinHandle, ThreadPool, interrupt};

/// After this many items, or this long, a turn ends if other work is waiting.
const TURN: (usize, Duration) = (128, Duration::from_micros(500));

impl ThreadPool {
    /// Runs a blocking iterator on the pool, at most `buffer` items ahead of the reader.
    ///
    /// It starts on first poll and waits for room. It **gives its thread back** whenever the buffer
    /// is full, and after a short turn if other work is waiting, so any number of streams can share
    /// one thread. For an iterator that borrows or is not `Send`, use [`produce`](Self::produce).
    ///
    /// If the iterator panics, is interrupted or is refused a turn, as after shutdown, that error
    /// is the last item. Dropping the stream stops the work.
    ///
    /// ```
    /// use futures::TryStreamExt;
    ///
    /// # #[tokio::main] async fn main() -> std::io::Result<()> {
    /// let pool = surgepool::ThreadPool::new();
    /// let mut entries = pool.stream(64, std::fs::read_dir(".")?);
    /// while let Some(entry) = entries.try_next().await? {
    ///     println!("{}", entry?.path().display());
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// If `buffer` is 0.
    #[track_caller]
    pub fn stream<I>(&self, buffer: usize, items: I) -> IterStream<I>
    where
        I: IntoIterator<IntoIter: Send + 'static, Item: Send + 'static> + Send + 'static,
    {
        assert!(buffer > 0, "the buffer of a stream must be above zero");
        let ((writer, reader), engine) = (pipe(), Arc::clone(self.engine()));
        let (source, options) = (Source::New(items), Options::here());
        let work = Work { source, writer, written: 0, buffer, engine, options };
        IterStream { state: State::Paused(Box::new(work)), reader, pool: self.clone() }
    }
}

/// The items of a blocking iterator, from [`ThreadPool::stream`].
///
/// # Cancel safety
///
/// `next()` is cancel safe: an item stays in the buffer until a poll returns it.
#[must_use = "streams do nothing unless polled"]
pub struct IterStream<I: IntoIterator> {
    state: State<I>,
    reader: Reader<I::Item>,
    pool: ThreadPool,
}

/// Also the result of a turn.
enum State<I: IntoIterator> {
    Running(JoinHandle<State<I>>),
    Paused(Box<Work<I>>),
    /// No more items will be written. It holds the error that follows them, if it was cut short.
    Ended(Option<JoinError>),
    Finished,
}

struct Work<I: IntoIterator> {
    source: Source<I>,
    writer: Writer<I::Item>,
    written: usize,
    buffer: usize,
    engine: Arc<Engine>,
    options: Options,
}

/// `into_iter` may block too, so the first turn calls it.
enum Source<I: IntoIterator> {
    New(I),
    Open(I::IntoIter),
}

impl<I> Work<I>
where
    I: IntoIterator<IntoIter: Send + 'static, Item: Send + 'static> + Send + 'static,
{
    fn submit(self: Box<Self>) -> State<I> {
        let (engine, mut options) = (Arc::clone(&self.engine), self.options.clone());
        if let Source::Open(_) = self.source {
            options.extras().is_continuation = true;
        }
        let turn = move || self.take_turn();
        State::Running(
            submit_without_policy(&engine, options, WhenFull::Wait, turn).abort_on_drop(),
        )
    }

    fn take_turn(mut self: Box<Self>) -> State<I> {
        let id = std::ptr::from_ref(&*self).addr();
        let mut items = match self.source {
            Source::New(items) => items.into_iter(),
            Source::Open(items) => items,
        };
        let (mut room, mut taken, mut began) = (0, 0, Moment::now());
        let is_full = loop {
            if room == 0 {
                let unread = || self.writer.unread(self.written);
                // A reader that is keeping up makes room sooner than a new turn could start.
                let is_over = || unread() <= self.buffer / 2 || self.engine.may_have_backlog();
                if self.engine.shared.spin && !is_over() {
                    spin::briefly(id, is_over);
                }
                room = self.buffer - unread();
            }
            if room == 0 {
                break true;
            }
            if self.engine.may_have_backlog()
                && taken > 0
                && (taken >= TURN.0 || Moment::now() >= began + TURN.1)
            {
                if self.engine.has_backlog() {
                    break false;
                }
                (taken, began) = (0, Moment::now());
            }
            let item = interrupt::check().ok().and_then(|()| items.next());
            // An iterator may answer an interrupt by ending early.
            if !item.is_some_and(|item| self.writer.write(item)) {
                return State::Ended(cancelled_if_interrupted());
            }
            (room, taken) = (room - 1, TURN.0.min(taken + 1));
            self.written = self.written.wrapping_add(1);
        };
        self.source = Source::Open(items);
        if is_full { State::Paused(self) } else { self.submit() }
    }
}

impl<I> IterStream<I>
where
    I: IntoIterator<IntoIter: Send + 'static, Item: Send + 'static> + Send + 'static,
{
    /// Catches up with the turns that have ended, and resumes once half the buffer is free. If a
    /// turn is in progress, `waker` hears of its end.
    fn keep_going(&mut self, waker: Option<&Waker>) {
        loop {
            self.state = match &self.state {
                State::Running(turn)
                    if waker.map_or_else(|| turn.is_finished(), |w| !turn.register(w)) =>
                {
                    turn.take().unwrap_or_else(|error| State::Ended(Some(error)))
                }
                State::Paused(work) if work.writer.unread(work.written) <= work.buffer / 2 => {
                    let State::Paused(work) = mem::replace(&mut self.state, State::Finished) else {
                        unreachable!("it is paused")
                    };
                    work.submit()
                }
                _ => return,
            };
        }
    }
}

impl<I> Stream for IterStream<I>
where
    I: IntoIterator<IntoIter: Send + 'static, Item: Send + 'static> + Send + 'static,
{
    type Item = Result<I::Item, JoinError>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        if !this.reader.has_item() && this.pool.engine().shared.spin {
            this.keep_going(None);
            if let State::Running(turn) = &this.state {
                spin::for_result(cx.waker(), || this.reader.has_item() || turn.is_finished());
            }
        }
        if let Poll::Ready(item) = this.reader.poll(cx) {
            this.keep_going(None);
            return Poll::Ready(Some(Ok(item)));
        }
        this.keep_going(Some(cx.waker()));
        match &mut this.state {
            // Otherwise an item has come since, or the budget is spent. Either wakes this task.
            State::Ended(error) if !this.reader.has_item() => {
                let last = error.take();
                if last.is_none() {
                    this.state = State::Finished;
                }
                Poll::Ready(last.map(Err))
            }
            State::Finished => Poll::Ready(None),
            _ => Poll::Pending,
        }
    }
}

impl<I> FusedStream for IterStream<I>
where
    I: IntoIterator<IntoIter: Send + 'static, Item: Send + 'static> + Send + 'static,
{
    fn is_terminated(&self) -> bool {
        matches!(self.state, State::Finished)
    }
}

/// Each ended turn holds the handle of the next, so dropping the first would recurse through all.
impl<I: IntoIterator> Drop for IterStream<I> {
    fn drop(&mut self) {
        while let State::Running(turn) = &self.state {
            turn.abort();
            let Some(next) = turn.take_if_returned() else { return };
            self.state = next;
        }
    }
}

impl<I: IntoIterator> Unpin for IterStream<I> {}

impl<I: IntoIterator> fmt::Debug for IterStream<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IterStream").field("pool", &self.pool.name()).finish_non_exhaustive()
    }
}
