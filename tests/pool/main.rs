//! The rules of the public contract, a module a topic.

#[path = "../support/mod.rs"]
mod support;

mod back_pressure;
mod building;
mod cancelling;
mod context;
mod cpu_limit;
mod descriptors;
mod fairness;
mod faults;
mod growth;
mod handles;
mod hooks;
mod interrupting;
mod invoking;
mod kinds;
mod lanes;
mod large;
mod mapping;
mod nesting;
mod paused_clock;
mod priorities;
mod profile;
mod reading;
mod rejection;
mod resizing;
mod scheduling;
mod series;
mod shedding;
mod shutdown;
mod spans;
mod spawn_failure;
mod streams;
mod stuck;
mod task_set;
mod timeouts;
mod waiting;
mod watching;
mod worker_state;
mod writing;
