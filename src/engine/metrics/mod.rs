//! The pool's figures for the `metrics` facade. Without that feature an empty twin stands in, so
//! that callers need no `cfg`.

#[cfg(feature = "metrics")]
#[path = "enabled.rs"]
mod backend;
#[cfg(not(feature = "metrics"))]
#[path = "disabled.rs"]
mod backend;

pub(super) use backend::{ENABLED, Metrics};
