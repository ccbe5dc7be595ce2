//! Making a runtime's drop wait for the tasks that were submitted from it.
//!
//! A task's *origin* is the runtime that it counts for. From its submission until its handle has
//! been woken, the task has a *hold* on its origin. While an origin has holds, one job of tokio's
//! `spawn_blocking` stays alive, which is the origin's *guard*. tokio does the rest: it waits for
//! that job when the runtime is dropped, and does not advance a paused clock while the job exists.
//!
//! | File | Job |
//! |---|---|
//! | `tie` | One task's holds |
//! | `origin` | One runtime's count of holds |
//! | `guard` | The job, and the wait once the runtime is being dropped |

mod guard;
mod origin;
mod tie;

pub(crate) use guard::{OwnPool, PATIENCE};
pub(crate) use origin::{Holds, Origin};
pub(crate) use tie::Tie;
