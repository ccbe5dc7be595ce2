//! Many tasks at once, built on handles.

mod cutoff;
mod invoke;
mod map;
mod set;

pub use invoke::{InvokeAnyError, TaskFailure};
pub use map::{Map, MapUnordered};
pub use set::TaskSet;
