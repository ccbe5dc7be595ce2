//! Reporting the pool's figures to the `metrics` crate. Without that feature an empty backend is
//! used, so that callers need no `cfg`.

#[cfg(feature = "metrics")]
#[path = "enabled.rs"]
mod backend;
#[cfg(not(feature = "metrics"))]
#[path = "disabled.rs"]
mod backend;

pub(super) use backend::{ENABLED, Metrics};
