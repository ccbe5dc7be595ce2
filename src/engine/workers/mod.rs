//! The plain pool: core threads, a maximum, a keep-alive and a queue.
//!
//! | File | Question |
//! |---|---|
//! | `growth` | When does a thread start, and when is the pool full? |
//! | `admit` | What happens to a new task? |
//! | `next` | What does a worker do next, and when does it leave? |
//! | `shutdown`, `lifecycle` | How does the pool end? |
//! | `cancel` | How is one task stopped? |
//! | `wake`, `pacing` | Which idle workers are woken, and does one spin? |
//! | `graceful` | What does `shutdown_gracefully` let in, and what does it report? |
//! | `spawn` | What if a thread fails to start? |
//! | `state`, `table` | What is each worker doing? |
//! | `shell/` | The threads and calls that act on those decisions |

mod admit;
mod cancel;
mod graceful;
mod growth;
mod lifecycle;
mod next;
mod pacing;
mod shell;
mod shutdown;
mod spawn;
mod state;
mod table;
#[cfg(all(test, not(surgepool_loom)))]
mod tests;
mod wake;

pub(super) use admit::Admission;
pub(super) use graceful::Drain;
pub(super) use lifecycle::{Door, Lifecycle};
pub(super) use next::{Step, WorkerReport};
pub(super) use pacing::Pacer;
pub(crate) use shell::Refusal;
pub use shell::WorkerThread;
pub(super) use spawn::{Launch, Launched, Purpose};
pub(super) use state::{Run, WorkerState};
pub(super) use table::Workers;
