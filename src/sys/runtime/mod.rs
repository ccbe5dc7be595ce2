//! What the crate asks of a tokio runtime: tokio's own, or a model of one under loom.

#[cfg(surgepool_loom)]
#[path = "model.rs"]
mod backend;
#[cfg(not(surgepool_loom))]
#[path = "native.rs"]
mod backend;

#[cfg(surgepool_loom)]
pub use backend::ModelRuntime;
pub(crate) use backend::{Entered, Id, Runtime};

/// tokio's answer when it is given a blocking job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Offer {
    Queued,
    /// The job is queued, but the OS refused tokio a thread. tokio tries again with its next job.
    #[cfg_attr(surgepool_loom, expect(dead_code, reason = "a model always has a thread"))]
    NoThread,
    /// The runtime is being dropped, and takes no more jobs.
    Closed,
}
