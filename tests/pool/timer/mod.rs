//! Delayed tasks, periodic tasks and timeouts.

mod periodic;
mod scheduling;
mod timeouts;
