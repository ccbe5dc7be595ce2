//! The plain pool: its threads, and a task from its submission to its end.

mod building;
mod cancelling;
mod graceful;
mod growth;
mod handles;
mod interrupting;
mod rejection;
mod resizing;
mod shutdown;
mod spawn_failure;
mod worker_state;
