//! How handles take part in tokio's cooperative budget.
//!
//! On a runtime with several workers, each forced yield wakes one of the others. That costs more
//! than the 128 finished handles that led to it, so a caller that is working through a long run of
//! them gets a longer turn after each yield. Its neighbours can be stolen meanwhile.

use std::cell::Cell;
use std::task::{Context, Poll};

use tokio::runtime::Handle;
use tokio::task::coop::{self, RestoreOnPending};

/// Added to tokio's own budget of 128, this makes a turn of 1,024 results.
const EXTENSION: u32 = 896;

thread_local!(static FREE_RESULTS: Cell<u32> = const { Cell::new(0) });

/// Whether a finished handle may resolve without asking tokio.
#[inline]
pub(super) fn is_free() -> bool {
    let left = FREE_RESULTS.get();
    FREE_RESULTS.set(left.saturating_sub(1));
    left > 0
}

#[inline]
pub(super) fn poll_proceed(cx: &mut Context<'_>) -> Poll<RestoreOnPending> {
    let turn = coop::poll_proceed(cx);
    if turn.is_pending() {
        extend();
    }
    turn
}

#[cold]
fn extend() {
    if Handle::try_current().is_ok_and(|runtime| runtime.metrics().num_workers() > 1) {
        FREE_RESULTS.set(EXTENSION);
    }
}
