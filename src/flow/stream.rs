//! An iterator as a stream, run a turn at a time.
//!
//! Each turn is a task. It either submits the next and leaves a link to that, or returns the
//! iterator to the reader, which submits a turn when it has made room. So a pause needs no
//! agreement between the two threads beyond that of any task and its handle.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::{fmt, mem};

use futures::stream::{FusedStream, Stream};
use tracing::Span;

use super::on_pool::{Home, OnPool};
use super::pipe::{Reader, Writer, cancelled_if_interrupted, pipe};
use super::turn::TurnClock;
use crate::pool::submit_without_policy;
use crate::sys::spin;
use crate::sys::sync::Mutex;
use crate::task::{Options, WhenFull, current_span};
use crate::{JoinError, JoinHandle, ThreadPool, interrupt};

impl ThreadPool {
    /// Runs a blocking iterator on the pool, at most `buffer` items ahead of the reader.
    ///
    /// It starts on first poll and waits for room. It **gives its thread back** whenever the buffer
    /// is full, and after a short turn if other work is waiting, so any number of streams can share
    /// one thread. For an iterator that borrows or is not `Send`, use [`produce`](Self::produce).
    ///
    /// If the iterator panics, is interrupted or is refused a turn, as after shutdown, that error
    /// is the last item. Dropping the stream stops the work, and the iterator is dropped on the pool.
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
        let source =
            OnPool::new(Source::New(items), Home { engine, options: Options::around::<I>() });
        let work = Work { source, writer, written: 0, buffer };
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

enum State<I: IntoIterator> {
    Running(Turn<I>),
    Paused(Box<Work<I>>),
    /// No more items will be written. It holds the error that follows them, if it was cut short.
    Ended(Option<JoinError>),
    Finished,
}

struct Turn<I: IntoIterator> {
    /// Its result is the stream's next state, unless it has filled `next`.
    task: JoinHandle<Option<State<I>>>,
    /// Not in the result, which a hook can hold up while later turns run.
    next: Arc<Mutex<Option<Turn<I>>>>,
}

impl<I: IntoIterator> Turn<I> {
    fn take_next(&self) -> Option<Turn<I>> {
        self.next.lock().take()
    }
}

/// In a loop, since an unread stream with a large buffer can have any number of links.
impl<I: IntoIterator> Drop for Turn<I> {
    fn drop(&mut self) {
        std::iter::successors(self.take_next(), Turn::take_next).for_each(drop);
    }
}

struct Work<I: IntoIterator> {
    source: OnPool<Source<I>>,
    writer: Writer<I::Item>,
    written: usize,
    buffer: usize,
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
    fn submit(mut self: Box<Self>) -> Turn<I> {
        let has_begun = matches!(self.source.get(), Source::Open(_));
        let extras = self.source.home.options.extras();
        extras.is_continuation = has_begun;
        // Every turn is in the span of the first poll.
        extras.span.get_or_insert_with(|| current_span().unwrap_or_else(Span::none));
        let Home { engine, options } = self.source.home.clone();
        let next = Arc::new(Mutex::new(None));
        let link = Arc::clone(&next);
        let turn = move || match self.take_turn() {
            State::Running(next) => {
                *link.lock() = Some(next);
                None
            }
            state => Some(state),
        };
        let task = submit_without_policy(&engine, options, WhenFull::Wait, turn);
        Turn { task: task.abort_on_drop(), next }
    }

    fn take_turn(mut self: Box<Self>) -> State<I> {
        let id = std::ptr::from_ref(&*self).addr();
        let mut items = match self.source.take() {
            Source::New(items) => items.into_iter(),
            Source::Open(items) => items,
        };
        let engine = &self.source.home.engine;
        let (mut room, mut clock) = (0, TurnClock::new(engine));
        let is_full = loop {
            if room == 0 {
                let unread = || self.writer.unread(self.written);
                // A reader that is keeping up makes room sooner than a new turn could start.
                let is_over = || unread() <= self.buffer / 2 || engine.may_have_backlog();
                if engine.shared.traits.spins && !is_over() {
                    spin::briefly(id, is_over);
                }
                room = self.buffer - unread();
            }
            if room == 0 {
                break true;
            }
            if !clock.may_go_on() {
                break false;
            }
            let item = interrupt::check().ok().and_then(|()| items.next());
            // An iterator may answer an interrupt by ending early.
            if !item.is_some_and(|item| self.writer.write(item)) {
                return State::Ended(cancelled_if_interrupted());
            }
            room -= 1;
            self.written = self.written.wrapping_add(1);
        };
        self.source.put(Source::Open(items));
        if is_full { State::Paused(self) } else { State::Running(self.submit()) }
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
                State::Running(turn) => {
                    let Turn { task, .. } = turn;
                    let has_ended = waker.map_or_else(|| task.is_finished(), |w| !task.register(w));
                    if !has_ended && waker.is_none() {
                        return;
                    }
                    match turn.take_next() {
                        Some(next) => State::Running(next),
                        None if !has_ended => return,
                        None => match task.take_if_returned().flatten() {
                            Some(state) => state,
                            // A panic stays in its handle, which reports it if it is never read.
                            None if self.reader.has_item() => return,
                            None => State::Ended(task.take().err()),
                        },
                    }
                }
                State::Paused(work) if work.writer.unread(work.written) <= work.buffer / 2 => {
                    let State::Paused(work) = mem::replace(&mut self.state, State::Finished) else {
                        unreachable!("it is paused")
                    };
                    State::Running(work.submit())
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
        if !this.reader.has_item() && this.pool.engine().shared.traits.spins {
            this.keep_going(None);
            if let State::Running(turn) = &this.state {
                spin::for_result(cx.waker(), || this.reader.has_item() || turn.task.is_finished());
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

impl<I: IntoIterator> Unpin for IterStream<I> {}

impl<I: IntoIterator> fmt::Debug for IterStream<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IterStream").field("pool", &self.pool.name()).finish_non_exhaustive()
    }
}
