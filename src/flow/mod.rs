//! Many results from blocking code, through a bounded buffer.

mod on_pool;
mod pipe;
mod produce;
mod stream;
mod turn;

pub use produce::{Emitter, Produce};
pub use stream::IterStream;
