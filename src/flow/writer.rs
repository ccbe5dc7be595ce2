//! A blocking `Write` as an async one.

use std::future::poll_fn;
use std::io::{self, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use tokio::io::AsyncWrite;
use tokio::task::coop;

use super::drain::Drain;
use super::on_pool::Spawner;
use super::pipe::Sender;
use crate::ThreadPool;
use crate::sys::spin;
use crate::task::Options;

/// The most that one call copies, so that it holds the pipe's lock only briefly.
const LARGEST_WRITE: usize = 128 << 10;

impl ThreadPool {
    /// Writes to `inner` on the pool, at most `buffer` bytes behind the caller.
    ///
    /// It waits for capacity, is never shed, and gives its thread back as [`stream`](Self::stream)
    /// does. [`Interrupted`](io::ErrorKind::Interrupted) is retried. `flush` and `shutdown` resolve
    /// once every byte has been written and flushed. `inner` is dropped on the pool.
    ///
    /// **Accepted bytes are written**, in order, even if the `Writer` is dropped and the pool is
    /// shut down gracefully. If they cannot be written, the next call and every later call return
    /// the error. If there is no next call, the error is logged.
    ///
    /// ```
    /// use tokio::io::AsyncWriteExt;
    ///
    /// # #[tokio::main] async fn main() -> std::io::Result<()> {
    /// let mut writer = surgepool::ThreadPool::current().writer(64 * 1024, Vec::new());
    /// writer.write_all(b"any std writer").await?;
    /// assert_eq!(writer.into_inner().await?, b"any std writer");
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// If `buffer` is 0.
    #[track_caller]
    pub fn writer<W: Write + Send + 'static>(&self, buffer: usize, inner: W) -> Writer<W> {
        assert!(buffer > 0, "the buffer of a writer must be above zero");
        let spawner =
            Spawner { engine: Arc::clone(self.engine()), options: Options::around::<W>() };
        let (drain, sender) = Drain::new(spawner, buffer, inner);
        Writer { drain, sender, written: 0, flush: Flush::Unused, pool: self.clone() }
    }
}

/// A blocking writer as tokio's `AsyncWrite`, from [`ThreadPool::writer`].
///
/// It keeps its pool alive. Dropping it leaves the pool to write and flush what it has accepted.
///
/// # Cancel safety
///
/// A `write` that has not returned has accepted nothing. A `flush` that is dropped still happens.
#[must_use = "a writer does nothing until it is written to"]
pub struct Writer<W> {
    drain: Arc<Drain<W>>,
    sender: Sender<u8>,
    written: usize,
    flush: Flush,
    pool: ThreadPool,
}

/// The state of flushing since the last write.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Flush {
    /// Nothing has been written, though the inner writer may have come with bytes of its own.
    Unused,
    Needed,
    Asked,
    Done,
}

impl<W> Writer<W> {
    /// Writes and flushes all that has been accepted, and gives the blocking writer back.
    ///
    /// # Errors
    ///
    /// If writing or flushing fails. The blocking writer is then dropped on the pool.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future has the same effect as dropping the `Writer`.
    pub async fn into_inner(mut self) -> io::Result<W> {
        poll_fn(|cx| Pin::new(&mut self).poll_flush(cx)).await?;
        Ok(self.drain.take_inner())
    }

    fn remaining_capacity(&self) -> usize {
        // Saturate, because a `poll_write` that fails may have put bytes in the pipe without adding
        // them to `written`. `unread` can then wrap round to a huge number.
        self.drain.buffer.saturating_sub(self.sender.unread(self.written))
    }

    /// Returns the drain's failure if there is one, or `Ok` if `is_ready`, which is passed
    /// `wants_flush`. Otherwise registers the waker with the drain and returns `Pending`.
    fn wait(
        &self,
        cx: &Context<'_>,
        wants_capacity: bool,
        is_ready: impl Fn(bool) -> bool,
    ) -> Poll<io::Result<()>> {
        let mut spare = Some(cx.waker().clone());
        let mut state = self.drain.state.lock();
        let answer = match (state.wants_flush, &mut state.failure) {
            (_, Some(failure)) => Poll::Ready(Err(failure.report())),
            (wants_flush, None) if is_ready(wants_flush) => Poll::Ready(Ok(())),
            _ => {
                mem::swap(&mut state.waker, &mut spare);
                state.wants_capacity = wants_capacity;
                Poll::Pending
            }
        };
        drop(state);
        answer
    }

    fn check(&self) -> io::Result<()> {
        self.drain.state.lock().failure.as_mut().map_or(Ok(()), |failure| Err(failure.report()))
    }
}

impl<W> AsyncWrite for Writer<W> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let (this, budget) = (self.get_mut(), ready!(coop::poll_proceed(cx)));
        if bytes.is_empty() {
            return Poll::Ready(this.check().map(|()| 0));
        }
        if this.remaining_capacity() == 0 {
            if this.pool.engine().shared.traits.spins {
                spin::for_result(cx.waker(), || this.remaining_capacity() > 0);
            }
            ready!(this.wait(cx, true, |_| this.remaining_capacity() > 0))?;
        }
        budget.made_progress();
        let count = bytes.len().min(this.remaining_capacity()).min(LARGEST_WRITE);
        // If the pipe already had bytes, a turn exists to write them. If it was empty, a turn may
        // be needed. If it is closed, the drain has failed, and `check` returns the error.
        let was_empty = this.sender.write_bytes(&bytes[..count]);
        if was_empty != Some(false) {
            this.drain.ensure_turn();
            this.check()?;
        }
        (this.written, this.flush) = (this.written.wrapping_add(count), Flush::Needed);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let (this, budget) = (self.get_mut(), ready!(coop::poll_proceed(cx)));
        if matches!(this.flush, Flush::Unused | Flush::Needed) {
            (this.flush, this.drain.state.lock().wants_flush) = (Flush::Asked, true);
            this.drain.ensure_turn();
        }
        ready!(this.wait(cx, false, |wants_flush| !wants_flush))?;
        budget.made_progress();
        this.flush = Flush::Done;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}

impl<W> Drop for Writer<W> {
    fn drop(&mut self) {
        self.drain.abandon(matches!(self.flush, Flush::Needed | Flush::Asked));
    }
}

impl<W> fmt::Debug for Writer<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer").field("pool", &self.pool.name()).finish_non_exhaustive()
    }
}
