//! tokio's sharded blocking queue, as a peer.

use std::process::Command;

/// The entrant that runs tokio's code with that queue.
pub const SHARDED: &str = "sharded";

/// tokio reads its choice of queue from the environment.
pub fn choose_queue(sample: &mut Command, entrant: &str) {
    sample.env("TOKIO_UNSTABLE_SHARDED_BLOCKING_QUEUE", if entrant == SHARDED { "1" } else { "0" });
}
