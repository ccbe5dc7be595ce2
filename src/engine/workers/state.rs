//! What one worker is doing.

use std::sync::Arc;

use crate::engine::cpu_limit::Counted;
use crate::engine::queue::Entry;
use crate::sys::clock::Moment;
use crate::task::TaskRef;

pub(crate) enum WorkerState {
    /// Free, and on its way to ask for work: a new thread, or one whose assigned task has gone.
    Starting,
    /// Busy with a task that it has not begun: a new worker's first task, or one that was handed to
    /// a warm worker.
    Assigned(Entry),
    Running(Run),
    /// Free, but calling the waker of this task's handle. That may stall, so nothing relies on this
    /// worker until the handle has taken the result.
    InWaker(TaskRef),
    /// Free, but in other user code that may stall, so nothing relies on this worker.
    InUserCode,
    /// Like `InUserCode`, for a worker that drops its `WorkerLocal` values before it retires. The
    /// worker still counts against `max_threads`, so that setting limits the number of values too.
    DroppingLocals,
    /// Free and awake, and about to ask for work. It may still be in the waker of a future that has
    /// resolved, so the growth rule relies on this worker and the wake rule does not.
    Returning,
    /// Free and woken. The worker will take the lock before it runs any user code.
    Searching,
    /// Free and polling for work. The worker may have lost its CPU, so the wake rule does not rely
    /// on it.
    Spinning,
    /// Free, and on the idle stack.
    Idle,
    /// No longer one of the pool's threads, but its thread has not reported its exit.
    Retired,
}

/// A task that has started, and has not been counted as completed.
pub(crate) struct Run {
    pub(crate) task: TaskRef,
    /// When the task began to wait, as in its `Entry`.
    pub(crate) queued: Moment,
    pub(crate) began: Moment,
    pub(crate) interrupted_at: Option<Moment>,
    /// The run has been reported as taking too long.
    pub(crate) is_stuck: bool,
    /// How the CPU limit counts the run, if the pool has a limit. `None` for an inline run, which
    /// counts as part of its joiner's run.
    pub(crate) counted: Option<Counted>,
}

impl Run {
    pub(super) fn new(entry: &Entry, began: Moment) -> Run {
        Run {
            task: Arc::clone(&entry.task),
            queued: entry.since,
            began,
            interrupted_at: entry.task.header.is_interrupted().then_some(began),
            is_stuck: false,
            counted: None,
        }
    }

    /// When the run began, or for a stream when its current item began. `Moment::NEVER` while a
    /// stream waits for its reader.
    pub(crate) fn busy_since(&self) -> Moment {
        self.began.max(self.task.header.item_began())
    }
}
