//! A set of tasks, joined in the order in which they finish.

use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker, ready};
use std::{fmt, mem};

use async_channel::{Receiver, Sender};
use futures::Stream;
use futures::future::FusedFuture;
use futures::task::AtomicWaker;
use tokio::task::coop;

use crate::sys::signal;
use crate::sys::sync::Mutex;
use crate::task::{Help, current, report_deadlock};
use crate::{AbortHandle, JoinError, JoinHandle, TaskId, ThreadPool};

/// Tasks whose results come out in the order in which they finish, like tokio's `JoinSet` or
/// Java's `ExecutorCompletionService`.
///
/// Every task comes out exactly once, including those that were cancelled, refused or discarded.
/// Dropping the set aborts the rest. As a [`Stream`] it ends whenever it is empty, and goes on if
/// it is given more.
///
/// ```
/// use surgepool::{TaskSet, ThreadPool};
///
/// # futures::executor::block_on(async {
/// let pool = ThreadPool::fixed(4);
/// let mut set = TaskSet::new();
/// for n in 1..=10 {
///     set.submit(&pool, move || n * n);
/// }
/// let mut sum = 0;
/// while let Some(square) = set.join_next().await {
///     sum += square?;
/// }
/// assert_eq!(sum, 385);
/// # Ok::<(), surgepool::JoinError>(()) }).unwrap();
/// ```
pub struct TaskSet<T> {
    /// Keyed by order of insertion.
    members: BTreeMap<usize, AbortHandle>,
    inserted: usize,
    /// The pool whose worker last offered to help, and the first key that has had no such offer.
    helper: usize,
    unoffered: usize,
    outbox: Arc<Outbox<T>>,
    inbox: Pin<Box<Receiver<Member<T>>>>,
}

/// A task in the set: its index in order of insertion, and its handle.
pub(super) type Member<T> = (usize, JoinHandle<T>);

struct Outbox<T> {
    sender: Sender<Member<T>>,
    reader: Arc<Reader>,
    /// The members whose pools want a joining worker to look at them.
    asking: Mutex<BTreeSet<usize>>,
}

/// Whoever waits for the set's next result. The channel would call a waiting receiver's waker
/// under a lock of its own, so the set never waits on the channel and is woken through this.
#[derive(Default)]
pub(super) struct Reader {
    waker: AtomicWaker,
    is_muted: AtomicBool,
}

impl Reader {
    fn wake(&self) {
        if !self.is_muted.load(SeqCst) {
            self.waker.wake();
        }
    }

    /// Drops the wakes that come during `f`. The caller must see that another follows.
    pub(super) fn muted(&self, f: impl FnOnce()) {
        self.is_muted.store(true, SeqCst);
        f();
        self.is_muted.store(false, SeqCst);
    }
}

/// The waker of a member's handle: it sends that handle when the task ends.
struct MemberWaker<T> {
    member: Mutex<Option<Member<T>>>,
    outbox: Arc<Outbox<T>>,
}

impl<T: Send + 'static> MemberWaker<T> {
    /// Sends the handle if its task has ended, and otherwise waits to be woken by it.
    fn deliver(self: &Arc<MemberWaker<T>>) -> bool {
        let waker = Waker::from(Arc::clone(self));
        let finished = self.member.lock().take_if(|(_, handle)| !handle.register(&waker));
        let Some(member) = finished else { return false };
        // If the set has gone, the handle is dropped here, like any other detached one.
        self.outbox.sender.try_send(member).is_ok()
    }
}

impl<T: Send + 'static> Wake for MemberWaker<T> {
    fn wake(self: Arc<MemberWaker<T>>) {
        // A wake with no result is for a worker in `blocking_join_next`, which may have to run a task.
        if !self.deliver() {
            let key = self.member.lock().as_ref().map(|(key, _)| *key);
            self.outbox.asking.lock().extend(key);
        }
        self.outbox.reader.wake();
    }
}

impl<T: Send + 'static> TaskSet<T> {
    /// An empty set. Its tasks may come from any pools.
    pub fn new() -> TaskSet<T> {
        TaskSet::empty()
    }

    /// [Submits](ThreadPool::submit) `f` to `pool` and adds it to the set.
    #[track_caller]
    pub fn submit<F>(&mut self, pool: &ThreadPool, f: F) -> AbortHandle
    where
        F: FnOnce() -> T + Send + 'static,
    {
        self.insert(pool.submit(f))
    }

    /// Adds a task that was submitted in any way: with options, a permit or a delay.
    ///
    /// # Panics
    ///
    /// If the handle has already returned its result.
    #[track_caller]
    pub fn insert(&mut self, handle: JoinHandle<T>) -> AbortHandle {
        assert!(!handle.is_terminated(), "the handle has already returned its result");
        let abort = handle.abort_handle();
        let key = self.inserted;
        self.inserted = key.wrapping_add(1);
        self.members.insert(key, abort.clone());
        let member = Mutex::new(Some((key, handle)));
        if Arc::new(MemberWaker { member, outbox: Arc::clone(&self.outbox) }).deliver() {
            self.outbox.reader.wake();
        }
        abort
    }
}

impl<T> TaskSet<T> {
    fn empty() -> TaskSet<T> {
        let (sender, inbox) = async_channel::unbounded();
        let outbox = Arc::new(Outbox { sender, reader: Arc::default(), asking: Mutex::default() });
        TaskSet {
            members: BTreeMap::new(),
            inserted: 0,
            helper: 0,
            unoffered: 0,
            outbox,
            inbox: Box::pin(inbox),
        }
    }

    /// The tasks that have not been joined, finished or not.
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// Whether every task has been joined.
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    /// Waits for the next task to end. `None` if the set is empty.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no result is lost.
    pub async fn join_next(&mut self) -> Option<Result<T, JoinError>> {
        Some(self.join_next_with_id().await?.1)
    }

    /// [`join_next`](Self::join_next), with the id of the task.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no result is lost.
    pub async fn join_next_with_id(&mut self) -> Option<(TaskId, Result<T, JoinError>)> {
        let (_, handle) = poll_fn(|cx| self.poll_finished(cx)).await?;
        Some((handle.id(), handle.take()))
    }

    /// The next result, if a task has ended.
    pub fn try_join_next(&mut self) -> Option<Result<T, JoinError>> {
        Some(self.try_finished()?.1.take())
    }

    /// [`join_next`](Self::join_next), blocking this thread. In async code it does not panic, but
    /// stalls the executor.
    ///
    /// Like [`JoinHandle::blocking_join`], on a worker it runs that pool's queued members here.
    ///
    /// # Panics
    ///
    /// If every member waits in a lane whose slots this caller holds.
    pub fn blocking_join_next(&mut self) -> Option<Result<T, JoinError>> {
        signal::block_on(poll_fn(|cx| {
            loop {
                if let Poll::Ready(result) = Pin::new(&mut *self).poll_next(cx) {
                    return Poll::Ready(result);
                }
                if !current::is_worker() || !self.help() {
                    return Poll::Pending;
                }
            }
        }))
    }

    /// Offers to help each member once, and again when its pool asks. Says whether that ran a task.
    fn help(&mut self) -> bool {
        if mem::replace(&mut self.helper, current::pool()) != self.helper {
            self.unoffered = 0;
        }
        let (mut deadlocked, mut has_helped) = (Vec::new(), false);
        while !has_helped {
            let asking = self.outbox.asking.lock().pop_first();
            let Some(key) = asking.or_else(|| self.next_unoffered()) else { break };
            match self.members.get(&key).map(|member| member.help(false)) {
                // That may have been a task ahead of it in its lane, so it gets another offer.
                Some(Help::Given) => {
                    self.outbox.asking.lock().insert(key);
                    has_helped = true;
                }
                Some(Help::Deadlock) => deadlocked.push(key),
                Some(Help::Waiting) | None => {}
            }
        }
        if let Some(key) = deadlocked.first().filter(|_| deadlocked.len() == self.len()) {
            report_deadlock(self.members[key].id());
        }
        self.outbox.asking.lock().extend(deadlocked);
        has_helped
    }

    fn next_unoffered(&mut self) -> Option<usize> {
        let key = *self.members.range(self.unoffered..).next()?.0;
        self.unoffered = key + 1;
        Some(key)
    }

    /// [Aborts](JoinHandle::abort) every task. They stay in the set until they are joined.
    pub fn abort_all(&mut self) {
        // Cancel the waiting tasks first: an interrupt frees a worker, which would start one.
        for member in self.members.values().rev() {
            member.cancel();
        }
        self.members.values().for_each(AbortHandle::abort);
    }

    /// Empties the set and leaves its tasks running, like dropping their handles.
    pub fn detach_all(&mut self) {
        self.members.clear();
        *self = TaskSet::empty();
    }

    /// [Aborts](Self::abort_all) every task and waits until all have ended. Their results and
    /// panics are dropped.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: the tasks that have not ended stay in the set.
    pub async fn shutdown(&mut self) {
        self.abort_all();
        while self.join_next().await.is_some() {}
    }

    /// Waits for every task, and returns the results in the order in which they finished.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future aborts the outstanding tasks and loses the results so far.
    ///
    /// # Panics
    ///
    /// If a task panicked, with its payload, or if one never ran. The others are then aborted. To
    /// handle such errors, loop over [`join_next`](Self::join_next).
    pub async fn join_all(mut self) -> Vec<T> {
        let mut outputs = Vec::with_capacity(self.len());
        while let Some(result) = self.join_next().await {
            match result.map_err(JoinError::try_into_panic) {
                Ok(output) => outputs.push(output),
                Err(Ok(payload)) => std::panic::resume_unwind(payload),
                Err(Err(error)) => panic!("{error}"),
            }
        }
        outputs
    }

    pub(super) fn reader(&self) -> Arc<Reader> {
        Arc::clone(&self.outbox.reader)
    }

    pub(super) fn poll_finished(&mut self, cx: &mut Context<'_>) -> Poll<Option<Member<T>>> {
        if self.is_empty() {
            return Poll::Ready(None);
        }
        let budget = ready!(coop::poll_proceed(cx));
        let member = self.try_finished().or_else(|| {
            self.outbox.reader.waker.register(cx.waker());
            self.try_finished()
        });
        if member.is_none() {
            return Poll::Pending;
        }
        budget.made_progress();
        Poll::Ready(member)
    }

    pub(super) fn try_finished(&mut self) -> Option<Member<T>> {
        let member = self.inbox.try_recv().ok()?;
        self.members.remove(&member.0);
        Some(member)
    }
}

impl<T> Stream for TaskSet<T> {
    type Item = Result<T, JoinError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        Poll::Ready(ready!(self.poll_finished(cx)).map(|(_, handle)| handle.take()))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len(), Some(self.len()))
    }
}

impl<T> Drop for TaskSet<T> {
    fn drop(&mut self) {
        self.inbox.close();
        drop(self.outbox.reader.waker.take());
        self.abort_all();
        // Drop the unread results now. The channel lives until the last running member ends.
        while self.try_finished().is_some() {}
    }
}

impl<T: Send + 'static> Default for TaskSet<T> {
    fn default() -> TaskSet<T> {
        TaskSet::new()
    }
}

impl<T: Send + 'static> Extend<JoinHandle<T>> for TaskSet<T> {
    fn extend<I: IntoIterator<Item = JoinHandle<T>>>(&mut self, handles: I) {
        for handle in handles {
            self.insert(handle);
        }
    }
}

impl<T: Send + 'static> FromIterator<JoinHandle<T>> for TaskSet<T> {
    fn from_iter<I: IntoIterator<Item = JoinHandle<T>>>(handles: I) -> TaskSet<T> {
        let mut set = TaskSet::new();
        set.extend(handles);
        set
    }
}

impl<T> fmt::Debug for TaskSet<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TaskSet").field("len", &self.len()).finish()
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    /// The blocking methods come with the `std` feature, without which the channel's locks spin.
    #[test]
    fn the_channel_is_built_with_real_locks() {
        let (sender, receiver) = async_channel::unbounded();
        sender.send_blocking(7).unwrap();
        assert_eq!(receiver.recv_blocking(), Ok(7));
    }
}
