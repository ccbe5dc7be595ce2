//! Moves items and bytes between blocking and async code, through a bounded buffer.
//!
//! A *flow* is a stream, a reader or a writer. Except in `produce`, its blocking side runs as a
//! sequence of tasks called *turns*, so that it holds a thread only while it has work to do.

// Declared apart, so that rustdoc lists `ThreadPool::stream` before the methods that refer to it.
mod stream;

mod batch;
mod chunks;
mod drain;
mod on_pool;
mod pipe;
mod produce;
mod reader;
mod sticky_error;
mod turn_clock;
mod turns;
mod writer;

pub use produce::{Emitter, Produce};
pub use reader::Reader;
pub use stream::IterStream;
pub use writer::Writer;

/// The most bytes that an emptied buffer keeps for reuse. Steady traffic through a buffer of a
/// mebibyte stays within this, although a `Vec` grows by doubling.
const MOST_KEPT: usize = 2 << 20;
