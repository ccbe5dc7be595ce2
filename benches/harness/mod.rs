//! What the benchmarks share: the workloads, and sampling in turns in fresh processes.

pub mod pools;
pub mod report;
pub mod rows;
pub mod sample;
pub mod services;
pub mod turns;
pub mod workloads;
