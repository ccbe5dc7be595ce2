//! The handles through which a task is awaited and stopped.

use std::fmt;
use std::future::poll_fn;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures::future::FusedFuture;
use tokio::task::coop;

use super::cell::{Body, Output};
use super::header::Phase;
use super::{Cell, Ending, Help, Interest, Place, Stop, TaskId, TaskRef, TypedRef};
use super::{Withdrawal, current};
use crate::error::{JoinError, Unrun};
use crate::interrupt::Reason;
use crate::sys::{signal, spin};

/// Awaits a task's result, on any executor. It gives a [`JoinError`] if the task panicked or never
/// ran.
///
/// Dropping the handle detaches the task, unless it was made
/// [`abort_on_drop`](Self::abort_on_drop). By the time it resolves, the task's captures have been
/// dropped, the capacity that it used is free and the stats count it.
///
/// # Cancel safety
///
/// Awaiting `&mut JoinHandle` is cancel safe: the result stays until a poll returns it.
///
/// # Panics
///
/// If polled again after it has returned the result.
pub struct JoinHandle<T> {
    cell: Arc<Cell<dyn Output<T>>>,
}

impl<T> JoinHandle<T> {
    pub(crate) fn new<F>(cell: TypedRef<F, T>) -> JoinHandle<T> {
        JoinHandle { cell }
    }

    /// Cancels the task if it has not started, and otherwise requests an
    /// [interrupt](crate::interrupt). A periodic task does not run again.
    ///
    /// An interrupted task resolves its handle when its closure returns, with what it returned.
    ///
    /// On a [runtime's pool](crate::ThreadPool::current), an unstarted task's closure is dropped on
    /// another thread, as with tokio, and the handle resolves after that.
    pub fn abort(&self) {
        stop(&*self.cell, Stop::Abort);
    }

    /// Cancels the task if it has not started, and returns whether this call did so. The closure is
    /// dropped and the task's capacity freed at once.
    ///
    /// A periodic task ends either way: at once between runs, or after the run in progress, in
    /// which case this returns `false`.
    pub fn cancel(&self) -> bool {
        stop(&*self.cell, Stop::Cancel)
    }

    /// Makes dropping this handle [`abort`](Self::abort) the task.
    #[must_use = "dropping this handle aborts the task"]
    pub fn abort_on_drop(self) -> JoinHandle<T> {
        self.cell.header.set_interest(Interest::AbortOnDrop);
        self
    }

    /// Undoes `abort_on_drop`.
    pub(crate) fn detach_on_drop(self) -> JoinHandle<T> {
        if self.cell.header.has_interest(Interest::AbortOnDrop) {
            self.cell.header.set_interest(Interest::Joining);
        }
        self
    }

    /// A handle that can stop the task but not await it.
    pub fn abort_handle(&self) -> AbortHandle {
        let cell = Arc::clone(&self.cell);
        AbortHandle { task: cell }
    }

    /// Whether the result is ready.
    pub fn is_finished(&self) -> bool {
        !self.cell.header.is_pending()
    }

    /// The task's id.
    pub fn id(&self) -> TaskId {
        self.cell.header.id
    }

    /// Blocks this thread until the result is ready. In async code it does not panic, but stalls
    /// the executor.
    ///
    /// On a worker of the same pool, a queued task that no other worker would take runs right here,
    /// on the caller's stack, so nested work cannot deadlock a full pool. Once nested joins have
    /// used a quarter of the stack, the next task gets a temporary thread, so they may nest to any
    /// depth. A task never overtakes earlier tasks in its [lane](crate::guide::sharing#lanes).
    ///
    /// A task that runs here shares the caller's thread-locals, and runs even if the pool is
    /// [paused](crate::ThreadPool::pause). A caller outside the pool waits until it resumes.
    ///
    /// # Errors
    ///
    /// If the task panicked or never ran, as when it was cancelled or
    /// [refused](crate::RejectReason).
    ///
    /// # Panics
    ///
    /// If the handle has already returned its result as a future. Also if the wait would deadlock a
    /// lane: the task needs a slot in its lane, and every slot belongs to this caller or to another
    /// task that is joining a later task of the same key. And if a task joins one whose
    /// [weight](crate::TaskBuilder::weight) does not fit, while every task that holds weight is
    /// waiting in such a join. A task keeps its own weight while it waits.
    pub fn blocking_join(self) -> Result<T, JoinError> {
        if !self.is_finished() {
            signal::block_on(poll_fn(|cx| {
                // Register the waker before trying to run the task here. If the task is queued only
                // after that attempt, the pool can then wake this thread.
                while self.register(cx.waker()) {
                    match self.abort_handle().help(1) {
                        Help::Given => {}
                        Help::Waiting => return Poll::Pending,
                        Help::LaneDeadlock => report_lane_deadlock(self.id()),
                        Help::WeightDeadlock => report_weight_deadlock(self.id()),
                    }
                }
                Poll::Ready(())
            }));
        }
        self.take()
    }

    /// Registers `waker` to be woken when the task completes. Returns false if it already has.
    pub(crate) fn register(&self, waker: &Waker) -> bool {
        self.cell.header.is_in(Phase::Pending) && self.cell.body.register(&self.cell.header, waker)
    }

    fn detach_or_abort(&self) {
        let header = &self.cell.header;
        let abort = header.has_interest(Interest::AbortOnDrop);
        self.cell.body.detach(header);
        if abort {
            self.abort();
        }
    }

    /// Takes the output if the closure has returned. A panic stays in the cell, so that it is
    /// reported as unobserved if the handle is dropped.
    pub(crate) fn take_if_returned(&self) -> Option<T> {
        let header = &self.cell.header;
        if header.is_in(Phase::Published) && header.ending() == Some(Ending::Returned) {
            return self.take().ok();
        }
        None
    }

    /// Takes the result. The task must have completed.
    pub(crate) fn take(&self) -> Result<T, JoinError> {
        let header = &self.cell.header;
        assert!(!header.is_in(Phase::Taken), "`JoinHandle` used after it returned its result");
        self.cell.body.take(header).map_err(|failure| JoinError::new(header.id, failure))
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T, JoinError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let budget = ready!(coop::poll_proceed(cx));
        let header = &self.cell.header;
        if header.is_pending() && header.pool.traits.spins {
            spin::for_result(cx.waker(), || !header.is_pending());
        }
        if self.register(cx.waker()) {
            return Poll::Pending;
        }
        budget.made_progress();
        Poll::Ready(self.take())
    }
}

impl<T> FusedFuture for JoinHandle<T> {
    fn is_terminated(&self) -> bool {
        self.cell.header.is_in(Phase::Taken)
    }
}

impl<T> Drop for JoinHandle<T> {
    fn drop(&mut self) {
        if !self.is_terminated() {
            self.detach_or_abort();
        }
    }
}

impl<T> UnwindSafe for JoinHandle<T> {}
impl<T> RefUnwindSafe for JoinHandle<T> {}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").field("id", &self.id()).finish()
    }
}

/// Stops a task without owning its result. Dropping it does nothing to the task.
#[derive(Clone)]
pub struct AbortHandle {
    task: TaskRef,
}

impl AbortHandle {
    /// See [`JoinHandle::abort`].
    pub fn abort(&self) {
        stop(&*self.task, Stop::Abort);
    }

    /// See [`JoinHandle::cancel`].
    pub fn cancel(&self) -> bool {
        stop(&*self.task, Stop::Cancel)
    }

    /// Whether the task has ended.
    pub fn is_finished(&self) -> bool {
        !self.task.header.is_pending()
    }

    /// The task's id.
    pub fn id(&self) -> TaskId {
        self.task.header.id
    }

    /// See `JoinHandle::register`. Only the owner of that handle may call this.
    pub(crate) fn register(&self, waker: &Waker) -> bool {
        self.task.body.register(&self.task.header, waker)
    }

    /// Whether the task is waiting for capacity.
    pub(crate) fn is_waiting(&self) -> bool {
        matches!(self.task.header.place(), Place::Waiting(_))
    }

    pub(crate) fn help(&self, among: usize) -> Help {
        help(&self.task, among)
    }
}

impl UnwindSafe for AbortHandle {}
impl RefUnwindSafe for AbortHandle {}

impl fmt::Debug for AbortHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AbortHandle").field("id", &self.id()).finish()
    }
}

/// Completes the task on the joiner's thread in the two cases where waiting could deadlock:
///
/// - The joiner is a worker of the task's pool, and no other worker will take the task. The joiner
///   runs it.
/// - The pool has decided not to run the task, but its closure has not been dropped yet. The
///   joiner, on any thread, drops it. The thread that was going to do so may be this very thread,
///   which is now joining from the destructor of an earlier task's closure.
fn help(task: &TaskRef, among: usize) -> Help {
    let header = &task.header;
    if let Place::Dropping(why) = header.place() {
        let has_ended = task.end(why);
        if !has_ended {
            return Help::Waiting;
        }
        if let Some(owner) = header.pool.owner() {
            owner.note_dropped();
        }
        return Help::Given;
    }
    let Some(owner) = header.pool.owner() else { return Help::Waiting };
    if !current::may_help(&header.pool) {
        return Help::Waiting;
    }
    owner.run_inline(task, among)
}

pub(crate) fn report_weight_deadlock(task: TaskId) -> ! {
    panic!(
        "deadlock: task {task} needs more weight than the pool's weight limit has left, and each \
         task that holds weight is waiting in such a join"
    )
}

pub(crate) fn report_lane_deadlock(task: TaskId) -> ! {
    panic!(
        "deadlock: task {task} cannot start until an earlier task of its key ends, and each task \
         that has a slot in that lane is waiting for a later one"
    )
}

fn stop(task: &Cell<dyn Body>, how: Stop) -> bool {
    let header = &task.header;
    if !header.is_in(Phase::Pending) {
        return false;
    }
    let withdrawal = match header.pool.owner() {
        Some(owner) => owner.withdraw(header, how),
        None => Withdrawal::Unowned,
    };
    if withdrawal != Withdrawal::Unowned {
        return withdrawal == Withdrawal::Cancelled;
    }
    let cancelled = task.end(Unrun::Cancelled);
    if !cancelled && how == Stop::Abort {
        header.interrupt(Reason::Aborted);
        task.fire_callbacks();
    }
    cancelled
}
