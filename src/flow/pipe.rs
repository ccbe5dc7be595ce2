//! Carries items, or bytes, from one thread to another.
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
pub(super) fn pipe<T>() -> (Sender<T>, Receiver<T>) {
    let inner = Mutex::new(Inner { items: VecDeque::new(), waker: None, is_closed: false });
    let shared = Arc::new(Shared {
        inner,
        has_woken: false.into(),
        has_items: Padded::default(),
        read: Padded::default(),
    });
    (Sender(Arc::clone(&shared)), Receiver { batch: VecDeque::new(), shared })
}

struct Shared<T> {
    inner: Mutex<Inner<T>>,
    /// For a reader that spins. Written under the lock, and read without.
    has_items: Padded<AtomicBool>,
    /// The writer has had to wake the reader since it last asked.
    has_woken: AtomicBool,
    /// How many items the reader has given out, wrapping.
    read: Padded<AtomicUsize>,
}

struct Inner<T> {
    items: VecDeque<T>,
    waker: Option<Waker>,
    is_closed: bool,
}

pub(super) struct Sender<T>(Arc<Shared<T>>);

impl<T> Sender<T> {
    /// False if the reader has gone.
    #[inline]
    pub(super) fn write(&self, item: T) -> bool {
        self.add(|items| items.push_back(item)).is_some()
    }

    /// Returns whether the pipe was empty, or `None` if the reader has gone.
    #[inline]
    fn add(&self, add: impl FnOnce(&mut VecDeque<T>)) -> Option<bool> {
        let mut inner = self.0.inner.lock();
        if inner.is_closed {
            drop(inner);
            return None;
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
        Some(was_empty)
    }

    pub(super) fn take_has_woken(&self) -> bool {
        self.0.has_woken.swap(false, Relaxed)
    }

    /// How many of the `written` items are unread. On the writer's thread it may be too many.
    #[inline]
    pub(super) fn unread(&self, written: usize) -> usize {
        written.wrapping_sub(self.0.read.load(Relaxed))
    }
}

impl Sender<u8> {
    /// `bytes` is not empty. Returns whether the pipe was, or `None` if the reader has gone.
    pub(super) fn write_bytes(&self, bytes: &[u8]) -> Option<bool> {
        self.add(|items| items.extend(bytes))
    }
}

pub(super) struct Receiver<T> {
    batch: VecDeque<T>,
    shared: Arc<Shared<T>>,
}

impl<T> Receiver<T> {
    /// Never ends: only the writer's task can say how a stream ended.
    #[inline]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<T> {
        let turn = ready!(coop::poll_proceed(cx));
        self.refill(cx.waker());
        let Some(item) = self.batch.pop_front() else { return Poll::Pending };
        turn.made_progress();
        self.count_read(1);
        Poll::Ready(item)
    }

    #[inline]
    fn count_read(&self, count: usize) {
        self.shared.read.store(self.read().wrapping_add(count), Relaxed);
    }

    /// How many items it has given out, wrapping.
    #[inline]
    fn read(&self) -> usize {
        self.shared.read.load(Relaxed)
    }

    /// If it has nothing, takes what has been written, or else leaves `waker` to hear of the next item.
    #[inline]
    pub(super) fn refill(&mut self, waker: &Waker) {
        if self.batch.is_empty() {
            self.swap(waker);
        }
    }

    fn swap(&mut self, waker: &Waker) {
        // The next batch then starts at the front of this buffer, and so is in one piece.
        self.batch.clear();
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

impl Receiver<u8> {
    /// The next bytes, of those that `refill` has taken.
    pub(super) fn bytes(&self) -> &[u8] {
        self.batch.as_slices().0
    }

    pub(super) fn consume(&mut self, count: usize) {
        self.batch.drain(..count);
        self.count_read(count);
    }
}

/// The unread items go now, rather than with a writer that may be stuck.
impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        let closed = Inner { items: VecDeque::new(), waker: None, is_closed: true };
        let Inner { items, waker, .. } = mem::replace(&mut *self.shared.inner.lock(), closed);
        drop_contained(waker);
        if mem::needs_drop::<T>() {
            self.batch.drain(..).chain(items).for_each(drop_contained);
        }
    }
}
