//! The policies. Each keeps its own state, is told of events, and is asked for decisions.

pub(crate) mod cpu_limit;
pub(crate) mod history;
pub(crate) mod pacing;
pub(crate) mod profile;
pub(crate) mod sampler;
pub(crate) mod shared_limit;
pub(crate) mod shedding;
pub(crate) mod stuck;
