//! The order of queued tasks, and the callers that wait for room.

mod back_pressure;
mod enqueue;
mod priorities;
mod waiters;
