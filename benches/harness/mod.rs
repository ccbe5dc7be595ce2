//! What the benchmarks share: the workloads, and sampling in turns in fresh processes.

pub mod compute;
pub mod flows;
pub mod neighbours;
pub mod pools;
pub mod quiet;
pub mod report;
pub mod rows;
pub mod sample;
pub mod services;
pub mod sharded;
pub mod sharing;
pub mod tuning;
pub mod turns;
pub mod workloads;
