//! A set of tasks, joined in the order in which they finish.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker, ready};

use async_channel::{Receiver, Sender};
use futures::Stream;
use futures::future::FusedFuture;
use futures::task::AtomicWaker;
use tokio::task::coop;

use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::task::current::{self, Helper};
use crate::task::{Help, report_lane_deadlock, report_weight_deadlock};
use crate::{AbortHandle, JoinError, JoinHandle, TaskId, ThreadPool, interrupt};

/// Tasks whose results come out in the order in which they finish, like tokio's `JoinSet` or
/// Java's `ExecutorCompletionService`.
///
/// Every task comes out exactly once, including those that were cancelled, refused or discarded.
/// Dropping the set aborts the rest. As a [`Stream`] the set yields `None` whenever it is empty,
/// and resumes if more tasks are added.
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
    members: BTreeMap<usize, JoinHandle<T>>,
    inserted: usize,
    /// The worker and task that last called `help`. A different one must try every member again.
    helper: Option<Helper>,
    /// The lowest key that `help` has not yet tried for that helper.
    unoffered: usize,
    /// The lowest key that `blocking_join_next` has not yet aborted for an interrupted caller.
    unaborted: usize,
    /// The keys of the members that `help` must try again, for example because the pool has woken
    /// the member's handle to say that no other worker will take the task.
    needs_help: BTreeSet<usize>,
    outbox: Arc<Outbox>,
    woken: Pin<Box<Receiver<Woken>>>,
}

/// A task in the set: its index in order of insertion, and its handle.
pub(super) type Member<T> = (usize, JoinHandle<T>);

/// The state that the set shares with its members' wakers.
struct Outbox {
    woken: Sender<Woken>,
    join_waker: Arc<JoinWaker>,
}

/// Wakes whoever waits for the set's next result. The channel would call a receiver's waker, which
/// is user code, under the channel's own lock. So the set never waits on the channel, and registers
/// its waker here instead.
#[derive(Default)]
pub(super) struct JoinWaker {
    waker: AtomicWaker,
    is_muted: AtomicBool,
}

impl JoinWaker {
    fn wake(&self) {
        if !self.is_muted.load(SeqCst) {
            self.waker.wake();
        }
    }

    /// Ignores wake-ups while `f` runs. The caller must make sure that another wake-up follows.
    pub(super) fn muted(&self, f: impl FnOnce()) {
        self.is_muted.store(true, SeqCst);
        f();
        self.is_muted.store(false, SeqCst);
    }
}

/// The waker that is registered with a member's handle.
struct MemberWaker {
    key: usize,
    task: AbortHandle,
    outbox: Arc<Outbox>,
}

/// Why the handle of the member with this key was woken.
enum Woken {
    Finished(usize),
    /// A joining worker may have to run the task itself.
    NeedsHelp(usize),
}

impl Outbox {
    fn send(&self, woken: Woken) {
        // This fails only if the set has gone.
        if self.woken.try_send(woken).is_ok() {
            self.join_waker.wake();
        }
    }
}

impl Wake for MemberWaker {
    fn wake(self: Arc<MemberWaker>) {
        let is_pending =
            !self.task.is_finished() && self.task.register(&Waker::from(Arc::clone(&self)));
        let woken = if is_pending { Woken::NeedsHelp } else { Woken::Finished };
        self.outbox.send(woken(self.key));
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
        let waker = || MemberWaker { key, task: abort.clone(), outbox: Arc::clone(&self.outbox) };
        if handle.is_finished() || !handle.register(&Waker::from(Arc::new(waker()))) {
            self.outbox.send(Woken::Finished(key));
        }
        self.members.insert(key, handle.detach_on_drop());
        abort
    }
}

impl<T> TaskSet<T> {
    fn empty() -> TaskSet<T> {
        let (sender, receiver) = async_channel::unbounded();
        TaskSet {
            members: BTreeMap::new(),
            inserted: 0,
            helper: None,
            unoffered: 0,
            unaborted: 0,
            needs_help: BTreeSet::new(),
            outbox: Arc::new(Outbox { woken: sender, join_waker: Arc::default() }),
            woken: Box::pin(receiver),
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
    /// Like [`JoinHandle::blocking_join`], when called on a worker it may run the set's queued
    /// tasks of that pool on this thread.
    ///
    /// If the calling task is [interrupted](crate::interrupt), this
    /// [aborts the set's tasks](Self::abort_all), which are its parts. Each still comes out, as
    /// cancelled or with what it returned. To wait for a task that must finish even then, use
    /// [`JoinHandle::blocking_join`].
    ///
    /// # Panics
    ///
    /// If every member waits in a lane whose slots this caller holds. Also if no member's
    /// [weight](crate::TaskBuilder::weight) fits, while every task that holds weight is waiting in
    /// such a join.
    pub fn blocking_join_next(&mut self) -> Option<Result<T, JoinError>> {
        let signal = Signal::new();
        let raised = Arc::clone(&signal);
        let _guard = interrupt::on_request(move || raised.raise());
        let next = poll_fn(|cx| {
            loop {
                if interrupt::is_requested() {
                    self.abort_from(self.unaborted);
                    self.unaborted = self.inserted;
                }
                if let Poll::Ready(result) = Pin::new(&mut *self).poll_next(cx) {
                    return Poll::Ready(result);
                }
                let Some(helper) = current::helper() else { return Poll::Pending };
                let has_helped = self.help(helper);
                if !has_helped {
                    return Poll::Pending;
                }
            }
        });
        signal.block_on(next, Moment::NEVER).expect("a wait without a deadline cannot expire")
    }

    /// Tries to run one of the set's tasks on this thread, and returns whether it did. Each member
    /// is tried once, and again only if it is in `needs_help`, so that repeated joins do not scan
    /// the whole set.
    fn help(&mut self, helper: Helper) -> bool {
        if self.helper != Some(helper) {
            self.helper = Some(helper);
            self.unoffered = 0;
        }
        // Always try one member, since that tells its pool that this thread is waiting again, and
        // for how many tasks. The pool needs both to find a deadlock on weight.
        self.needs_help.extend(self.members.keys().next());
        let mut deadlocked = BTreeSet::new();
        let mut has_helped = false;
        while !has_helped {
            let needs_help = self.needs_help.pop_first();
            let Some(key) = needs_help.or_else(|| self.next_unoffered()) else { break };
            let member = self.members.get(&key).map(JoinHandle::abort_handle);
            match member.map(|member| help_interruptibly(member, self.len())) {
                // The task that ran may have been ahead of this member in its lane, so try the
                // member again next time.
                Some(Help::Given) => {
                    self.needs_help.insert(key);
                    has_helped = true;
                }
                Some(Help::LaneDeadlock) => drop(deadlocked.insert(key)),
                Some(Help::WeightDeadlock) => {
                    // The pool has forgotten this join. If the caller catches the panic and joins
                    // again, every member must be tried again.
                    self.helper = None;
                    report_weight_deadlock(self.members[&key].id());
                }
                Some(Help::Waiting) | None => {}
            }
        }
        if let Some(key) = deadlocked.first().filter(|_| deadlocked.len() == self.len()) {
            // The caller may catch the panic, and its next join must try every member again.
            self.helper = None;
            report_lane_deadlock(self.members[key].id());
        }
        self.needs_help.extend(deadlocked);
        has_helped
    }

    fn next_unoffered(&mut self) -> Option<usize> {
        let key = *self.members.range(self.unoffered..).next()?.0;
        self.unoffered = key + 1;
        Some(key)
    }

    /// [Aborts](JoinHandle::abort) every task. They stay in the set until they are joined.
    pub fn abort_all(&mut self) {
        self.abort_from(0);
    }

    fn abort_from(&self, first_key: usize) {
        // Cancel the tasks that have not started first. Interrupting a running task frees a worker,
        // which would otherwise start one of them.
        for (_, member) in self.members.range(first_key..).rev() {
            member.cancel();
        }
        for (_, member) in self.members.range(first_key..) {
            member.abort();
        }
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
    /// If a task panicked, with its payload, or if one never ran, as when it was
    /// [refused](crate::RejectReason) because the pool was full or the task too heavy. The others
    /// are then aborted. To handle such errors, loop over [`join_next`](Self::join_next).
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

    pub(super) fn join_waker(&self) -> Arc<JoinWaker> {
        Arc::clone(&self.outbox.join_waker)
    }

    pub(super) fn poll_finished(&mut self, cx: &mut Context<'_>) -> Poll<Option<Member<T>>> {
        if self.is_empty() {
            return Poll::Ready(None);
        }
        let budget = ready!(coop::poll_proceed(cx));
        let mut member = self.try_finished();
        if member.is_none() {
            self.outbox.join_waker.waker.register(cx.waker());
            // A task may have ended before the waker was registered.
            member = self.try_finished();
        }
        if member.is_none() {
            return Poll::Pending;
        }
        budget.made_progress();
        Poll::Ready(member)
    }

    pub(super) fn try_finished(&mut self) -> Option<Member<T>> {
        loop {
            match self.woken.try_recv().ok()? {
                Woken::Finished(key) => return self.members.remove_entry(&key),
                Woken::NeedsHelp(key) => _ = self.needs_help.insert(key),
            }
        }
    }
}

/// Tries to run `member` on this thread. The joining task cannot check for an interrupt meanwhile,
/// so a callback passes one on to the member.
fn help_interruptibly(member: AbortHandle, among: usize) -> Help {
    let part = member.clone();
    let _guard = interrupt::on_request(move || part.abort());
    member.help(among)
}

impl<T> Stream for TaskSet<T> {
    type Item = Result<T, JoinError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let member = ready!(self.poll_finished(cx));
        Poll::Ready(member.map(|(_, handle)| handle.take()))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len(), Some(self.len()))
    }
}

impl<T> Drop for TaskSet<T> {
    fn drop(&mut self) {
        self.woken.close();
        drop(self.outbox.join_waker.waker.take());
        self.abort_all();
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
    /// `async_channel` has blocking methods only with its `std` feature, so this test proves that
    /// the feature is on. Without it, the channel uses spin locks.
    #[test]
    fn the_channel_is_built_with_real_locks() {
        let (sender, receiver) = async_channel::unbounded();
        sender.send_blocking(7).unwrap();
        assert_eq!(receiver.recv_blocking(), Ok(7));
    }
}
