//! Where tasks and workers are kept. No store knows of the machine.

mod deadlines;
mod inbox;
mod lane;
mod lanes;
mod line;
mod list;
mod parked;
mod queue;
mod termination;
mod timer;
mod timer_threads;
mod workers;

pub(crate) use deadlines::timing;
pub(crate) use inbox::{Inbox, Terms};
pub(crate) use lane::member;
pub(crate) use lanes::Lanes;
pub(crate) use line::{Line, Next, Reservation, Ticket};
pub(crate) use list::{Entry, Search};
pub(crate) use parked::Parked;
pub(crate) use queue::{Queue, Rank, front_rank, rank};
pub(crate) use termination::Termination;
pub(crate) use timer::{AlarmKey, Check, Due, Timer};
pub(crate) use timer_threads::LINGER;
pub(crate) use workers::{Launch, Purpose, Run, WorkerState, Workers};
