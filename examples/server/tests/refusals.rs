//! Who is blamed when a hash is refused.

#[path = "../../../tests/support/mod.rs"]
mod support;

use std::task::Poll;

use futures::FutureExt;
use support::*;
use surgepool_server::error::Error;
use surgepool_server::pools::{Blocking, Pools};

#[test]
fn an_account_within_its_share_is_told_of_overload_and_not_of_its_own_flood() {
    let (pools, gate) = (Pools::new("unused.db".into()).unwrap(), Gate::new());
    let hash = |account: usize| {
        let mut request = pools.compute(account.to_string(), gate.task()).boxed();
        (wait(async { futures::poll!(&mut request) }), request)
    };
    // Two for each account, so that none is shed and the overload lasts.
    let accounts = std::thread::available_parallelism().unwrap().get() + 1;
    let waiting: Vec<_> = (0..2 * accounts).map(|n| hash(n / 2)).collect();
    until(|| !pools.is_ready());
    assert!(matches!(hash(accounts - 1).0, Poll::Ready(Err(Error::Busy))));
    gate.open();
    drop(waiting);
}
