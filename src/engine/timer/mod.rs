//! Time: scheduled and periodic tasks, timeouts, and the checks that other features ask for.
//!
//! | File | Question |
//! |---|---|
//! | `schedule` | What happens when a task comes due or times out? |
//! | `entries`, `deadlines` | What is due, and when? |
//! | `tick` | What does a timer thread do next? |
//! | `threads` | Which timer thread is on watch? |
//! | `shell` | The timer thread's loop, and alarms for async callers |

mod deadlines;
mod entries;
mod schedule;
mod shell;
#[cfg(all(test, not(surgepool_loom)))]
mod tests;
mod threads;
mod tick;

pub(super) use deadlines::timing;
pub(super) use entries::{Check, Timer};
pub(crate) use shell::Alarm;
pub(super) use tick::TimerStep;
