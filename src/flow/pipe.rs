//! Carries a stream's items from a worker to its reader.
//!
//! A channel sends a cache line between the two threads for each item, which costs more than a
//! cheap item does. Here the reader takes all that has been written in one swap.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};

use tokio::task::coop;

use crate::JoinError;
use crate::error::{Failure, Unrun};
use crate::sys::contain::{self, drop_contained};
use crate::sys::sync::{Mutex, Padded};
use crate::task::current;

/// The last item of a stream whose task, which is the current one, has been interrupted.
pub(super) fn cancelled_if_interrupted() -> Option<JoinError> {
    let id = current::with_task(|task| task.header.is_interrupted().then_some(task.header.id))??;
    Some(JoinError::new(id, Failure::Unrun(Unrun::Cancelled)))
}

/// It has no bound, so that a large buffer takes memory only as it fills. The writer keeps to the
/// limit itself.
pub(super) fn pipe<T>() -> (Writer<T>, Reader<T>) {
    let inner = Mutex::new(Inner { items: VecDeque::new(), waker: None, is_closed: false });
    let shared = Arc::new(Shared { inner, has_items: Padded::default(), read: Padded::default() });
    (Writer(Arc::clone(&shared)), Reader { batch: VecDeque::new(), shared })
}

struct Shared<T> {
    inner: Mutex<Inner<T>>,
    /// For a reader that spins. Written under the lock, and read without.
    has_items: Padded<AtomicBool>,
    /// How many items the reader has given out, wrapping.
    read: Padded<AtomicUsize>,
}

struct Inner<T> {
    items: VecDeque<T>,
    waker: Option<Waker>,
    is_closed: bool,
}

pub(super) struct Writer<T>(Arc<Shared<T>>);

impl<T> Writer<T> {
    /// False if the reader has gone.
    #[inline]
    pub(super) fn write(&self, item: T) -> bool {
        let mut inner = self.0.inner.lock();
        if inner.is_closed {
            drop(inner);
            return false;
        }
        inner.items.push_back(item);
        if inner.items.len() == 1 {
            self.0.has_items.store(true, Relaxed);
            let waker = inner.waker.take();
            drop(inner);
            waker.into_iter().for_each(contain::wake);
        }
        true
    }

    /// How many of the `written` items are unread. On the writer's thread it may be too many.
    #[inline]
    pub(super) fn unread(&self, written: usize) -> usize {
        written.wrapping_sub(self.0.read.load(Relaxed))
    }
}

pub(super) struct Reader<T> {
    batch: VecDeque<T>,
    shared: Arc<Shared<T>>,
}

impl<T> Reader<T> {
    /// Never ends: only the writer's task can say how a stream ended.
    #[inline]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<T> {
        let turn = ready!(coop::poll_proceed(cx));
        if self.batch.is_empty() {
            self.refill(cx.waker());
        }
        let Some(item) = self.batch.pop_front() else { return Poll::Pending };
        turn.made_progress();
        let read = &self.shared.read;
        read.store(read.load(Relaxed).wrapping_add(1), Relaxed);
        Poll::Ready(item)
    }

    /// Takes what has been written, or else leaves `waker` to hear of the next item.
    fn refill(&mut self, waker: &Waker) {
        let mut spare = Some(waker.clone());
        let mut inner = self.shared.inner.lock();
        if inner.items.is_empty() {
            mem::swap(&mut inner.waker, &mut spare);
        } else {
            mem::swap(&mut inner.items, &mut self.batch);
            self.shared.has_items.store(false, Relaxed);
        }
        drop(inner);
    }

    /// It may miss the latest item, unless the writer's task is known to have ended.
    #[inline]
    pub(super) fn has_item(&self) -> bool {
        !self.batch.is_empty() || self.shared.has_items.load(Relaxed)
    }
}

/// The unread items go now, rather than with a writer that may be stuck.
impl<T> Drop for Reader<T> {
    fn drop(&mut self) {
        let closed = Inner { items: VecDeque::new(), waker: None, is_closed: true };
        let Inner { items, waker, .. } = mem::replace(&mut *self.shared.inner.lock(), closed);
        drop_contained(waker);
        self.batch.drain(..).chain(items).for_each(drop_contained);
    }
}
