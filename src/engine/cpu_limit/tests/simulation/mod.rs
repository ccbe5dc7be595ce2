//! A deterministic simulation of the automatic CPU limit, beside a model of tokio's blocking pool.
//!
//! The real machine runs on the injected clock, so a run takes no real waiting and may have more
//! CPUs than the host, a quota or freezes. Caches, memory, locks and time slices are not modelled.
//!
//! `cargo test --lib simulation -- --nocapture` prints the figures. Set `SURGEPOOL_SIM_SEEDS` to
//! run each workload with that many seeds instead of one.

// It has no threads or system calls, so an emulator would only take minutes to give the same figures.
#![cfg(not(surgepool_emulated))]

mod assertions;
mod computer;
mod shell;
mod tokio_model;
mod traffic;
mod workloads;

use super::MS;

/// In the clock's nanoseconds.
const US: u64 = 1_000;
/// How long a new thread takes to start, in either pool.
const LAUNCH: u64 = 100 * US;
/// How long a sleeping thread takes to wake, in either pool.
const WAKE: u64 = 20 * US;
/// The most threads in either pool, for each runtime.
const MAX_THREADS: usize = 512;
