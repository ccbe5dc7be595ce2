//! Streams, readers and writers.

mod descriptors;
mod random_bytes;
mod reading;
mod streams;
mod writing;
