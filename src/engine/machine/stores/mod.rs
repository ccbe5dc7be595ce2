//! Where tasks and workers are kept. No store knows of the machine.

mod deadlines;
mod inbox;
mod lane;
mod lanes;
mod line;
mod list;
mod queue;
mod termination;
mod timer;
mod workers;

pub(crate) use deadlines::timing;
pub(crate) use inbox::Inbox;
pub(crate) use lane::member;
pub(crate) use lanes::Lanes;
pub(crate) use line::{Line, Reservation, Ticket};
pub(crate) use list::{Entry, KEEP_SLOTS, Search};
pub(crate) use queue::Queue;
pub(crate) use termination::Termination;
pub(crate) use timer::{AlarmKey, Check, LINGER, Timer, Watch};
pub(crate) use workers::{Launch, Purpose, Run, WorkerState, Workers};
