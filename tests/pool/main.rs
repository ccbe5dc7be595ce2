//! The rules of the public contract, with a module for each feature.
//!
//! `cpu_limit`, `exit` and `stand_in` are binaries of their own, because they install a counting
//! allocator, and many of their tests keep every CPU busy.

#[path = "../support/events.rs"]
mod events;
#[path = "../support/mod.rs"]
mod support;

mod batch;
mod errors;
mod flow;
mod hooks;
mod join;
mod lanes;
mod pause;
mod queue;
mod report;
mod shares;
mod shedding;
mod stuck;
mod task;
mod timer;
mod weights;
mod workers;
