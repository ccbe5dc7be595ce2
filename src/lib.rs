#![doc = include_str!("guide/overview.md")]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations, unreachable_pub)]
#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(not(target_has_atomic = "64"))]
compile_error!("surgepool needs 64-bit atomics, which this target does not have");

mod builder;
mod config;
mod engine;
mod error;
pub mod guide;
pub mod interrupt;
mod local;
mod rejection;
mod stats;
mod sys;
pub mod task;

// rustdoc lists `ThreadPool`'s methods in the order of these modules, so the plain pool comes first.
// The blank line keeps rustfmt from sorting them.
mod pool;

mod batch;
mod flow;
mod integrations;

pub use batch::{InvokeAnyError, Map, MapUnordered, TaskFailure, TaskSet};
pub use builder::Builder;
pub use config::{Config, ConfigError, Growth};
pub use engine::WorkerThread;
pub use error::{JoinError, RejectReason, ShutdownError, SubmitError};
pub use flow::{Emitter, IterStream, Produce, Reader, Writer};
#[cfg(feature = "tower")]
pub use integrations::tower::{BlockingService, ResponseFuture};
pub use interrupt::{InterruptGuard, Interrupted};
pub use local::WorkerLocal;
pub use pool::{Lanes, Permit, ShutdownReport, TaskBuilder, ThreadPool, WeakThreadPool};
pub use pool::{global, set_global, spawn_blocking};
pub use rejection::{CustomPolicy, RejectionPolicy};
pub use stats::{KindStats, State, Stats};
#[cfg(surgepool_loom)]
pub use sys::runtime::ModelRuntime;
pub use task::info::{Outcome, TaskId, TaskInfo};
pub use task::unowned::Task;
#[doc(inline)]
pub use task::{AbortHandle, JoinHandle};
