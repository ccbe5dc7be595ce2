//! Where tasks wait: in the *backlog* for a worker, or among the *waiters* for capacity.

mod backlog;
mod capacity;
mod choice;
mod classes;
mod list;
mod priorities;
mod shares;
mod shell;
#[cfg(all(test, not(surgepool_loom)))]
mod tests;
mod waiters;

pub(super) use backlog::{Backlog, ClassId};
pub(super) use choice::Choice;
pub(super) use classes::Class;
pub(super) use list::{Entry, List, Search};
pub(super) use priorities::{Rank, rank};
pub(crate) use shell::PermitRequest;
pub(super) use waiters::{PermitStatus, Waiter, Waiters};
