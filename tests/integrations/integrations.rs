//! Each optional feature, against the library that it serves.

#[path = "../support/mod.rs"]
mod support;

mod with_log;
mod with_metrics;
mod with_serde;
mod with_tower;
