//! One task: a single allocation, shared by the pool's half and the handle's half.

mod callback;
mod cell;
mod context;
pub(crate) mod current;
mod handle;
mod header;
mod hold;
mod info;
mod job;
mod kind;
mod lane;
mod options;
mod owner;
mod place;
mod timing;
mod unowned;

pub(crate) use callback::Callback;
pub(crate) use cell::{Cell, TaskRef, TypedRef, new_cell};
pub(crate) use context::{Entered, current_span};
pub use handle::{AbortHandle, JoinHandle};
pub(crate) use header::{Header, Interest};
pub(crate) use hold::ClockHold;
pub use info::{Outcome, TaskId, TaskInfo};
pub(crate) use job::{Job, Once, Repeat};
pub(crate) use kind::{ByKind, Kind};
pub(crate) use lane::{LaneSpec, Membership, SharedKey};
pub(crate) use options::{Options, WhenFull};
pub(crate) use owner::{Observer, Owner, PanicHandler, PoolShared, Stop, Withdrawal};
pub(crate) use place::Place;
pub(crate) use timing::{Schedule, Timing};
pub use unowned::Task;
