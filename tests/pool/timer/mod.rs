//! Delayed tasks, periodic tasks and timeouts.

mod periodic;
mod run_timeouts;
mod scheduling;
mod timeouts;
