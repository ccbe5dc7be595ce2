//! A blocking `Read` as an async one.

use std::fmt;
use std::io::{self, Read};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncBufRead, AsyncRead, ReadBuf};
use tokio::task::coop;

use super::pipe::Sender;
use super::sticky_error::StickyError;
use super::turns::{EarlyEnd, Source, Turns};
use crate::ThreadPool;
use crate::task::Options;

/// The size of the first read, and of the largest. The size doubles each time a read fills it.
const READ_SIZE: (usize, usize) = (8 << 10, 256 << 10);

impl ThreadPool {
    /// Reads `inner` on the pool, at most `buffer` bytes ahead of the caller.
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
    /// let mut reader = pool.reader(64 * 1024, std::io::Cursor::new("any std reader"));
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
        let max_size = buffer.min(READ_SIZE.1);
        let bytes = Bytes {
            inner: Box::new(inner),
            scratch: Vec::new(),
            size: max_size.min(READ_SIZE.0),
            max_size,
        };
        Reader { turns: Turns::new(self, Options::around::<R>(), buffer, bytes), failure: None }
    }
}

struct Bytes {
    inner: Box<dyn Read + Send>,
    scratch: Vec<u8>,
    /// How many bytes the next read asks for. It grows up to `max_size`.
    size: usize,
    max_size: usize,
}

impl Source<u8> for Bytes {
    fn has_begun(&self) -> bool {
        true
    }

    fn write(&mut self, remaining_capacity: usize, out: &Sender<u8>) -> io::Result<Option<usize>> {
        self.scratch.resize(self.size, 0);
        let space = &mut self.scratch[..self.size.min(remaining_capacity)];
        match self.inner.read(space) {
            Ok(0) => Ok(None),
            Ok(count) => {
                if count == self.size {
                    self.size = self.max_size.min(2 * count);
                }
                Ok(out.write_bytes(&space[..count]).map(|_| count))
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(Some(0)),
            Err(error) => Err(error),
        }
    }
}

/// A blocking reader as tokio's `AsyncRead` and `AsyncBufRead`, from [`ThreadPool::reader`].
///
/// It keeps its pool alive. Dropping it [interrupts](crate::interrupt) a read that is in progress.
///
/// # Cancel safety
///
/// Reading is cancel safe: bytes stay in the buffer until a poll gives them out.
#[must_use = "a reader does nothing unless polled"]
pub struct Reader {
    turns: Turns<Bytes, u8>,
    failure: Option<StickyError>,
}

impl AsyncBufRead for Reader {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let Reader { turns, failure } = self.get_mut();
        let budget = ready!(coop::poll_proceed(cx));
        turns.spin_for_item(cx.waker());
        turns.receiver.refill(cx.waker());
        if turns.receiver.bytes().is_empty() {
            let Some(early_end) = turns.end(cx.waker()) else { return Poll::Pending };
            match early_end {
                Some(EarlyEnd::Join(error)) => *failure = Some(StickyError::new(error.into())),
                Some(EarlyEnd::Io(error)) => *failure = Some(StickyError::new(error)),
                None => {}
            }
        }
        budget.made_progress();
        Poll::Ready(
            failure.as_mut().map_or(Ok(turns.receiver.bytes()), |failure| Err(failure.report())),
        )
    }

    fn consume(self: Pin<&mut Self>, count: usize) {
        let turns = &mut self.get_mut().turns;
        turns.receiver.consume(count.min(turns.receiver.bytes().len()));
        turns.keep_going(None);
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
