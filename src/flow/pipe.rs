//! Carries items from one thread to another. A reader's items are chunks, and its counts of
//! what has been written and read are in bytes.
//!
//! A channel moves a cache line between the two threads for each item, which costs more than
//! producing a cheap item. Here the reader takes everything written so far, by swapping buffers.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};

use crossbeam_utils::CachePadded;

use tokio::task::coop;

use super::MOST_KEPT;
use crate::JoinError;
use crate::error::{Failure, Unrun};
use crate::sys::contain::{self, drop_contained};
use crate::sys::sync::Mutex;
use crate::task::current;

/// A cancellation error if the current task has been interrupted. A stream yields it as its last
/// item.
pub(super) fn cancelled_if_interrupted() -> Option<JoinError> {
    let id = current::with_task(|task| task.header.is_interrupted().then_some(task.header.id))??;
    Some(JoinError::new(id, Failure::Unrun(Unrun::Cancelled)))
}

/// Creates a pipe. The pipe is unbounded and allocates only as it fills, so a large `buffer` costs
/// nothing up front. The writing side must enforce the limit itself.
pub(super) fn pipe<T>() -> (Sender<T>, Receiver<T>) {
    let inner = Mutex::new(Inner { items: VecDeque::new(), waker: None, is_closed: false });
    let shared = Arc::new(Shared {
        inner,
        has_woken: false.into(),
        has_items: CachePadded::default(),
        read: CachePadded::default(),
    });
    (Sender(Arc::clone(&shared)), Receiver { batch: VecDeque::new(), shared })
}

struct Shared<T> {
    inner: Mutex<Inner<T>>,
    /// Whether `inner.items` has items. Written under the lock, and read without it so that a
    /// spinning reader does not contend with the writer.
    has_items: CachePadded<AtomicBool>,
    /// Whether the writer has woken the reader since the last `take_has_woken`.
    has_woken: AtomicBool,
    /// How many items the reader has given out, wrapping.
    read: CachePadded<AtomicUsize>,
}

struct Inner<T> {
    items: VecDeque<T>,
    waker: Option<Waker>,
    is_closed: bool,
}

pub(super) struct Sender<T>(Arc<Shared<T>>);

impl<T> Sender<T> {
    /// False if the reader has gone.
    pub(super) fn write(&self, item: T) -> bool {
        self.add(|items| items.push_back(item))
    }

    /// Like `write`, where `add` must push an item or extend the last one.
    pub(super) fn add(&self, add: impl FnOnce(&mut VecDeque<T>)) -> bool {
        let mut inner = self.0.inner.lock();
        if inner.is_closed {
            drop(inner);
            return false;
        }
        let was_empty = inner.items.is_empty();
        add(&mut inner.items);
        if was_empty {
            self.0.has_items.store(true, Relaxed);
            let waker = inner.waker.take();
            drop(inner);
            if let Some(waker) = waker {
                self.0.has_woken.store(true, Relaxed);
                contain::wake(waker);
            }
        }
        true
    }

    pub(super) fn take_has_woken(&self) -> bool {
        self.0.has_woken.swap(false, Relaxed)
    }

    /// How many of the `written` items are unread. On the writer's thread the reader's count may be
    /// stale, so the answer may be too high.
    pub(super) fn unread(&self, written: usize) -> usize {
        written.wrapping_sub(self.0.read.load(Relaxed))
    }
}

pub(super) struct Receiver<T> {
    batch: VecDeque<T>,
    shared: Arc<Shared<T>>,
}

impl<T> Receiver<T> {
    /// Polls for the next item. The pipe has no end-of-stream marker, because only the result of
    /// the writing task can say how the stream ended.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<T> {
        let budget = ready!(coop::poll_proceed(cx));
        let Some(item) = self.take(cx.waker()) else { return Poll::Pending };
        budget.made_progress();
        self.count_read(1);
        Poll::Ready(item)
    }

    /// Tells the sender that `count` more items, or bytes of a reader's chunks, have been read.
    pub(super) fn count_read(&self, count: usize) {
        self.shared.read.store(self.read().wrapping_add(count), Relaxed);
    }

    /// How many items this receiver has given out, wrapping.
    fn read(&self) -> usize {
        self.shared.read.load(Relaxed)
    }

    /// Takes the next item without counting it as read. If there is none, registers `waker` to be
    /// woken by the next item.
    pub(super) fn take(&mut self, waker: &Waker) -> Option<T> {
        if self.batch.is_empty() {
            self.swap(waker);
        }
        self.batch.pop_front()
    }

    fn swap(&mut self, waker: &Waker) {
        let mut spare = Some(waker.clone());
        let mut inner = self.shared.inner.lock();
        if inner.items.is_empty() {
            mem::swap(&mut inner.waker, &mut spare);
            free_if_oversized(&mut inner.items);
            free_if_oversized(&mut self.batch);
        } else {
            mem::swap(&mut inner.items, &mut self.batch);
            self.shared.has_items.store(false, Relaxed);
        }
        drop(inner);
    }

    /// Whether there is an item to read. This takes no lock, so it may miss the latest item unless
    /// the writing task is known to have completed.
    pub(super) fn has_item(&self) -> bool {
        !self.batch.is_empty() || self.shared.has_items.load(Relaxed)
    }
}

/// Frees the memory that a burst has left in an empty buffer.
fn free_if_oversized<T>(items: &mut VecDeque<T>) {
    if items.capacity() * size_of::<T>() > MOST_KEPT {
        items.shrink_to_fit();
    }
}

/// Drops the unread items now. Otherwise they would live as long as the `Sender`, whose task may be
/// stuck.
impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        let closed = Inner { items: VecDeque::new(), waker: None, is_closed: true };
        let Inner { items, waker, .. } = mem::replace(&mut *self.shared.inner.lock(), closed);
        drop_contained(waker);
        if mem::needs_drop::<T>() {
            for item in self.batch.drain(..).chain(items) {
                drop_contained(item);
            }
        }
    }
}
