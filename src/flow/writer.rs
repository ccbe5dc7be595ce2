//! A blocking `Write` as an async one.

use std::future::poll_fn;
use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, iter};

use tokio::io::AsyncWrite;
use tokio::task::coop;

use super::drain::Drain;
use super::on_pool::Spawner;
use crate::ThreadPool;
use crate::sys::spin;
use crate::task::Options;

/// A write that does not fit in the buffer is accepted in pieces of half the buffer, within these
/// bounds. The caller can then add one piece while the inner writer takes another.
const LEAST_PIECE: usize = 4 << 10;
const LARGEST_PIECE: usize = 128 << 10;
/// A longer write is accepted in pieces, whatever the buffer. Windows cannot make it in one call.
const LARGEST_WHOLE: usize = u32::MAX as usize;

/// Writing to a blocking writer from async code.
impl ThreadPool {
    /// Writes to `inner` on the pool, at most `buffer` bytes behind the caller.
    ///
    /// It waits for capacity, is never shed, and gives its thread back as [`stream`](Self::stream)
    /// does. [`Interrupted`](io::ErrorKind::Interrupted) is retried. `flush` and `shutdown` resolve
    /// once every byte has been written and flushed. `inner` is dropped on the pool.
    ///
    /// **A write that fits in the buffer is never split**, unless it has 4 GiB or more. It is
    /// accepted whole or waits, and is passed to `inner` within one call. Neighbouring writes share
    /// a call only up to 4,096 bytes, which a pipe on Linux keeps together. So lines stay whole when
    /// several writers share a file or a pipe. To keep packets apart, flush after each. For larger
    /// calls, put `inner` in a [`BufWriter`](io::BufWriter).
    ///
    /// **Accepted bytes are written**, in order, even if the `Writer` is dropped and the pool is
    /// shut down gracefully. [Dropping the runtime](crate::guide::shutdown) waits for them. If they
    /// cannot be written, the next call and every later call return the error. If there is no next
    /// call, the error is logged.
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
        let drain = Drain::new(Spawner::new(self, Options::around::<W>()), buffer, inner);
        Writer { drain, flush: Flush::Unused, pool: self.clone() }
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
    /// `shutdown` only flushes. To close the blocking writer and wait for that, take it back and
    /// drop it on the pool:
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> std::io::Result<()> {
    /// # let pool = surgepool::ThreadPool::current();
    /// # let writer = pool.writer(64 * 1024, std::io::sink());
    /// let inner = writer.into_inner().await?;
    /// pool.run(move || drop(inner)).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If writing or flushing fails. The blocking writer is then dropped on the pool. If the pool
    /// is [paused](ThreadPool::pause), the unwritten bytes wait until it resumes.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future has the same effect as dropping the `Writer`.
    pub async fn into_inner(mut self) -> io::Result<W> {
        poll_fn(|cx| Pin::new(&mut self).poll_flush(cx)).await?;
        Ok(self.drain.take_inner())
    }

    /// Accepts `slices` as one write. They are not `IoSlice`s, because making one of 4 GiB panics
    /// on Windows.
    fn poll_write_slices<'a>(
        &mut self,
        cx: &mut Context<'_>,
        slices: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> Poll<io::Result<usize>> {
        let budget = ready!(coop::poll_proceed(cx));
        let drain = &self.drain;
        let length = slices.clone().map(<[u8]>::len).fold(0, usize::saturating_add);
        let piece = (drain.buffer / 2).clamp(LEAST_PIECE, LARGEST_PIECE);
        let is_whole = length <= drain.buffer.min(LARGEST_WHOLE);
        let counts = if is_whole { length..=length } else { 1..=piece };
        let fits = || drain.remaining_capacity() >= *counts.start();
        if !fits() && self.pool.engine().shared.traits.spins {
            spin::for_result(cx.waker(), fits);
        }
        let count = ready!(drain.poll_accept(cx.waker(), slices, counts))?;
        budget.made_progress();
        if count > 0 {
            self.flush = Flush::Needed;
        }
        Poll::Ready(Ok(count))
    }
}

impl<W> AsyncWrite for Writer<W> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().poll_write_slices(cx, iter::once(bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().poll_write_slices(cx, slices.iter().map(|slice| &**slice))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let budget = ready!(coop::poll_proceed(cx));
        if matches!(this.flush, Flush::Unused | Flush::Needed) {
            this.flush = Flush::Asked;
            this.drain.request_flush();
        }
        ready!(this.drain.poll_flushed(cx.waker()))?;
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
