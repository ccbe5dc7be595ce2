//! A task that has been handed to the user, and runs outside the pool if at all.

use std::fmt;
use std::sync::Arc;

use super::exit::Holds;
use super::{Header, Observer, Outcome, Owner, TaskInfo, TaskRef};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::sys::contain::{self, Payload};

/// A task that has not run, from [`shutdown_now`](crate::ThreadPool::shutdown_now) or a
/// [custom policy](crate::RejectionPolicy::custom). Dropping it cancels its handle.
pub struct Task {
    task: TaskRef,
    info: TaskInfo,
}

impl Task {
    pub(crate) fn new(task: TaskRef) -> Task {
        // The task is no longer queued, so it must not keep its runtime waiting.
        task.header.tie.release(Holds::BOTH);
        Task { info: task.header.info(), task }
    }

    /// Describes the task.
    pub fn info(&self) -> &TaskInfo {
        &self.info
    }

    /// Runs the task on this thread and resolves its handle, with the panic if there is one.
    ///
    /// The pool's hooks are not called, and its stats do not count the run. Neither a pause nor the
    /// weight limit holds it back. The task does not run if it has been cancelled meanwhile or its
    /// timeout has passed.
    pub fn run(self) {
        let task = &self.task;
        if task.header.is_overdue(Moment::now()) {
            task.end(Unrun::Expired);
            return;
        }
        let has_timeout = task.header.timing().is_some_and(|timing| timing.has_limit());
        let pool = if has_timeout { task.header.pool.owner() } else { None };
        task.header.in_context(|| task.run(&mut KeepTimeout { task, pool }));
        if let Some(waker) = task.publish() {
            contain::wake(waker);
        }
    }
}

/// Has the pool's timer enforce a task's timeout during its run.
struct KeepTimeout<'a> {
    task: &'a TaskRef,
    pool: Option<Arc<dyn Owner>>,
}

impl Observer for KeepTimeout<'_> {
    fn before(&mut self, _: &Header) -> Result<(), Payload> {
        if let Some(pool) = &self.pool {
            pool.start_timeout(self.task);
        }
        Ok(())
    }

    fn after(&mut self, _: &Header, _: Outcome) {
        if let Some(pool) = &self.pool {
            pool.stop_timeout(self.task);
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.task.end(Unrun::Cancelled);
    }
}

impl fmt::Debug for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Task").field(&self.info).finish()
    }
}
