//! The public face of a pool.

// rustdoc lists `impl` blocks in the order of their modules, so these are in the order in which a
// user needs them. The blank lines keep rustfmt from sorting them.
mod make;
pub(crate) mod runtime;
mod submit;
mod task_builder;

mod enqueue;
mod shutdown;

mod inspect;
mod pause;
mod permit;
mod settings;
mod weak;

mod schedule;

mod lanes;

mod global;
mod keys;
pub(crate) mod process_wide;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

pub use global::{global, set_global, spawn_blocking};
pub use lanes::Lanes;
pub use permit::Permit;
pub use shutdown::ShutdownReport;
pub use task_builder::TaskBuilder;
pub(crate) use task_builder::submit_without_policy;
pub use weak::WeakThreadPool;

use crate::engine::Engine;
use crate::task::{Flag, Options};

/// A pool of threads for blocking work.
///
/// ```
/// use std::time::Duration;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let pool = surgepool::ThreadPool::builder().max_threads(4).queue_capacity(64).build()?;
///
/// let handle = pool.submit(|| (1..=100).sum::<u32>());
/// assert_eq!(handle.await?, 5_050);
///
/// // Give the accepted tasks 10 s to finish, and then 1 s to answer an interrupt.
/// let report = pool.shutdown_gracefully(Duration::from_secs(10), Duration::from_secs(1)).await;
/// assert!(report.is_clean());
/// # Ok(()) }
/// ```
///
/// The pool is *full* when a new task can have neither a thread nor room in the queue. The ways to
/// submit differ in what they do then:
///
/// | Method | Gives | If the pool is full |
/// |---|---|---|
/// | [`submit`](Self::submit) | A handle | The [policy](crate::RejectionPolicy) decides. By default it refuses the task |
/// | [`run`](Self::run) | The result | Waits |
/// | [`execute`](Self::execute) | No handle | The policy decides |
/// | [`enqueue`](Self::enqueue) | A handle, once the task is accepted | Waits |
/// | [`try_submit`](Self::try_submit) | A handle | Gives the closure back |
///
/// [`task`](Self::task) adds options to any of them, such as a timeout. The pool can also
/// [`schedule`](Self::schedule) tasks, limit them by key in [`lanes`](Self::lanes),
/// [`map`](Self::map) a stream of inputs, and [`stream`](Self::stream) a blocking iterator.
///
/// # How long a pool lives
///
/// A `ThreadPool` is a cheap shared handle. Dropping the last clone is
/// [`shutdown`](Self::shutdown): it never blocks, and accepted tasks still run. The pool belongs to
/// no runtime and may outlive several, unless it is a [runtime's own](Self::current), which shuts
/// down with its runtime instead.
///
/// [Dropping a tokio runtime](crate::guide::shutdown) waits for the tasks that were submitted from it,
/// unless the pool is a [daemon](crate::Builder::daemon).
#[derive(Clone)]
pub struct ThreadPool {
    handle: Arc<ShutdownOnDrop>,
}

/// Shuts the pool down when the last `ThreadPool` is dropped. Workers and permits hold the engine
/// directly, so they do not keep the pool running.
struct ShutdownOnDrop(Arc<Engine>);

impl Drop for ShutdownOnDrop {
    fn drop(&mut self) {
        self.0.shutdown();
    }
}

impl ThreadPool {
    pub(crate) fn from_engine(engine: Arc<Engine>) -> ThreadPool {
        ThreadPool { handle: Arc::new(ShutdownOnDrop(engine)) }
    }

    #[inline]
    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.handle.0
    }

    /// Prepares `options` for the tasks of a `map`, stream, reader or writer, which are never shed
    /// once it has begun. If the pool sheds, other tasks may overtake them. Those other tasks would
    /// otherwise be shed for a delay that they did not cause.
    pub(crate) fn giving_way_if_shedding(&self, mut options: Options) -> Options {
        if self.engine().has_target_delay() {
            options.set(Flag::GivesWay);
        }
        options
    }
}

// A panic never leaves a pool half changed.
impl UnwindSafe for ThreadPool {}
impl RefUnwindSafe for ThreadPool {}

impl fmt::Debug for ThreadPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ThreadPool")
            .field("name", &self.name())
            .field("state", &self.state())
            .field("config", &self.config())
            .field("stats", &self.stats())
            .finish()
    }
}
