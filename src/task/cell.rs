//! The allocation that holds a task's closure, and later its result.
//!
//! Comments below refer to these rules by number:
//!
//! 1. The thread that moves the stage out of `Ready` owns the closure, and only that thread may
//!    complete the task by storing a result.
//! 2. The closure, its span and its lane key are dropped before the result is stored. The handle sees
//!    the result only once it is *published*, which a pool does after it has counted the run.
//! 3. An unread result is dropped, or reported if it is a panic or a refusal, exactly once: by the
//!    completing thread if the `JoinHandle` is already gone, and otherwise by the `JoinHandle`.
//! 4. Closures, results and wakers are moved out of the cell's lock before they are called or
//!    dropped, because both run user code.
//! 5. An interrupt sets the task's flag and then takes the callbacks under the lock. `arm` reads
//!    the flag under the same lock. So each callback is fired by exactly one of the two.

use std::mem;
use std::sync::{Arc, Weak};
use std::task::Waker;

use super::context::{OutsideSpans, Scope};
use super::exit::Holds;
use super::header::Phase;
use super::job::Called;
use super::{Callback, Ending, Header, Interest, Job, Observer, Outcome, Timing, current};
use crate::error::{Failure, Unrun};
use crate::sys::contain::{self, drop_contained};
use crate::sys::sync::Mutex;

pub(crate) struct Cell<B: ?Sized> {
    pub(crate) header: Header,
    pub(super) body: B,
}

/// The pool's reference to a task, with the closure and output types erased.
pub(crate) type TaskRef = Arc<Cell<dyn Body>>;
/// The submitter's reference to a task. It keeps the closure's type, so that the closure of a
/// refused task can be given back.
pub(crate) type TypedRef<F, T> = Arc<Cell<dyn Holder<F, T>>>;

/// The operations on a task that need neither its closure type nor its output type.
pub(crate) trait Body: Send + Sync {
    /// Calls the closure and stores its result, unless another call has already taken the closure.
    fn run(&self, header: &Header, observer: &mut dyn Observer);

    /// Lets the handle see the stored result. Returns the handle's waker, which the caller must wake.
    fn publish(&self, header: &Header) -> Option<Waker>;

    /// Completes the task with the error `why`, without running it. Returns false if another call
    /// has already taken the closure.
    fn end(&self, header: &Header, why: Unrun) -> bool;

    /// Registers an interrupt callback. Returns false if an interrupt has already been requested,
    /// in which case the caller fires the callback (rule 5).
    fn arm(&self, header: &Header, callback: Weak<Callback>) -> bool;

    /// Takes the registered callbacks, if an interrupt has been requested.
    fn take_callbacks(&self, header: &Header) -> Vec<Weak<Callback>>;

    /// Registers `waker` to be woken when the task completes. Returns false if it already has.
    fn register(&self, header: &Header, waker: &Waker) -> bool;

    fn take_waker(&self) -> Option<Waker>;

    fn has_span(&self) -> bool;
}

/// The operations that a `JoinHandle<T>` needs, which know the output type.
pub(crate) trait Output<T>: Body {
    /// Takes the result. The task must have completed.
    fn take(&self, header: &Header) -> Result<T, Failure>;

    fn detach(&self, header: &Header);
}

pub(crate) trait Holder<F, T>: Output<T> {
    /// Takes back the closure of a refused task.
    fn take_closure(&self) -> F;
}

/// The interrupt callbacks of a running task. The `Vec` is boxed to keep `Stage` at two words.
type Callbacks = Option<Box<Vec<Weak<Callback>>>>;

enum Stage<J: Job, S> {
    Ready(J, S),
    Running(Callbacks),
    Done(Result<J::Stored, Failure>),
    Empty,
}

struct Inner<J: Job, S> {
    stage: Stage<J, S>,
    waker: Option<Waker>,
}

struct Typed<J: Job, S>(Mutex<Inner<J, S>>);

/// Allocates a task. Without a span, the cell stores `()` in place of a `Span`, which keeps a small
/// task to 128 bytes of heap.
#[inline(always)]
pub(crate) fn new_cell<J: Job>(mut header: Header, job: J) -> TypedRef<J::Closure, J::Output> {
    #[inline(always)]
    fn with<J: Job, S: Scope>(header: Header, job: J, scope: S) -> TypedRef<J::Closure, J::Output> {
        let inner = Inner { stage: Stage::Ready(job, scope), waker: None };
        Arc::new(Cell { header, body: Typed(Mutex::new(inner)) })
    }
    match header.take_span() {
        Some(span) => with(header, job, span),
        None => with(header, job, ()),
    }
}

impl<F, T> Cell<dyn Holder<F, T>> {
    pub(crate) fn take_closure(&self) -> F {
        self.body.take_closure()
    }
}

impl<J: Job, S: Scope> Holder<J::Closure, J::Output> for Typed<J, S> {
    fn take_closure(&self) -> J::Closure {
        let (job, span) = self.claim().expect("a refused task has its closure");
        let _subscriber = span.use_subscriber();
        drop_contained(span);
        job.into_closure()
    }
}

impl Cell<dyn Body> {
    /// Runs the task as this thread's current task. The caller must have entered the task's
    /// runtime, and must then `publish` the result.
    pub(crate) fn run(self: &TaskRef, observer: &mut dyn Observer) {
        let outer = current::replace_task(Some(Arc::clone(self)));
        let outside = (!self.body.has_span()).then(OutsideSpans::new);
        self.body.run(&self.header, observer);
        drop(outside);
        current::replace_task(outer);
    }

    /// Like `run`, for a worker that is not already inside a task. Taking `self` by value and
    /// returning it avoids touching the reference count.
    pub(crate) fn run_outermost(self: TaskRef, observer: &mut dyn Observer) -> TaskRef {
        current::with_outermost(self, |task| task.body.run(&task.header, observer))
    }

    /// Lets the handle see the result, if one is stored. Returns the handle's waker, which the
    /// caller must wake. This runs no user code.
    pub(crate) fn publish(&self) -> Option<Waker> {
        self.header.ending()?;
        self.body.publish(&self.header)
    }

    pub(crate) fn end(&self, why: Unrun) -> bool {
        // Enter the runtime, because the destructor of a captured value may call `tokio::spawn`.
        let has_ended = self.header.in_context(|| self.body.end(&self.header, why));
        if has_ended {
            self.header.tie.release(Holds::BOTH);
        }
        has_ended
    }

    pub(crate) fn arm(&self, callback: &Arc<Callback>) {
        if !self.body.arm(&self.header, Arc::downgrade(callback)) {
            callback.fire();
        }
    }

    /// Fires the interrupt callbacks. The caller must have set the interrupt flag (rule 5).
    pub(crate) fn fire_callbacks(&self) {
        for callback in self.body.take_callbacks(&self.header).iter().filter_map(Weak::upgrade) {
            self.header.in_context(|| callback.fire());
        }
    }

    /// Takes the handle's waker, which the caller must wake. This runs no user code.
    pub(crate) fn take_waker(&self) -> Option<Waker> {
        self.body.take_waker()
    }

    /// Wakes the handle although the task has not completed, so that a worker blocked in
    /// `blocking_join` checks again whether it must run the task itself.
    pub(crate) fn wake_joiner(&self) {
        if let Some(waker) = self.take_waker() {
            contain::wake(waker);
        }
    }
}

impl<J: Job, S> Typed<J, S> {
    /// Takes the closure and its span, unless another call already has (rule 1).
    #[inline]
    fn claim(&self) -> Option<(J, S)> {
        let mut inner = self.0.lock();
        match mem::replace(&mut inner.stage, Stage::Running(None)) {
            Stage::Ready(job, span) => Some((job, span)),
            other => {
                inner.stage = other;
                None
            }
        }
    }

    fn store(&self, header: &Header, result: Result<J::Stored, Failure>) {
        if let Some(member) = header.lane() {
            member.drop_key();
        }
        let ending = match &result {
            Ok(_) => Ending::Returned,
            Err(Failure::Panic(_)) => Ending::Panicked,
            Err(Failure::Unrun(_)) => Ending::Unrun,
        };
        let mut inner = self.0.lock();
        if header.has_interest(Interest::Detached) {
            inner.stage = Stage::Empty;
            drop(inner);
            drop_unread(header, result);
        } else {
            inner.stage = Stage::Done(result);
        }
        header.set_ending(ending);
    }
}

impl<J: Job, S: Scope> Body for Typed<J, S> {
    fn run(&self, header: &Header, observer: &mut dyn Observer) {
        let Some((job, span)) = self.claim() else { return };
        let _subscriber = span.enter_scope();
        let called = match observer.before(header) {
            Ok(()) => {
                let called = contain::catch(|| job.call());
                let outcome = if called.is_ok() { Outcome::Returned } else { Outcome::Panicked };
                observer.after(header, outcome);
                called
            }
            Err(payload) => {
                drop_contained(job);
                Err(payload)
            }
        };
        if let Err(payload) = &called {
            if header.is_periodic() {
                header.pool.log_panic(header, payload);
            }
        }
        span.exit_scope();
        let result = match called {
            Ok(Called::Done(output)) => Ok(output),
            Err(payload) => Err(Failure::panic(payload, observer.waited())),
            // This was the last run of a periodic task. Drop the closure here, while the worker
            // still counts as busy.
            Ok(Called::Again(job)) if header.timing().is_some_and(Timing::is_ending) => {
                drop_contained(job);
                Err(Failure::Unrun(Unrun::Cancelled))
            }
            Ok(Called::Again(job)) => {
                self.0.lock().stage = Stage::Ready(job, span);
                return;
            }
        };
        drop_contained(span);
        self.store(header, result);
    }

    fn publish(&self, header: &Header) -> Option<Waker> {
        let mut inner = self.0.lock();
        // `Task::run` may publish a result that a cancellation has stored and published already.
        if header.is_pending() {
            header.set_phase(Phase::Published);
        }
        inner.waker.take()
    }

    fn end(&self, header: &Header, why: Unrun) -> bool {
        let Some((job, span)) = self.claim() else { return false };
        let subscriber = span.use_subscriber();
        drop_contained(job);
        drop_contained(span);
        drop_contained(subscriber);
        self.store(header, Err(Failure::Unrun(why)));
        if let Some(waker) = self.publish(header) {
            contain::wake(waker);
        }
        true
    }

    fn arm(&self, header: &Header, callback: Weak<Callback>) -> bool {
        let mut inner = self.0.lock();
        if header.is_interrupted() {
            return false;
        }
        if let Stage::Running(armed) = &mut inner.stage {
            let armed = armed.get_or_insert_default();
            // Remove the callbacks of dropped guards before the `Vec` grows, so that a loop that
            // creates short-lived guards uses constant memory.
            if armed.len() == armed.capacity() {
                armed.retain(|old| old.strong_count() > 0);
                // With little room left, each new guard would search the live ones again.
                armed.reserve(armed.len());
            }
            armed.push(callback);
        }
        true
    }

    fn take_callbacks(&self, header: &Header) -> Vec<Weak<Callback>> {
        match &mut self.0.lock().stage {
            // Check the flag again: the interrupt may have been for an earlier run of a periodic
            // task.
            Stage::Running(armed) if header.is_interrupted() => *armed.take().unwrap_or_default(),
            _ => Vec::new(),
        }
    }

    fn has_span(&self) -> bool {
        size_of::<S>() > 0
    }

    fn register(&self, header: &Header, waker: &Waker) -> bool {
        let mut spare = Some(waker.clone());
        let mut inner = self.0.lock();
        let pending = header.is_pending();
        if pending {
            mem::swap(&mut inner.waker, &mut spare);
        }
        drop(inner);
        pending
    }

    fn take_waker(&self) -> Option<Waker> {
        self.0.lock().waker.take()
    }
}

impl<J: Job, S: Scope> Output<J::Output> for Typed<J, S> {
    fn take(&self, header: &Header) -> Result<J::Output, Failure> {
        let mut inner = self.0.lock();
        let Stage::Done(result) = &mut inner.stage else {
            unreachable!("only the handle takes the result, after it is published")
        };
        header.set_phase(Phase::Taken);
        match mem::replace(result, Err(Failure::Unrun(Unrun::Cancelled))) {
            Ok(stored) => Ok(J::into_output(stored)),
            Err(failure) => Err(failure),
        }
    }

    fn detach(&self, header: &Header) {
        let mut inner = self.0.lock();
        header.set_interest(Interest::Detached);
        let waker = inner.waker.take();
        let unread = match inner.stage {
            Stage::Done(_) => mem::replace(&mut inner.stage, Stage::Empty),
            _ => Stage::Empty,
        };
        drop(inner);
        drop_contained(waker);
        if let Stage::Done(result) = unread {
            header.in_context(|| drop_unread(header, result));
        }
    }
}

/// Disposes of a result that no handle will see (rule 3).
fn drop_unread<T>(header: &Header, result: Result<T, Failure>) {
    match result {
        Ok(output) => drop_contained(output),
        Err(Failure::Panic(panic)) => header.pool.report_unobserved(header, *panic),
        Err(Failure::Unrun(Unrun::Rejected(reason))) => {
            header.pool.report_unread_refusal(header, reason);
        }
        // Any other task was ended on purpose.
        Err(Failure::Unrun(_)) => {}
    }
}
