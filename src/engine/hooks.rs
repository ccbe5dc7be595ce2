//! The user's hooks, and the observer that calls `before_task` and `after_task`.

use std::io;
use std::thread::current;
use std::time::Duration;

use super::{Engine, Metrics, WorkerThread};
use crate::sys::clock::Moment;
use crate::sys::contain::{Payload, catch, contain, drop_contained, log};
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
    /// For a spare pool: one that lost the race to be its runtime's, or was made after the runtime
    /// had shut down. The hooks of the runtime's real pool report its end.
    pub(crate) fn drop_shutdown_hooks(&self) {
        for hook in [&self.hooks.on_shutdown, &self.hooks.on_terminated].into_iter().flatten() {
            let unused = hook.0.lock().take();
            drop_contained(unused);
        }
    }

    pub(super) fn report_stuck(&self, task: &TaskInfo) {
        log!(warn, pool = self.shared.name, %task, "task is stuck");
        if let Some(hook) = &self.hooks.on_stuck_task {
            contain("the on_stuck_task hook", || hook(task));
        }
    }
}

/// A task that has waited this long for its start logs an event.
const NOTABLE_WAIT: Duration = Duration::from_millis(1);

/// Calls the task hooks, logs a long wait and records the metrics, around one run.
pub(super) struct AroundTask<'a> {
    engine: &'a Engine,
    /// `None` if there was no recorder when the run began.
    metrics: Option<&'a dyn Metrics>,
    /// When the task joined the waiters or the backlog.
    queued: Moment,
    began: Moment,
    waited: Duration,
}

impl AroundTask<'_> {
    pub(super) fn new(engine: &Engine, queued: Moment, began: Moment) -> AroundTask<'_> {
        let metrics = engine.metrics.as_deref().filter(|metrics| metrics.has_recorder());
        AroundTask { engine, metrics, queued, began, waited: Duration::ZERO }
    }

    fn describe(&self, task: &Header, running_for: Duration) -> TaskInfo {
        task.info().after_waiting(self.waited()).running(running_for, Some(current()))
    }

    fn is_run_timed(&self) -> bool {
        self.metrics.is_some() || self.engine.hooks.after_task.is_some()
    }
}

impl Observer for AroundTask<'_> {
    fn before(&mut self, task: &Header) -> Result<(), Payload> {
        let Engine { hooks, shared, .. } = self.engine;
        let waited = task.waited(self.queued, self.began);
        self.waited = waited;
        if waited >= NOTABLE_WAIT {
            log!(debug, pool = shared.name, kind = task.kind.name(), ?waited, "task waited");
        }
        let prepared = match &hooks.before_task {
            Some(hook) => catch(|| hook(&self.describe(task, Duration::ZERO))),
            None => Ok(()),
        };
        if let Some(metrics) = self.metrics {
            metrics.record_wait(task.kind, self.began.since(self.queued), waited, self.began);
            // The stats count this as a run, and the histograms must agree with them.
            if prepared.is_err() {
                metrics.record_run(task.kind, Duration::ZERO, self.began);
            }
        }
        // A slow subscriber, hook or recorder is no part of the run.
        if self.is_run_timed() {
            self.began = Moment::now();
        }
        prepared
    }

    fn after(&mut self, task: &Header, outcome: Outcome) {
        if !self.is_run_timed() {
            return;
        }
        let now = Moment::now();
        let time = now.since(self.began);
        if let Some(metrics) = self.metrics {
            metrics.record_run(task.kind, time, now);
        }
        if let Some(hook) = &self.engine.hooks.after_task {
            contain("the after_task hook", || hook(&self.describe(task, time), outcome));
        }
    }

    fn waited(&self) -> Option<Duration> {
        Some(self.waited)
    }
}
