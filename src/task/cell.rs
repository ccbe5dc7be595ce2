//! The allocation that holds a task's closure, and later its result.
//!
//! 1. Whoever moves the stage out of `Ready` owns the closure, and alone may publish a result.
//! 2. The closure, its span and its lane's key are dropped before the result is published.
//! 3. A result is dropped or reported once: by the publisher if the handle has gone, else by the
//!    handle.
//! 4. Values leave the lock before they are called or dropped.
//! 5. An interrupt sets its flag and then takes the callbacks, under the lock; arming reads the
//!    flag under the lock. So each callback is fired by exactly one of the two.

use std::mem;
use std::sync::{Arc, Weak};
use std::task::Waker;

use super::context::{Entered, OutsideSpans, Scope};
use super::header::Phase;
use super::job::Called;
use super::{Callback, Header, Interest, Job, Observer, Outcome, Timing, current};
use crate::error::{Failure, Unrun};
use crate::sys::contain::{self, drop_contained};
use crate::sys::sync::Mutex;

pub(crate) struct Cell<B: ?Sized> {
    pub(crate) header: Header,
    pub(super) body: B,
}

/// The pool's half of a task.
pub(crate) type TaskRef = Arc<Cell<dyn Body>>;
/// A task as its submitter holds it, able to take the closure back.
pub(crate) type TypedRef<J> = Arc<Cell<dyn Holder<J>>>;

pub(crate) trait Body: Send + Sync {
    /// Calls the closure, and returns the waker that is owed a wake.
    fn run(&self, header: &Header, observer: &mut dyn Observer) -> Option<Waker>;

    /// Ends the task unrun. False if its closure has been taken already.
    fn end(&self, header: &Header, why: Unrun) -> bool;

    /// False if an interrupt has been requested already.
    fn arm(&self, header: &Header, callback: Weak<Callback>) -> bool;

    /// The armed callbacks, if an interrupt is requested.
    fn take_callbacks(&self, header: &Header) -> Vec<Weak<Callback>>;

    fn take_waker(&self) -> Option<Waker>;

    fn has_span(&self) -> bool;
}

/// The handle's half of a task.
pub(crate) trait Output<T>: Body {
    /// Leaves `waker` to be woken by the result. False if the result is there.
    fn register(&self, waker: &Waker) -> bool;

    /// Takes the result, which has been published.
    fn take(&self, header: &Header) -> Result<T, Failure>;

    fn detach(&self, header: &Header);
}

pub(crate) trait Holder<J: Job>: Output<J::Output> {
    fn take_job(&self) -> Option<J>;
}

/// Boxed twice to keep the stage at two words.
type Callbacks = Option<Box<Vec<Weak<Callback>>>>;

enum Stage<J: Job, S> {
    Ready(J, S),
    Running(Callbacks),
    Done(Result<J::Output, Failure>),
    Empty,
}

struct Inner<J: Job, S> {
    stage: Stage<J, S>,
    waker: Option<Waker>,
}

struct Typed<J: Job, S>(Mutex<Inner<J, S>>);

/// A task that is in no span has no room for one, which keeps a small one to 128 bytes of heap.
#[inline(always)]
pub(crate) fn new_cell<J: Job>(mut header: Header, job: J) -> TypedRef<J> {
    #[inline(always)]
    fn with<J: Job, S: Scope>(header: Header, job: J, scope: S) -> TypedRef<J> {
        let inner = Inner { stage: Stage::Ready(job, scope), waker: None };
        Arc::new(Cell { header, body: Typed(Mutex::new(inner)) })
    }
    match header.take_span() {
        Some(span) => with(header, job, span),
        None => with(header, job, ()),
    }
}

impl<J: Job> Cell<dyn Holder<J>> {
    /// Takes back the closure of a refused task.
    pub(crate) fn take_job(&self) -> J {
        self.body.take_job().expect("a refused task has its closure")
    }
}

impl<J: Job, S: Scope> Holder<J> for Typed<J, S> {
    fn take_job(&self) -> Option<J> {
        let (job, span) = self.claim()?;
        let _subscriber = span.use_subscriber();
        drop_contained(span);
        Some(job)
    }
}

impl Cell<dyn Body> {
    /// Runs the task as this thread's current one. The caller has entered its runtime.
    #[inline]
    pub(crate) fn run(self: &TaskRef, observer: &mut dyn Observer) {
        let outer = current::replace_task(Some(Arc::clone(self)));
        let outside = (!self.body.has_span()).then(OutsideSpans::new);
        let waker = self.body.run(&self.header, observer);
        drop(outside);
        current::replace_task(outer);
        if let Some(waker) = waker {
            contain::wake(waker);
        }
    }

    /// The same for a worker between tasks, without touching the reference count. The caller
    /// wakes the waker.
    #[inline]
    pub(crate) fn run_outermost(
        self: TaskRef,
        observer: &mut dyn Observer,
    ) -> (TaskRef, Option<Waker>) {
        current::lend_outermost(self, |task| task.body.run(&task.header, observer))
    }

    pub(crate) fn end(&self, why: Unrun) -> bool {
        // Keep a paused clock held until the handle has been woken.
        let _hold = self.header.take_hold();
        // A capture may spawn its clean-up when it is dropped.
        let _entered = Entered::new(self.header.runtime.as_ref());
        self.body.end(&self.header, why)
    }

    pub(crate) fn arm(&self, callback: &Arc<Callback>) {
        if !self.body.arm(&self.header, Arc::downgrade(callback)) {
            callback.fire();
        }
    }

    /// Fires the interrupt callbacks. The caller has set the interrupt flag (5).
    pub(crate) fn fire_callbacks(&self) {
        for callback in self.body.take_callbacks(&self.header).iter().filter_map(Weak::upgrade) {
            let _entered = Entered::new(self.header.runtime.as_ref());
            callback.fire();
        }
    }

    /// Wakes whoever waits for the result, although there is none yet.
    pub(crate) fn wake_joiner(&self) {
        if let Some(waker) = self.body.take_waker() {
            contain::wake(waker);
        }
    }
}

impl<J: Job, S> Typed<J, S> {
    /// Takes the closure (1).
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

    #[inline]
    fn publish(&self, header: &Header, result: Result<J::Output, Failure>) -> Option<Waker> {
        if let Some(member) = header.lane() {
            member.drop_key();
        }
        let phase = match &result {
            Ok(_) => Phase::Returned,
            Err(Failure::Panic(_)) => Phase::Panicked,
            Err(Failure::Unrun(_)) => Phase::Unrun,
        };
        let mut inner = self.0.lock();
        if header.has_interest(Interest::Detached) {
            inner.stage = Stage::Empty;
            drop(inner);
            // Drop the result before publishing the phase, which lets the pool count this worker
            // as free.
            drop_unread(header, result);
            header.set_phase(phase);
            return None;
        }
        inner.stage = Stage::Done(result);
        match inner.waker {
            Some(_) => header.set_phase_and_wake(phase),
            None => header.set_phase(phase),
        }
        inner.waker.take()
    }
}

impl<J: Job, S: Scope> Body for Typed<J, S> {
    fn run(&self, header: &Header, observer: &mut dyn Observer) -> Option<Waker> {
        let (job, span) = self.claim()?;
        let _subscriber = span.enter_scope();
        observer.before(header);
        let called = contain::catch(|| job.call());
        observer.after(header, if called.is_ok() { Outcome::Returned } else { Outcome::Panicked });
        if let (Err(payload), true) = (&called, header.is_series()) {
            header.pool.log_panic(header, payload);
        }
        span.exit_scope();
        let result = match called {
            Ok(Called::Done(output)) => Ok(output),
            Err(payload) => Err(Failure::panic(payload)),
            // The last run of a series drops its closure here, while the worker counts as busy.
            Ok(Called::Again(job)) if header.timing().is_some_and(Timing::is_ending) => {
                drop_contained(job);
                Err(Failure::Unrun(Unrun::Cancelled))
            }
            Ok(Called::Again(job)) => {
                self.0.lock().stage = Stage::Ready(job, span);
                return None;
            }
        };
        drop_contained(span);
        self.publish(header, result)
    }

    fn end(&self, header: &Header, why: Unrun) -> bool {
        let Some((job, span)) = self.claim() else { return false };
        let subscriber = span.use_subscriber();
        drop_contained(job);
        drop_contained(span);
        drop_contained(subscriber);
        if let Some(waker) = self.publish(header, Err(Failure::Unrun(why))) {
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
            // Sweeping only when full keeps a loop of short-lived guards in constant memory.
            if armed.len() == armed.capacity() {
                armed.retain(|old| old.strong_count() > 0);
            }
            armed.push(callback);
        }
        true
    }

    fn take_callbacks(&self, header: &Header) -> Vec<Weak<Callback>> {
        match &mut self.0.lock().stage {
            // The request may have been for an earlier run of a series.
            Stage::Running(armed) if header.is_interrupted() => *armed.take().unwrap_or_default(),
            _ => Vec::new(),
        }
    }

    fn has_span(&self) -> bool {
        size_of::<S>() > 0
    }

    fn take_waker(&self) -> Option<Waker> {
        self.0.lock().waker.take()
    }
}

impl<J: Job, S: Scope> Output<J::Output> for Typed<J, S> {
    fn register(&self, waker: &Waker) -> bool {
        let mut spare = Some(waker.clone());
        let mut inner = self.0.lock();
        let pending = !matches!(inner.stage, Stage::Done(_));
        if pending {
            mem::swap(&mut inner.waker, &mut spare);
        }
        drop(inner);
        pending
    }

    fn take(&self, header: &Header) -> Result<J::Output, Failure> {
        let mut inner = self.0.lock();
        let Stage::Done(result) = &mut inner.stage else {
            unreachable!("only the handle takes a result, and only a published one")
        };
        header.set_phase(Phase::Taken);
        mem::replace(result, Err(Failure::Unrun(Unrun::Cancelled)))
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
            let _entered = Entered::new(header.runtime.as_ref());
            drop_unread(header, result);
        }
    }
}

/// Disposes of a result that no handle will see (3).
fn drop_unread<T>(header: &Header, result: Result<T, Failure>) {
    match result.map_err(Failure::into_payload) {
        Ok(output) => drop_contained(output),
        Err(Ok(payload)) => header.pool.report_unobserved(header, payload),
        Err(Err(_unrun)) => {}
    }
}
