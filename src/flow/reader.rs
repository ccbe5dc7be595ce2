//! A blocking `Read` as an async one.

use std::io::{self, Read};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::{fmt, mem};

use tokio::io::{AsyncBufRead, AsyncRead, ReadBuf};
use tokio::task::coop;

use super::chunks::{Chunk, Chunks, Item, Shared};
use super::sticky_error::StickyError;
use super::turns::{EarlyEnd, Turns};
use crate::ThreadPool;
use crate::task::Options;

/// A reader uses one unit of tokio's cooperative budget for each chunk, and for each time that its
/// caller has consumed this many bytes. Yielding more often would slow small reads down.
const BYTES_PER_BUDGET: usize = 1 << 10;

/// Reading a blocking reader from async code.
impl ThreadPool {
    /// Reads `inner` on the pool, as a [`BufReader`](io::BufReader) of `buffer` bytes would: once
    /// each time that the caller wants bytes and the buffer is empty. It holds no thread between
    /// reads, and leaves later input for the next user of a pipe or socket. To overlap reading with
    /// the caller's work, add [`read_ahead`](Reader::read_ahead).
    ///
    /// The end of the input and each error of `inner` are passed on once, and the next read asks
    /// `inner` again. So a socket may time out, and a file may grow.
    /// [`Interrupted`](io::ErrorKind::Interrupted) is retried. Each read of `inner` is offered at
    /// least 64 KiB, or all of `buffer` if that is less, so a packet is never cut short.
    ///
    /// It starts on first poll, waits for capacity, and is never shed. `inner` is dropped on the
    /// pool.
    ///
    /// **A reader that was cut short never looks complete.** If `inner` panics, a read is
    /// interrupted or the pool refuses to continue, as after shutdown, every read after the
    /// buffered bytes fails.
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
        Reader { turns, shared, chunk: Chunk::default(), consumed: 0, unbudgeted: 0, failure: None }
    }
}

/// A blocking reader as tokio's `AsyncRead` and `AsyncBufRead`, from [`ThreadPool::reader`].
///
/// It keeps its pool alive. Dropping it [interrupts](crate::interrupt) a read that is in progress.
/// A [runtime's drop](crate::guide::shutdown) then waits only 50 ms for that read to return.
///
/// # Cancel safety
///
/// Reading is cancel safe. If the caller stops waiting, the read that it began goes on, and the
/// bytes stay in the buffer until a poll gives them out.
#[must_use = "a reader does nothing unless polled"]
pub struct Reader {
    turns: Turns<Chunks, Item>,
    shared: Arc<Shared>,
    /// The chunk that is being given out, which is empty once it has all been consumed.
    chunk: Chunk,
    consumed: usize,
    /// The bytes that have been consumed since a poll last used the cooperative budget.
    unbudgeted: usize,
    failure: Option<StickyError>,
}

impl Reader {
    /// Makes the reader fill its buffer while the caller works. That suits an input that will be
    /// read to its end, such as a file or a decoder. A read starts only when 64 KiB is free, so
    /// give the reader a buffer of 128 KiB or more.
    ///
    /// The first end or error of the inner reader is then final: after the buffered bytes, every
    /// read repeats it. Dropping the reader discards the bytes that it has read ahead.
    ///
    /// ```
    /// use tokio::io::AsyncBufReadExt;
    ///
    /// # #[tokio::main] async fn main() -> std::io::Result<()> {
    /// let pool = surgepool::ThreadPool::current();
    /// let file = pool.run(|| std::fs::File::open("Cargo.toml")).await??;
    /// let mut lines = pool.reader(256 * 1024, file).read_ahead().lines();
    /// while let Some(line) = lines.next_line().await? {
    ///     println!("{line}");
    /// }
    /// # Ok(()) }
    /// ```
    pub fn read_ahead(self) -> Reader {
        self.shared.start_reading_ahead();
        self
    }

    /// Takes the next item, or arranges for `waker` to be woken when there may be one.
    fn take_item(&mut self, waker: &Waker) -> Option<Item> {
        if self.shared.reads_ahead() {
            return self.turns.receiver.take(waker);
        }
        // On demand a turn ends right after its item, so wait only for that end. A caller that the
        // item woke could ask for more too soon, and would have to sleep a second time.
        self.turns.keep_going(Some(waker));
        self.turns.receiver.take(Waker::noop())
    }

    /// Replaces the empty chunk with the next one. At the end of the input it stays empty.
    fn poll_chunk(&mut self, waker: &Waker) -> Poll<io::Result<()>> {
        self.turns.spin_for_item(waker);
        if let Some(item) = self.take_item(waker) {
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
        let is_empty = this.chunk.bytes().is_empty();
        // Bytes that a poll has given out, with no `consume` since, must be given out again.
        if is_empty || this.unbudgeted >= BYTES_PER_BUDGET {
            let budget = ready!(coop::poll_proceed(cx));
            let filled = if is_empty { ready!(this.poll_chunk(cx.waker())) } else { Ok(()) };
            budget.made_progress();
            this.unbudgeted = 0;
            filled?;
        }
        Poll::Ready(Ok(&this.chunk.bytes()[this.consumed..]))
    }

    fn consume(self: Pin<&mut Self>, count: usize) {
        let this = self.get_mut();
        let count = count.min(this.chunk.bytes().len() - this.consumed);
        this.consumed += count;
        this.unbudgeted += count;
        if this.consumed == this.chunk.bytes().len() {
            this.shared.recycle(mem::take(&mut this.chunk));
            this.consumed = 0;
        }
        this.turns.receiver.count_read(count);
        if this.shared.reads_ahead() {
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
