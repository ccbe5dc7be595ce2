//! The containers for tasks, workers and timers. No store knows of the machine.

mod backlog;
mod deadlines;
mod inbox;
mod lane;
mod lanes;
mod list;
mod queue;
mod termination;
mod timer;
mod timer_threads;
mod waiters;
mod workers;

pub(crate) use backlog::{Backlog, Class};
pub(crate) use deadlines::timing;
pub(crate) use inbox::{Credits, Inbox};
pub(crate) use lane::member;
pub(crate) use lanes::Lanes;
pub(crate) use list::{Entry, Search};
pub(crate) use queue::{Rank, front_rank, rank};
pub(crate) use termination::Termination;
pub(crate) use timer::{AlarmKey, Check, Due, Timer};
pub(crate) use timer_threads::TIMER_KEEP_ALIVE;
pub(crate) use waiters::{PermitStatus, Ticket, Waiter, Waiters};
pub(crate) use workers::{Launch, Purpose, Run, WorkerState, Workers};
