//! The CPU limit, with real threads. It needs Linux, and is off elsewhere.
//!
//! A test that uses the shared limit, or changes the whole process, has a process to itself.

#[path = "../support/events.rs"]
mod events;
#[cfg(target_os = "linux")]
#[path = "../support/process.rs"]
mod process;
#[path = "../support/mod.rs"]
mod support;

#[cfg(target_os = "linux")]
mod blocking;
#[cfg(target_os = "linux")]
mod cpu_count;
#[cfg(target_os = "linux")]
mod freezes;
#[cfg(target_os = "linux")]
mod history;
#[cfg(target_os = "linux")]
mod light_work;
#[cfg(target_os = "linux")]
mod load;
#[cfg(target_os = "linux")]
mod mixed_sizes;
#[cfg(target_os = "linux")]
mod order;
#[cfg(target_os = "linux")]
mod pause;
#[cfg(target_os = "linux")]
mod sampling;
#[cfg(target_os = "linux")]
mod settings;
#[cfg(target_os = "linux")]
mod sharing;
mod switch;
#[cfg(target_os = "linux")]
mod warm_workers;
#[cfg(target_os = "linux")]
mod weights;
#[cfg(target_os = "linux")]
mod without_proc;
