//! A drop-in replacement for `tokio::task`'s blocking calls, on the current runtime's own pool.
//!
//! ```
//! use surgepool::task::spawn_blocking; // was: use tokio::task::spawn_blocking;
//!
//! # #[tokio::main] async fn main() -> std::io::Result<()> {
//! let here = spawn_blocking(|| std::fs::canonicalize(".")).await??;
//! # Ok(()) }
//! ```
//!
//! The pool starts its own threads, whose settings come from [`configure`]. The
//! [guide](crate::guide::from_spawn_blocking) lists what differs from tokio.

// The private modules implement a task: a single allocation that the pool and the handle share.

mod callback;
mod cell;
mod context;
pub(crate) mod current;
pub(crate) mod exit;
mod handle;
mod header;
pub(crate) mod info;
mod job;
mod kind;
mod lane;
mod options;
mod owner;
mod place;
mod timing;
pub(crate) mod unowned;

pub(crate) use callback::Callback;
pub(crate) use cell::{Cell, TaskRef, TypedRef, new_cell};
pub(crate) use context::current_span;
pub use handle::{AbortHandle, JoinHandle};
pub(crate) use handle::{report_lane_deadlock, report_weight_deadlock};
pub(crate) use header::{Ending, Flag, Header, Interest};
pub(crate) use info::{Outcome, TaskId, TaskInfo};
pub(crate) use job::{Job, Large, Once, Repeat, is_large};
pub(crate) use kind::{ByKind, Kind, Number};
pub(crate) use lane::{LaneSpec, Membership};
pub(crate) use options::{Options, WhenFull};
pub(crate) use owner::{Help, Observer, Owner, PanicHandler, PoolShared, Stop, Traits, Withdrawal};
pub(crate) use place::{Place, WorkerId};
pub(crate) use timing::{Schedule, Timing};
pub(crate) use unowned::Task;

pub use crate::error::JoinError;
pub use crate::pool::process_wide::configure;
pub use crate::pool::runtime::{pools, spawn_blocking};
