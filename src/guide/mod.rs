//! The manual. Start with [`thread_pool`].
//!
//! | Page | Topic |
//! |---|---|
//! | [`thread_pool`] | Building a pool, submitting tasks, and choosing its threads and queue |
//! | [`from_spawn_blocking`] | Replacing tokio's function, and what differs |
//! | [`cpu_limit`] | How long computations take turns, and the off switch |
//! | [`back_pressure`] | Bounded queues, shedding by delay, rejection policies and priorities |
//! | [`cancelling`] | Cancelling, interrupting and timeouts |
//! | [`shutdown`] | Draining a pool, and what the end of `main` waits for |
//! | [`scheduling`] | Delayed and periodic tasks |
//! | [`streams`] | Mapping over many inputs; streams, readers and writers |
//! | [`sharing`] | Order for each key, a memory budget, tenants' shares, and pausing |
//! | [`observing`] | Stats, why a request was slow, hooks, `tracing` and metrics |
//! | [`recipes`] | Whole programs: SIGTERM, connections, retries, tower, settings and more |
//! | [`from_java`] | Each method of `ThreadPoolExecutor`, and each difference |
//! | [`promises`] | What is guaranteed, where, and how that is tested |
//! | [`architecture`] | The layout of the code |
//! | [`changelog`] | What has changed, and how to upgrade |

#[doc = include_str!("architecture.md")]
pub mod architecture {}
#[doc = include_str!("back_pressure.md")]
pub mod back_pressure {}
#[doc = include_str!("cancelling.md")]
pub mod cancelling {}
#[doc = include_str!("changelog.md")]
pub mod changelog {}
#[doc = include_str!("cpu_limit.md")]
pub mod cpu_limit {}
#[doc = include_str!("from_java.md")]
pub mod from_java {}
#[doc = include_str!("from_spawn_blocking.md")]
pub mod from_spawn_blocking {}
#[doc = include_str!("observing.md")]
pub mod observing {}
#[doc = include_str!("promises.md")]
pub mod promises {}
// The recipes are tested in `tests/integrations`, which has the crates that they use.
#[cfg_attr(not(doctest), doc = include_str!("recipes.md"))]
pub mod recipes {}
#[doc = include_str!("scheduling.md")]
pub mod scheduling {}
#[doc = include_str!("sharing.md")]
pub mod sharing {}
#[doc = include_str!("shutdown.md")]
pub mod shutdown {}
#[doc = include_str!("streams.md")]
pub mod streams {}
#[doc = include_str!("thread_pool.md")]
pub mod thread_pool {}

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
mod readme {}
