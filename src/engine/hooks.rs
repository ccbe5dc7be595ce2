//! The user's hooks, and the observer that calls `before_task` and `after_task`.

use std::io;
use std::thread::current;
use std::time::Duration;

use super::{Engine, WorkerThread, metrics};
use crate::sys::clock::Moment;
use crate::sys::contain::{contain, log};
use crate::sys::sync::Mutex;
use crate::sys::sync::thread::JoinHandle;
use crate::task::{Header, Observer, PanicHandler};
use crate::{Outcome, TaskInfo};

type Factory = dyn Fn(WorkerThread) -> io::Result<JoinHandle<()>> + Send + Sync;
type ThreadHook = dyn Fn() + Send + Sync;
type TaskHook = dyn Fn(&TaskInfo) + Send + Sync;
type AfterHook = dyn Fn(&TaskInfo, Outcome) + Send + Sync;

#[derive(Default)]
pub(crate) struct Hooks {
    pub(crate) factory: Option<Box<Factory>>,
    pub(crate) on_thread_start: Option<Box<ThreadHook>>,
    pub(crate) on_thread_stop: Option<Box<ThreadHook>>,
    pub(crate) before_task: Option<Box<TaskHook>>,
    pub(crate) on_stuck_task: Option<Box<TaskHook>>,
    pub(crate) after_task: Option<Box<AfterHook>>,
    /// `Engine::new` moves this hook to `PoolShared`, since a handle can need it after the pool has
    /// gone.
    pub(crate) on_unobserved_panic: Option<Box<PanicHandler>>,
    pub(crate) on_shutdown: Option<OnceHook>,
    pub(crate) on_terminated: Option<OnceHook>,
}

pub(crate) struct OnceHook(Mutex<Option<Box<dyn FnOnce() + Send>>>);

impl OnceHook {
    pub(crate) fn new(f: impl FnOnce() + Send + 'static) -> OnceHook {
        OnceHook(Mutex::new(Some(Box::new(f))))
    }

    pub(super) fn call(&self, what: &'static str) {
        let hook = self.0.lock().take();
        if let Some(hook) = hook {
            contain(what, hook);
        }
    }
}

impl Engine {
    pub(super) fn report_stuck(&self, task: &TaskInfo) {
        log!(warn, pool = self.shared.name, %task, "task is stuck");
        if let Some(hook) = &self.hooks.on_stuck_task {
            contain("the on_stuck_task hook", || hook(task));
        }
    }
}

/// Calls the task hooks and records the metrics around one run on a worker.
pub(super) struct AroundTask<'a> {
    engine: &'a Engine,
    /// When the task began to wait. `before` replaces this with the time when the run began.
    since: Moment,
}

impl AroundTask<'_> {
    #[inline]
    pub(super) fn new(engine: &Engine, since: Moment) -> AroundTask<'_> {
        AroundTask { engine, since }
    }
}

impl Observer for AroundTask<'_> {
    fn before(&mut self, task: &Header) {
        if let Some(hook) = &self.engine.hooks.before_task {
            contain("the before_task hook", || {
                hook(&task.info().running(Duration::ZERO, Some(current())))
            });
        }
        if metrics::ENABLED || self.engine.hooks.after_task.is_some() {
            let waiting_since = std::mem::replace(&mut self.since, Moment::now());
            self.engine.metrics.record_wait(self.since.since(waiting_since));
        }
    }

    fn after(&mut self, task: &Header, outcome: Outcome) {
        let hook = self.engine.hooks.after_task.as_ref();
        if !metrics::ENABLED && hook.is_none() {
            return;
        }
        let time = Moment::now().since(self.since);
        self.engine.metrics.record_run(time);
        if let Some(hook) = hook {
            contain("the after_task hook", || {
                hook(&task.info().running(time, Some(current())), outcome)
            });
        }
    }
}
