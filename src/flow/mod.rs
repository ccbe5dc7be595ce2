//! Items and bytes between blocking and async code, through a bounded buffer.

mod drain;
mod failure;
mod on_pool;
mod pipe;
mod produce;
mod reader;
mod stream;
mod turn_clock;
mod turns;
mod writer;

pub use produce::{Emitter, Produce};
pub use reader::Reader;
pub use stream::IterStream;
pub use writer::Writer;
