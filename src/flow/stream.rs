//! An iterator as a stream.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use futures::stream::{FusedStream, Stream};

use super::pipe::Sender;
use super::turns::{EarlyEnd, Source, Turns};
use crate::task::Options;
use crate::{JoinError, ThreadPool};

/// Streaming a blocking iterator.
impl ThreadPool {
    /// Runs a blocking iterator on the pool, at most `buffer` items ahead of the reader.
    ///
    /// It starts on first poll and waits for capacity. It **gives its thread back** whenever the
    /// buffer is full, and after a short turn if other work is waiting, so streams can take
    /// turns on one thread. A stream keeps its thread while its iterator is blocked. For an iterator
    /// that borrows or is not `Send`, use [`produce`](Self::produce).
    ///
    /// If the iterator panics, or is interrupted, or the pool refuses to continue it, as after
    /// shutdown, that error is the last item. Dropping the stream stops the work, and the iterator
    /// is dropped on the pool. A [runtime's drop](crate::guide::shutdown) then waits only 50 ms for
    /// a blocked iterator.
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
        let items = Items { unopened: Some(items), open: None };
        IterStream {
            turns: Turns::new(self, Options::around::<I>(), buffer, items),
            is_finished: false,
        }
    }
}

/// The items of a blocking iterator, from [`ThreadPool::stream`].
///
/// # Cancel safety
///
/// `next()` is cancel safe: an item stays in the buffer until a poll returns it.
#[must_use = "streams do nothing unless polled"]
pub struct IterStream<I: IntoIterator> {
    turns: Turns<Items<I>, I::Item>,
    is_finished: bool,
}

/// `into_iter` may block too, so the first turn calls it.
struct Items<I: IntoIterator> {
    unopened: Option<I>,
    open: Option<I::IntoIter>,
}

impl<I> Source<I::Item> for Items<I>
where
    I: IntoIterator<IntoIter: Send + 'static> + Send + 'static,
{
    fn has_begun(&self) -> bool {
        self.open.is_some()
    }

    fn write(&mut self, _capacity: usize, out: &Sender<I::Item>) -> io::Result<Option<usize>> {
        if self.open.is_none() {
            self.open = self.unopened.take().map(I::into_iter);
        }
        let Some(item) = self.open.as_mut().and_then(Iterator::next) else { return Ok(None) };
        let is_sent = out.write(item);
        Ok(is_sent.then_some(1))
    }
}

impl<I> Stream for IterStream<I>
where
    I: IntoIterator<IntoIter: Send + 'static, Item: Send + 'static> + Send + 'static,
{
    type Item = Result<I::Item, JoinError>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        this.turns.spin_for_item(cx.waker());
        if let Poll::Ready(item) = this.turns.receiver.poll(cx) {
            this.turns.keep_going(None);
            return Poll::Ready(Some(Ok(item)));
        }
        match ready!(this.turns.poll_end(cx.waker())) {
            None => {
                this.is_finished = true;
                Poll::Ready(None)
            }
            Some(EarlyEnd::Join(error)) => Poll::Ready(Some(Err(error))),
            Some(EarlyEnd::Io(_)) => unreachable!("an iterator has no errors of its own"),
        }
    }
}

impl<I> FusedStream for IterStream<I>
where
    I: IntoIterator<IntoIter: Send + 'static, Item: Send + 'static> + Send + 'static,
{
    fn is_terminated(&self) -> bool {
        self.is_finished
    }
}

impl<I: IntoIterator> Unpin for IterStream<I> {}

impl<I: IntoIterator> fmt::Debug for IterStream<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IterStream").field("pool", &self.turns.pool.name()).finish_non_exhaustive()
    }
}
