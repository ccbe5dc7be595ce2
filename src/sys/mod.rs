//! Plumbing that knows nothing of pools or tasks.

pub(crate) mod checks;
pub(crate) mod clock;
pub(crate) mod contain;
pub(crate) mod cpus;
pub(crate) mod id_map;
pub(crate) mod kernel;
pub(crate) mod notify;
mod quota;
pub(crate) mod runtime;
pub(crate) mod signal;
pub(crate) mod spin;
pub(crate) mod sync;
pub(crate) mod thread_state;
pub(crate) mod wakers;
