//! The loom backend: a runtime with one blocking thread, which ends in the order that tokio's do.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError};

use super::Offer;
use crate::sys::sync::{Condvar, Mutex, thread};

pub(crate) type Id = u64;
type Job = Box<dyn FnOnce() + Send>;

loom::thread_local!(static CURRENT: RefCell<Option<Runtime>> = RefCell::new(None));

#[derive(Clone)]
pub(crate) struct Runtime(Arc<Shared>);

struct Shared {
    id: Id,
    is_current_thread: bool,
    is_clock_paused: bool,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    /// The jobs that are queued or running, each of which holds a paused clock.
    unfinished: usize,
    is_closed: bool,
    notices: Vec<Job>,
    has_dropped_tasks: bool,
}

impl From<tokio::runtime::Handle> for Runtime {
    fn from(_: tokio::runtime::Handle) -> Runtime {
        unreachable!("a model has no tokio runtime")
    }
}

impl Runtime {
    pub(crate) fn current() -> Option<Runtime> {
        CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
    }

    pub(crate) fn id(&self) -> Id {
        self.0.id
    }

    pub(crate) fn is_current_thread(&self) -> bool {
        self.0.is_current_thread
    }

    pub(crate) fn is_clock_paused(&self) -> bool {
        self.0.is_clock_paused
    }

    pub(crate) fn queue(&self, job: impl FnOnce() + Send + 'static) -> Offer {
        let mut state = self.0.state.lock();
        if state.is_closed {
            return Offer::Closed;
        }
        state.jobs.push_back(Box::new(job));
        state.unfinished += 1;
        self.0.changed.notify_all();
        Offer::Queued
    }

    pub(crate) fn on_shutdown(&self, f: impl FnOnce() + Send + 'static) -> bool {
        let mut state = self.0.state.lock();
        if !state.has_dropped_tasks {
            state.notices.push(Box::new(f));
        }
        !state.has_dropped_tasks
    }

    fn run_jobs(&self) {
        let mut state = self.0.state.lock();
        loop {
            if let Some(job) = state.jobs.pop_front() {
                drop(state);
                job();
                state = self.0.state.lock();
                state.unfinished -= 1;
                self.0.changed.notify_all();
            } else if state.is_closed {
                return;
            } else {
                state = self.0.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
            }
        }
    }

    fn drop_async_tasks(&self) {
        let mut state = self.0.state.lock();
        state.has_dropped_tasks = true;
        let notices = std::mem::take(&mut state.notices);
        drop(state);
        for notice in notices {
            notice();
        }
    }

    fn close(&self) {
        self.0.state.lock().is_closed = true;
        self.0.changed.notify_all();
    }
}

pub(crate) struct Entered<'a> {
    /// The runtime to go back to, if one was entered.
    outer: Option<Option<Runtime>>,
    runtime: PhantomData<&'a Runtime>,
}

impl Entered<'_> {
    pub(crate) fn new(runtime: Option<&Runtime>) -> Entered<'_> {
        let enter =
            |runtime: &Runtime| CURRENT.with(|current| current.replace(Some(runtime.clone())));
        Entered { outer: runtime.map(enter), runtime: PhantomData }
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        if let Some(outer) = self.outer.take() {
            CURRENT.with(|current| current.replace(outer));
        }
    }
}

/// Stands for a tokio runtime in a loom model.
pub struct ModelRuntime {
    runtime: Runtime,
    blocking_thread: thread::JoinHandle<()>,
}

impl ModelRuntime {
    /// Starts the runtime's blocking thread.
    pub fn new(is_current_thread: bool, is_clock_paused: bool) -> ModelRuntime {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let runtime = Runtime(Arc::new(Shared {
            id: NEXT_ID.fetch_add(1, Relaxed),
            is_current_thread,
            is_clock_paused,
            state: Mutex::default(),
            changed: Condvar::new(),
        }));
        let same = runtime.clone();
        ModelRuntime { runtime, blocking_thread: thread::spawn(move || same.run_jobs()) }
    }

    /// Makes `f` run in the runtime's context, on whichever thread calls the result.
    pub fn inside<T, F: FnOnce() -> T>(&self, f: F) -> impl FnOnce() -> T + use<T, F> {
        let runtime = self.runtime.clone();
        move || {
            let _entered = Entered::new(Some(&runtime));
            f()
        }
    }

    /// Waits until a paused clock could advance.
    pub fn await_free_clock(&self) {
        let shared = &self.runtime.0;
        let mut state = shared.state.lock();
        while state.unfinished > 0 {
            state = shared.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }

    /// Does what dropping a tokio runtime does.
    pub fn shut_down(self) {
        if self.runtime.is_current_thread() {
            self.runtime.drop_async_tasks();
            self.runtime.close();
        } else {
            self.runtime.close();
            self.runtime.drop_async_tasks();
        }
        self.blocking_thread.join().expect("no job panics");
    }
}

impl fmt::Debug for ModelRuntime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ModelRuntime").finish_non_exhaustive()
    }
}
