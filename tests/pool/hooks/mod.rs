//! The user's code that a pool calls.

mod calls;
mod faults;
