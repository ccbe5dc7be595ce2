//! A writer's accepted bytes, divided into the calls that the blocking `Write` will get.

use std::collections::VecDeque;
use std::mem;

use super::MOST_KEPT;

/// Writes share a call only up to this many bytes. It is Linux's `PIPE_BUF`: a pipe may mix a
/// longer call with the bytes of its other writers.
const LARGEST_MERGE: usize = 4096;

#[derive(Default)]
pub(super) struct Batch {
    bytes: Vec<u8>,
    /// The offsets in `bytes` at which one call ends and the next begins.
    cuts: VecDeque<usize>,
    /// How many of `bytes` the blocking writer has taken.
    written: usize,
}

impl Batch {
    /// Whether no byte is left to write.
    pub(super) fn is_empty(&self) -> bool {
        self.written == self.bytes.len()
    }

    /// Takes the memory of an empty batch, if a burst has made it too large to keep.
    pub(super) fn take_if_oversized(&mut self) -> Option<Batch> {
        (self.bytes.capacity() > MOST_KEPT).then(|| mem::take(self))
    }

    /// Adds the first `count` bytes of `slices` as one write.
    pub(super) fn push<'a>(&mut self, slices: impl Iterator<Item = &'a [u8]>, count: usize) {
        let start = self.bytes.len();
        let end = start + count;
        let last_cut = self.cuts.back().copied().unwrap_or(0);
        if start > last_cut && end - last_cut > LARGEST_MERGE {
            self.cuts.push_back(start);
        }
        for slice in slices {
            let taken = slice.len().min(end - self.bytes.len());
            self.bytes.extend_from_slice(&slice[..taken]);
        }
    }

    /// The bytes for the next call.
    pub(super) fn next_call(&self) -> &[u8] {
        let end = self.cuts.front().copied().unwrap_or(self.bytes.len());
        &self.bytes[self.written..end]
    }

    /// Records that the blocking writer has taken `count` bytes of `next_call`.
    pub(super) fn advance(&mut self, count: usize) {
        self.written += count;
        if self.cuts.front() == Some(&self.written) {
            self.cuts.pop_front();
        }
        if self.is_empty() {
            self.bytes.clear();
            self.written = 0;
        }
    }
}
