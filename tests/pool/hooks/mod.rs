//! The user's code that a pool calls.

mod before_task;
mod calls;
mod faults;
