//! A blocking `Read` as an async one.

use std::io::{self, Read};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker, ready};
use std::{fmt, mem};

use tokio::io::{AsyncBufRead, AsyncRead, ReadBuf};
use tokio::task::coop;

use super::chunks::{Chunk, Chunks, Item, Shared};
use super::sticky_error::StickyError;
use super::turns::{EarlyEnd, Turns};
use crate::ThreadPool;
use crate::task::Options;

impl ThreadPool {
    /// Reads `inner` on the pool, at most `buffer` bytes ahead of the caller. That suits files and
    /// decoders. For standard input, pipes, sockets, devices and files that grow, add
    /// [`on_demand`](Reader::on_demand).
    ///
    /// Each read of `inner` is offered at least 64 KiB, or all of `buffer` if that is less, so a
    /// packet is never cut short. A read therefore starts only when that much is free, and it takes
    /// a `buffer` of 128 KiB or more for reading to overlap with the caller's work.
    ///
    /// It starts on first poll, waits for capacity, is never shed, and gives its thread back as
    /// [`stream`](Self::stream) does. Bytes can be read as soon as they exist, and
    /// [`Interrupted`](io::ErrorKind::Interrupted) is retried. `inner` is dropped on the pool.
    ///
    /// **A reader that was cut short never looks complete.** After its buffered bytes, every read
    /// fails. If `inner` returned an error, each failure has that error's kind. Otherwise it says
    /// that `inner` panicked, that the read was interrupted, or that the pool refused to continue,
    /// as after shutdown.
    ///
    /// ```
    /// use tokio::io::AsyncReadExt;
    ///
    /// # #[tokio::main] async fn main() -> std::io::Result<()> {
    /// let (pool, mut text) = (surgepool::ThreadPool::current(), String::new());
    /// let mut reader = pool.reader(256 * 1024, std::io::Cursor::new("any std reader"));
    /// reader.read_to_string(&mut text).await?;
    /// assert_eq!(text, "any std reader");
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// If `buffer` is 0.
    #[track_caller]
    pub fn reader<R: Read + Send + 'static>(&self, buffer: usize, inner: R) -> Reader {
        assert!(buffer > 0, "the buffer of a reader must be above zero");
        let chunks = Chunks::new(Box::new(inner), buffer);
        let shared = Arc::clone(&chunks.shared);
        let turns = Turns::new(self, Options::around::<R>(), buffer, chunks);
        Reader { turns, shared, chunk: Chunk::default(), consumed: 0, failure: None }
    }
}

/// A blocking reader as tokio's `AsyncRead` and `AsyncBufRead`, from [`ThreadPool::reader`].
///
/// It keeps its pool alive. Dropping it [interrupts](crate::interrupt) a read that is in progress.
/// A [runtime's drop](crate::guide::shutdown) then waits only 50 ms for that read to return.
///
/// # Cancel safety
///
/// Reading is cancel safe: bytes stay in the buffer until a poll gives them out.
#[must_use = "a reader does nothing unless polled"]
pub struct Reader {
    turns: Turns<Chunks, Item>,
    shared: Arc<Shared>,
    /// The chunk that is being given out, which is empty once it has all been consumed.
    chunk: Chunk,
    consumed: usize,
    failure: Option<StickyError>,
}

impl Reader {
    /// Makes the reader read only while its caller is waiting for bytes. It then holds no thread
    /// between reads, and leaves later input for the next user of the pipe or socket.
    ///
    /// The inner reader's end and its errors are passed on once each, and the next read asks the
    /// inner reader again, as with [`Read`]. A panic, an interrupt or a refusal by the pool is still
    /// an error for good.
    ///
    /// One read may bring more bytes than the caller asked for, and the `Reader` keeps the rest for
    /// its next read. If the caller stops waiting, as on a timeout, the read that it began goes on.
    /// Call this before the first read: what has been read ahead already is given out first.
    ///
    /// ```no_run
    /// use tokio::io::AsyncBufReadExt;
    ///
    /// # #[tokio::main] async fn main() -> std::io::Result<()> {
    /// let pool = surgepool::ThreadPool::current();
    /// let mut lines = pool.reader(64 * 1024, std::io::stdin()).on_demand().lines();
    /// while let Some(line) = lines.next_line().await? {
    ///     println!("you typed {line}");
    /// }
    /// # Ok(()) }
    /// ```
    pub fn on_demand(self) -> Reader {
        self.shared.is_on_demand.store(true, Relaxed);
        self
    }

    /// Replaces the empty chunk with the next one. At the end of the input it stays empty.
    fn poll_chunk(&mut self, waker: &Waker) -> Poll<io::Result<()>> {
        self.turns.spin_for_item(waker);
        if let Some(item) = self.turns.receiver.take(waker) {
            // An error or an end took up one byte of the buffer, which no `consume` will free.
            let has_bytes = item.as_ref().is_ok_and(|chunk| !chunk.bytes().is_empty());
            if !has_bytes {
                self.turns.receiver.count_read(1);
            }
            self.chunk = item?;
            return Poll::Ready(Ok(()));
        }
        match ready!(self.turns.poll_end(waker)) {
            Some(EarlyEnd::Join(error)) => self.failure = Some(StickyError::new(error.into())),
            Some(EarlyEnd::Io(error)) => self.failure = Some(StickyError::new(error)),
            None => {}
        }
        match &mut self.failure {
            Some(failure) => Poll::Ready(Err(failure.report())),
            None => Poll::Ready(Ok(())),
        }
    }
}

impl AsyncBufRead for Reader {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        let budget = ready!(coop::poll_proceed(cx));
        let filled = if this.chunk.bytes().is_empty() {
            ready!(this.poll_chunk(cx.waker()))
        } else {
            Ok(())
        };
        budget.made_progress();
        Poll::Ready(filled.map(|()| &this.chunk.bytes()[this.consumed..]))
    }

    fn consume(self: Pin<&mut Self>, count: usize) {
        let this = self.get_mut();
        let count = count.min(this.chunk.bytes().len() - this.consumed);
        this.consumed += count;
        if this.consumed == this.chunk.bytes().len() {
            this.shared.recycle(mem::take(&mut this.chunk));
            this.consumed = 0;
        }
        this.turns.receiver.count_read(count);
        if !this.shared.is_on_demand.load(Relaxed) {
            this.turns.keep_going(None);
        }
    }
}

impl AsyncRead for Reader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if out.remaining() > 0 {
            let bytes = ready!(self.as_mut().poll_fill_buf(cx))?;
            let count = bytes.len().min(out.remaining());
            out.put_slice(&bytes[..count]);
            self.consume(count);
        }
        Poll::Ready(Ok(()))
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("pool", &self.turns.pool.name()).finish_non_exhaustive()
    }
}
