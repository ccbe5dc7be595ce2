//! Many tasks at once, and many results from one, built on handles.

mod invoke;
mod map;
mod pipe;
mod produce;
mod set;
mod stream;

pub use invoke::{InvokeAnyError, TaskFailure};
pub use map::{Map, MapUnordered};
pub use produce::{Emitter, Produce};
pub use set::TaskSet;
pub use stream::IterStream;
