//! Many results from blocking code, through a bounded buffer.

mod pipe;
mod produce;
mod stream;

pub use produce::{Emitter, Produce};
pub use stream::IterStream;
