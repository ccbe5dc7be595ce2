//! How a task is identified and described.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt;
use std::panic::Location;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::Thread;
use std::time::Duration;

/// Identifies a task among all pools of the process.
///
/// Ids rise on each submitting thread, but give no order between threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(u64);

impl TaskId {
    /// Threads take ids a block at a time, so that submitters share no counter.
    #[inline]
    pub(crate) fn next() -> TaskId {
        const BLOCK: u64 = 1024;
        static NEXT_BLOCK: AtomicU64 = AtomicU64::new(0);
        thread_local!(static LAST: Cell<u64> = const { Cell::new(0) });

        let mut last = LAST.get();
        if last % BLOCK == 0 {
            last = NEXT_BLOCK.fetch_add(BLOCK, Ordering::Relaxed);
        }
        LAST.set(last + 1);
        TaskId(last + 1)
    }

    /// The low half, which is enough to tell a task from the few that are running.
    pub(crate) fn short(self) -> u32 {
        self.0 as u32
    }
}

impl fmt::Display for TaskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A description of a task, for hooks, listings and reports. `Display` gives one line.
#[derive(Clone, Debug)]
pub struct TaskInfo {
    pub(super) id: TaskId,
    pub(super) name: Option<Cow<'static, str>>,
    pub(super) kind: &'static str,
    pub(super) priority: i32,
    pub(super) location: &'static Location<'static>,
    pub(super) waited: Option<Duration>,
    pub(super) running_for: Option<Duration>,
    pub(super) thread: Option<Thread>,
}

impl TaskInfo {
    /// The same id as its handle's.
    pub fn id(&self) -> TaskId {
        self.id
    }

    /// The name given with [`TaskBuilder::name`](crate::TaskBuilder::name).
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// The name of the task's kind, as in [`KindStats::name`](crate::KindStats::name).
    pub fn kind(&self) -> &'static str {
        self.kind
    }

    /// The priority given with [`TaskBuilder::priority`](crate::TaskBuilder::priority), or 0.
    pub fn priority(&self) -> i32 {
        self.priority
    }

    /// Where the task was submitted.
    pub fn location(&self) -> &'static Location<'static> {
        self.location
    }

    /// How long the task waited from its submission to its start, for any reason: capacity, its
    /// lane, the CPU limit, weight, a paused pool or a thread. A scheduled task's wait begins when
    /// it is due.
    ///
    /// `None` unless one of the pool's workers has started the task.
    pub fn waited(&self) -> Option<Duration> {
        self.waited
    }

    /// How long the task had been running when this description was made. `None` if it was not
    /// running. For a periodic task this covers the current run only, and for a stream the time
    /// restarts as items are produced.
    pub fn running_for(&self) -> Option<Duration> {
        self.running_for
    }

    /// The thread that was running the task when this description was made. `None` if it was not
    /// running.
    pub fn thread(&self) -> Option<&Thread> {
        self.thread.as_ref()
    }

    pub(crate) fn after_waiting(self, waited: Option<Duration>) -> TaskInfo {
        TaskInfo { waited, ..self }
    }

    pub(crate) fn running(self, time: Duration, thread: Option<Thread>) -> TaskInfo {
        TaskInfo { running_for: Some(time), thread, ..self }
    }
}

impl fmt::Display for TaskInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "task {}", self.id)?;
        if let Some(name) = self.name() {
            write!(f, " {name:?}")?;
        }
        write!(f, " from {}", self.location)?;
        if let Some(time) = self.running_for {
            write!(f, ", running for {time:.1?}")?;
        }
        let Some(thread) = self.thread() else { return Ok(()) };
        match thread.name() {
            Some(name) => write!(f, " on {name}"),
            None => write!(f, " on {:?}", thread.id()),
        }
    }
}

/// How a run ended, as told to [`Builder::after_task`](crate::Builder::after_task).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    /// The closure returned, interrupted or not.
    Returned,
    /// The closure panicked.
    Panicked,
}
