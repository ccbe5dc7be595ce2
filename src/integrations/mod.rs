//! Other crates' traits, each behind a feature.

#[cfg(feature = "metrics")]
pub(crate) mod metrics;
#[cfg(feature = "serde")]
pub(crate) mod serde;
#[cfg(feature = "tower")]
pub(crate) mod tower;
