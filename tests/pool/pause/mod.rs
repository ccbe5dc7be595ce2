//! `pause` and `resume`.

mod holding;
mod joins;
mod stopping;
mod time;

use surgepool::{Builder, ThreadPool};

use crate::support::*;

fn paused(builder: Builder) -> ThreadPool {
    let pool = builder.build().unwrap();
    pool.pause();
    pool
}

/// Checks that `queued` tasks stay in the queue, and that nothing runs.
#[track_caller]
fn assert_holds(pool: &ThreadPool, queued: usize) {
    // A worker that had been woken would take its task in this time.
    let_pass(ms(20));
    let stats = pool.stats();
    assert_eq!((stats.active, stats.queued), (0, queued), "{stats}");
}
