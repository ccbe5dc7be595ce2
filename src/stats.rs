//! What a pool reports about itself.

use std::fmt;
use std::panic::Location;
use std::time::Duration;

use crate::sys::clock::Moment;
use crate::task::Number;

/// Where a pool is in its life. A pool only moves forward through these states.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum State {
    /// Accepts tasks, and runs them unless it is [paused](crate::ThreadPool::pause).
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
/// A task that is being handed directly to a thread is briefly neither `queued` nor `active`. That
/// happens with a new thread's first task, and when a task bypasses a full queue because a thread
/// is idle. `Display` gives one line, in which the fields from `waiting` on appear only when they
/// are not zero or false.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Stats {
    /// Workers, including those still starting.
    pub threads: usize,
    /// Workers that are running a task.
    pub active: usize,
    /// Workers that are not running a task: `threads - active`.
    pub idle: usize,
    /// The highest that `threads` has been, leaving out threads that failed to start.
    pub largest_threads: usize,
    /// Accepted tasks that wait for a thread, the CPU limit, weight, a [lane](crate::Lanes) or a
    /// paused pool.
    pub queued: usize,
    /// Tasks waiting for their due time.
    pub scheduled: usize,
    /// Tasks that the pool accepted. A periodic task counts once.
    pub accepted: u64,
    /// Runs that workers finished, panics included. Each run of a periodic task counts, and a task
    /// run by its caller does not.
    pub completed: u64,
    /// The `completed` runs that panicked, or whose [`before_task`](crate::Builder::before_task)
    /// did.
    pub panicked: u64,
    /// Accepted tasks that were cancelled or handed back unrun, and periodic tasks that were
    /// stopped.
    pub cancelled: u64,
    /// Tasks refused with a [`RejectReason`](crate::RejectReason) or given to a custom policy.
    pub rejected: u64,
    /// Tasks dropped by `Discard` or `DiscardOldest`, whether new or already queued.
    pub discarded: u64,
    /// Tasks, and runs of a periodic task, whose timeout passed before they started.
    pub expired: u64,
    /// Threads that could not be started.
    pub spawn_failures: u64,
    /// Callers waiting for capacity in the pool or a lane: tasks that are not yet `accepted`, and
    /// calls of `reserve`.
    pub waiting: usize,
    /// Unspent [permits](crate::Permit), each of which reserves capacity for one task.
    pub reserved: usize,
    /// Runs in progress that have been reported to
    /// [`on_stuck_task`](crate::Builder::on_stuck_task).
    pub stuck: usize,
    /// The `rejected` tasks that [`target_delay`](crate::Builder::target_delay) refused.
    pub shed: u64,
    /// Running tasks that the [`cpu_limit`](crate::Builder::cpu_limit) does not count, because they
    /// were blocked when last sampled, are of a kind that mostly blocks, or began before the limit
    /// was set. The pool samples threads only when the answer could matter.
    pub blocked: usize,
    /// Whether [`target_delay`](crate::Builder::target_delay) judges the pool overloaded, and so
    /// sheds. It suits a readiness probe.
    pub overloaded: bool,
    /// The `queued` tasks that only the [`cpu_limit`](crate::Builder::cpu_limit) is holding back.
    /// It is 0 while the pool could not give them a thread anyway.
    pub throttled: usize,
    /// Whether a CPU limit is in force. It is false if the pool has no limit, while the OS cannot
    /// say which threads are blocked, and once the pool has shut down and has no tasks left.
    pub cpu_limit_active: bool,
    /// Runs that were interrupted by their [`timeout`](crate::TaskBuilder::timeout) or their
    /// [`run_timeout`](crate::TaskBuilder::run_timeout).
    pub timed_out: u64,
    /// Tasks that the [`CallerRuns`](crate::RejectionPolicy::CallerRuns) policy ran.
    pub run_by_caller: u64,
    /// The sum of the [weights](crate::TaskBuilder::weight) of the running tasks.
    pub running_weight: u64,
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
            ("overloaded", u64::from(self.overloaded)),
            ("shed", self.shed),
            ("blocked", self.blocked as u64),
            ("throttled", self.throttled as u64),
            ("cpu_limit_active", u64::from(self.cpu_limit_active)),
            ("timed_out", self.timed_out),
            ("run_by_caller", self.run_by_caller),
            ("running_weight", self.running_weight),
        ];
        for (name, value) in occasional {
            if value > 0 {
                write!(f, " {name}={value}")?;
            }
        }
        Ok(())
    }
}

/// Everything that a pool reports to the metrics, at one instant.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Figures {
    pub(crate) stats: Stats,
    pub(crate) is_paused: bool,
    pub(crate) max_threads: usize,
    /// `usize::MAX` if the queue is unbounded.
    pub(crate) queue_capacity: usize,
    pub(crate) oldest_waiting_since: Option<Moment>,
}

/// What one kind of work has cost a pool, from [`ThreadPool::profile`](crate::ThreadPool::profile).
///
/// A kind is a closure's type, together with the source line that submitted it, unless the task
/// [names its kind](crate::TaskBuilder::kind). `Display` gives one line. If two kinds have the same
/// name and location, it adds `#2` to the second, as its label in the metrics does.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct KindStats {
    /// The closure's type name, which includes the name of the enclosing function. For a `stream`,
    /// this is the iterator's type name. For a [named kind](crate::TaskBuilder::kind) it is that
    /// name.
    pub name: &'static str,
    /// Where its tasks are submitted, or for a named kind where the first was.
    /// It is serialized as `file:line:column`.
    #[cfg_attr(feature = "serde", serde(serialize_with = "crate::integrations::serde::as_text"))]
    pub location: &'static Location<'static>,
    /// Runs that have finished, panics included.
    pub completed: u64,
    /// Runs in progress.
    pub running: usize,
    /// Accepted tasks that wait for a thread, the CPU limit, weight, a lane or a paused pool.
    pub queued: usize,
    /// The time that its runs have had a thread, blocked or not, those in progress included.
    pub run_time: Duration,
    /// The longest of those runs.
    pub longest_run: Duration,
    /// The time that its runs waited to start. A wait for a lane or a due time does not count.
    pub wait_time: Duration,
    /// The longest of those waits.
    pub longest_wait: Duration,
    #[cfg_attr(feature = "serde", serde(skip))]
    pub(crate) number: Number,
}

impl fmt::Display for KindStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let KindStats { name, location, number, completed, running, queued, .. } = self;
        let KindStats { run_time, longest_run, wait_time, longest_wait, .. } = self;
        write!(
            f,
            "{name} at {location}{number}: completed={completed} running={running} queued={queued} \
             run_time={run_time:.1?} longest_run={longest_run:.1?} wait_time={wait_time:.1?} \
             longest_wait={longest_wait:.1?}"
        )
    }
}
