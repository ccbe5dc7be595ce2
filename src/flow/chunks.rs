//! The pool's side of a `Reader`, which reads into buffers and hands them over as *chunks*.
//!
//! A buffer that a read has mostly filled goes to the `Reader` as it is, and comes back for reuse.
//! A smaller read is copied, so that a few bytes do not tie up a whole buffer.

use std::io::{self, Read};
use std::mem;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, PoisonError};

use super::MOST_KEPT;
use super::pipe::{Sender, cancelled_if_interrupted};
use super::turns::Source;
use crate::sys::sync::Mutex;

/// The least space that a read is offered, because a packet device discards what does not fit.
const LEAST_READ: usize = 64 << 10;
/// The space doubles each time a read fills it, up to this. On demand each read costs a task, so
/// reads are larger.
const LARGEST_READ: usize = 2 << 20;
const LARGEST_READ_AHEAD: usize = 256 << 10;
/// A copied read is appended to a waiting chunk that is shorter than this, so that tiny reads do
/// not each cost an allocation.
const SHORT_CHUNK: usize = 4 << 10;

/// The bytes of one or more reads. A reader that is on demand sends an empty chunk for each end of
/// its input.
#[derive(Default)]
pub(super) struct Chunk {
    space: Vec<u8>,
    filled: usize,
    /// Whether `space` is a read buffer, and not a copy.
    is_reusable: bool,
}

impl Chunk {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.space[..self.filled]
    }

    /// Whether more bytes may be appended. An empty chunk stands for an end, and must stay empty.
    fn is_short(&self) -> bool {
        self.filled > 0 && self.space.len() < SHORT_CHUNK
    }
}

/// What the pipe carries. An error, which is sent only on demand, takes up one byte of the reader's
/// buffer, and so does an empty chunk.
pub(super) type Item = io::Result<Chunk>;

/// What a `Reader` shares with its turns, apart from the pipe.
pub(super) struct Shared {
    reads_ahead: AtomicBool,
    spares: Mutex<Vec<Vec<u8>>>,
}

impl Shared {
    pub(super) fn reads_ahead(&self) -> bool {
        self.reads_ahead.load(Relaxed)
    }

    pub(super) fn start_reading_ahead(&self) {
        self.reads_ahead.store(true, Relaxed);
    }

    pub(super) fn recycle(&self, Chunk { space, is_reusable, .. }: Chunk) {
        if !is_reusable {
            return;
        }
        let mut spares = self.spares.lock();
        if spares.len() * space.len() <= MOST_KEPT {
            spares.push(space);
        }
    }
}

pub(super) struct Chunks {
    /// The mutex is never locked. It only makes the `Reader` `Sync`.
    inner: std::sync::Mutex<Box<dyn Read + Send>>,
    pub(super) shared: Arc<Shared>,
    /// The buffer for the next read, or an empty `Vec` if the last buffer was handed over.
    space: Vec<u8>,
    /// How long `space` should be.
    size: usize,
    buffer: usize,
}

impl Chunks {
    pub(super) fn new(inner: Box<dyn Read + Send>, buffer: usize) -> Chunks {
        let size = buffer.min(LEAST_READ);
        let shared = Shared { reads_ahead: false.into(), spares: Mutex::new(Vec::new()) };
        Chunks { inner: inner.into(), shared: Arc::new(shared), space: Vec::new(), size, buffer }
    }

    fn read(&mut self, most: usize) -> io::Result<usize> {
        if self.space.is_empty() {
            self.space = self.shared.spares.lock().pop().unwrap_or_default();
        }
        self.space.resize(self.size, 0);
        let space = &mut self.space[..self.size.min(most)];
        let inner = self.inner.get_mut().unwrap_or_else(PoisonError::into_inner);
        let count = inner.read(space)?;
        assert!(count <= space.len(), "the inner reader reported more bytes than it had space for");
        if count == self.size {
            self.size = (2 * count).min(self.largest_read()).max(count);
        }
        Ok(count)
    }

    fn largest_read(&self) -> usize {
        if self.runs_ahead() {
            // With half of the buffer each, one read can overlap the use of another.
            return LARGEST_READ_AHEAD.min(self.buffer / 2);
        }
        LARGEST_READ.min(self.buffer)
    }

    /// Sends the first `filled` bytes of `space`. Returns false if the `Reader` has gone.
    fn send(&mut self, filled: usize, out: &Sender<Item>) -> bool {
        if 2 * filled >= self.space.len() {
            let space = mem::take(&mut self.space);
            return out.write(Ok(Chunk { space, filled, is_reusable: true }));
        }
        let bytes = &self.space[..filled];
        out.add(|items| match items.back_mut() {
            Some(Ok(last)) if filled < SHORT_CHUNK && last.is_short() => {
                last.space.truncate(last.filled);
                last.space.extend_from_slice(bytes);
                last.filled += filled;
            }
            _ => items.push_back(Ok(Chunk { space: bytes.to_vec(), filled, is_reusable: false })),
        })
    }
}

impl Source<Item> for Chunks {
    fn has_begun(&self) -> bool {
        true
    }

    /// On demand the whole buffer must be free, which means that the caller has run out.
    fn least_capacity(&self) -> usize {
        if self.runs_ahead() { self.buffer.min(LEAST_READ) } else { self.buffer }
    }

    fn runs_ahead(&self) -> bool {
        self.shared.reads_ahead()
    }

    fn write(
        &mut self,
        remaining_capacity: usize,
        out: &Sender<Item>,
    ) -> io::Result<Option<usize>> {
        let end_or_error = match self.read(remaining_capacity) {
            Ok(0) => Ok(()),
            Ok(filled) => {
                let is_sent = self.send(filled, out);
                return Ok(is_sent.then_some(filled));
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(Some(0)),
            Err(error) => Err(error),
        };
        // An end or an error stops a reader that reads ahead. On demand it is only passed on,
        // unless it may be the inner reader's answer to an interrupt.
        if self.runs_ahead() || cancelled_if_interrupted().is_some() {
            return end_or_error.map(|()| None);
        }
        let is_sent = out.write(end_or_error.map(|()| Chunk::default()));
        Ok(is_sent.then_some(1))
    }
}
