//! How handles and streams take part in tokio's cooperative budget.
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

thread_local! {
    static FREE_RESULTS: Cell<u32> = const { Cell::new(0) };
    /// The budget has run out, and has not been seen to be refilled.
    static IS_SPENT: Cell<bool> = const { Cell::new(false) };
}

/// Whether a finished handle may resolve without asking tokio.
#[inline]
pub(crate) fn is_free() -> bool {
    let left = FREE_RESULTS.get();
    FREE_RESULTS.set(left.saturating_sub(1));
    left > 0
}

/// The extension comes with the next budget, not with the refusal: a combinator may poll other
/// handles after a `Pending` without yielding, and only a new budget proves a yield.
#[inline]
pub(crate) fn poll_proceed(cx: &mut Context<'_>) -> Poll<RestoreOnPending> {
    let turn = coop::poll_proceed(cx);
    if turn.is_pending() {
        FREE_RESULTS.set(0);
        IS_SPENT.set(true);
    } else if IS_SPENT.get() {
        extend();
    }
    turn
}

#[cold]
fn extend() {
    IS_SPENT.set(false);
    if Handle::try_current().is_ok_and(|runtime| runtime.metrics().num_workers() > 1) {
        FREE_RESULTS.set(EXTENSION);
    }
}
