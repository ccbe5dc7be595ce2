//! The manual. Each page is one topic, and its code is tested.
//!
//! | Page | What it answers |
//! |---|---|
//! | [`from_spawn_blocking`] | Moving from tokio's pool |
//! | [`sizing`] | The CPU limit, or how many threads and how long a queue |
//! | [`back_pressure`] | Shedding by delay, and what happens when the pool is full |
//! | [`cancelling`] | Stopping a task, before or after it starts |
//! | [`shutdown`] | What the end of `main` waits for, and shutting a pool down |
//! | [`scheduling`] | Delays, periodic tasks and timeouts |
//! | [`many_tasks`] | Batches, sets, and mapping over a stream |
//! | [`lanes`] | Order and a limit for each key |
//! | [`sharing`] | A memory budget, tenants' shares, and pausing |
//! | [`streams`] | Rows, lines and bytes out of blocking code, and bytes into it |
//! | [`operating`] | Whether the limit is on, why a request was slow, and the off switch |
//! | [`observing`] | Stats, hooks, `tracing` and metrics |
//! | [`in_a_service`] | Per-worker state, tower, configuration files, paused time |
//! | [`recipes`] | Whole programs for common needs |
//! | [`from_java`] | Moving from `ThreadPoolExecutor` |
//! | [`promises`] | What is guaranteed, how that is tested, and what is not |
//! | [`platforms`] | What needs Linux, and where the crate has been tested |
//! | [`architecture`] | How the code is laid out and why it is fast |
//! | [`changelog`] | What has changed, and how to upgrade |

#[doc = include_str!("architecture.md")]
pub mod architecture {}
#[doc = include_str!("back_pressure.md")]
pub mod back_pressure {}
#[doc = include_str!("cancelling.md")]
pub mod cancelling {}
#[doc = include_str!("changelog.md")]
pub mod changelog {}
#[doc = include_str!("from_java.md")]
pub mod from_java {}
#[doc = include_str!("from_spawn_blocking.md")]
pub mod from_spawn_blocking {}
// This page and the recipes are tested in `tests/integrations`, which has the crates that they use.
#[cfg_attr(not(doctest), doc = include_str!("in_a_service.md"))]
pub mod in_a_service {}
#[doc = include_str!("lanes.md")]
pub mod lanes {}
#[doc = include_str!("many_tasks.md")]
pub mod many_tasks {}
#[doc = include_str!("observing.md")]
pub mod observing {}
#[doc = include_str!("operating.md")]
pub mod operating {}
#[doc = include_str!("platforms.md")]
pub mod platforms {}
#[doc = include_str!("promises.md")]
pub mod promises {}
#[cfg_attr(not(doctest), doc = include_str!("recipes.md"))]
pub mod recipes {}
#[doc = include_str!("scheduling.md")]
pub mod scheduling {}
#[doc = include_str!("sharing.md")]
pub mod sharing {}
#[doc = include_str!("shutdown.md")]
pub mod shutdown {}
#[doc = include_str!("sizing.md")]
pub mod sizing {}
#[doc = include_str!("streams.md")]
pub mod streams {}

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
mod readme {}
