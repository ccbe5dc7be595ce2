//! The plain pool's shell: the calls and threads that act on the machine's decisions.

mod launch;
mod shutdown;
mod submit;
mod worker;

pub use launch::WorkerThread;
pub(crate) use submit::Refusal;
