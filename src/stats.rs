//! What a pool reports about itself.

use std::fmt;

/// Where a pool is in its life. It only ever rises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum State {
    /// Accepts and runs tasks.
    Running,
    /// Refuses new tasks and finishes those that it has.
    Shutdown,
    /// Has handed back its waiting tasks and interrupted the running ones.
    Stop,
    /// Every worker has exited, and `on_terminated` is running.
    Tidying,
    /// Nothing is left.
    Terminated,
}

/// A pool's gauges and counters at one instant. Counters never fall.
///
/// A task on its way to a new thread, or past a full queue to an idle one, is briefly neither
/// `queued` nor `active`. `Display` gives one line, in which the fields from `waiting` on
/// appear only when they are not zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Stats {
    /// Workers, including those still starting.
    pub threads: usize,
    /// Workers that are running a task.
    pub active: usize,
    /// Workers that are not: `threads - active`.
    pub idle: usize,
    /// The highest that `threads` has been, leaving out threads that failed to start.
    pub largest_threads: usize,
    /// Tasks waiting for a thread, in the queue or in a [lane](crate::Lanes).
    pub queued: usize,
    /// Tasks waiting for their due time.
    pub scheduled: usize,
    /// Tasks that the pool took on. A series counts once.
    pub accepted: u64,
    /// Runs that workers finished, panics included. Each run of a series counts, and a task run
    /// by its caller does not.
    pub completed: u64,
    /// The `completed` runs that panicked.
    pub panicked: u64,
    /// Accepted tasks that were cancelled or handed back unrun, and series that were ended.
    pub cancelled: u64,
    /// Tasks refused with a [`RejectReason`](crate::RejectReason) or given to a custom policy.
    pub rejected: u64,
    /// Tasks dropped by `Discard` or `DiscardOldest`, whether newcomers or queued.
    pub discarded: u64,
    /// Tasks, and runs of a series, whose timeout passed before they started.
    pub expired: u64,
    /// Threads that could not be started.
    pub spawn_failures: u64,
    /// Callers waiting for room in the pool or a lane: tasks that are not yet `accepted`, and calls of `reserve`.
    pub waiting: usize,
    /// [Permits](crate::Permit) held, each of which keeps room for one task.
    pub reserved: usize,
    /// Runs in progress that have been reported to [`on_stuck_task`](crate::Builder::on_stuck_task).
    pub stuck: usize,
    /// The `rejected` tasks that [`target_delay`](crate::Builder::target_delay) refused.
    pub shed: u64,
    /// Running tasks that the [`cpu_limit`](crate::Builder::cpu_limit) last found blocked, and so
    /// does not count. It looks only while it holds work back.
    pub blocked: usize,
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Stats { threads, active, idle, largest_threads, queued, scheduled, .. } = self;
        let Stats { accepted, completed, panicked, cancelled, .. } = self;
        let Stats { rejected, discarded, expired, spawn_failures, .. } = self;
        write!(
            f,
            "threads={threads} active={active} idle={idle} largest_threads={largest_threads} \
             queued={queued} scheduled={scheduled} accepted={accepted} completed={completed} \
             panicked={panicked} cancelled={cancelled} rejected={rejected} discarded={discarded} \
             expired={expired} spawn_failures={spawn_failures}"
        )?;
        let occasional = [
            ("waiting", self.waiting as u64),
            ("reserved", self.reserved as u64),
            ("stuck", self.stuck as u64),
            ("shed", self.shed),
            ("blocked", self.blocked as u64),
        ];
        let mut shown = occasional.iter().filter(|(_, value)| *value > 0);
        shown.try_for_each(|(name, value)| write!(f, " {name}={value}"))
    }
}
