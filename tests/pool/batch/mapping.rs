use futures::stream::{self, BoxStream, FusedStream, Stream, StreamExt};
use surgepool::*;
use tokio_test::task::spawn;

use crate::support::*;

/// Both adapters, for the rules that they share.
fn both<T: Send + 'static, S: Stream<Item = usize> + Send + 'static>(
    pool: &ThreadPool,
    input: impl Fn() -> S,
    limit: usize,
    f: impl Fn(usize) -> T + Clone + Send + Sync + 'static,
) -> [BoxStream<'static, Result<T, JoinError>>; 2] {
    [pool.map(input(), limit, f.clone()).boxed(), pool.map_unordered(input(), limit, f).boxed()]
}

#[test]
fn map_keeps_input_order_and_map_unordered_does_not_wait_for_a_slow_item() {
    let (pool, gate) = (ThreadPool::fixed(4), Gate::new());
    let held = gate.clone();
    let slow_first = move |n| {
        if n == 0 {
            held.pass()
        }
        n
    };
    let [ordered, mut unordered] = both(&pool, || stream::iter(0..50), 3, slow_first);
    let mut ordered = spawn(ordered.map(Result::unwrap).collect::<Vec<_>>());
    assert!(ordered.poll().is_pending());
    for _ in 1..50 {
        assert_ne!(wait(unordered.next()).unwrap().unwrap(), 0);
    }
    gate.open();
    assert_eq!(wait(unordered.map(Result::unwrap).collect::<Vec<_>>()), [0]);
    assert_eq!(wait(ordered), (0..50).collect::<Vec<_>>());
}

#[test]
fn they_are_lazy_and_take_no_more_than_the_limit_from_an_endless_input() {
    let (pool, taken) = (ThreadPool::fixed(8), Count::new());
    let input = || {
        let taken = taken.clone();
        stream::repeat_with(move || taken.add())
    };
    for mut results in both(&pool, input, 3, |n| n) {
        let before = taken.get();
        assert!(before == 0 || before > 200);
        for yielded in 0..200 {
            assert!(taken.get() - before <= yielded + 3);
            wait(results.next()).unwrap().unwrap();
        }
    }
}

#[test]
fn they_wait_for_room_and_hold_none_while_their_consumer_is_away() {
    let pool = bounded(1, 0).rejection_policy(RejectionPolicy::Discard).build().unwrap();
    for mut results in both(&pool, || stream::iter(0..100), 10, |n| n) {
        let mut sum = 0;
        while let Some(n) = wait(results.next()) {
            let n = n.unwrap();
            sum += wait(pool.run(move || n)).unwrap();
        }
        assert_eq!((sum, pool.stats().discarded), (4950, 0));
    }
}

#[test]
fn a_slow_input_holds_no_room_and_no_result_back() {
    let pool = bounded(1, 0).build().unwrap();
    for results in both(&pool, || stream::iter([7]).chain(stream::pending()), 4, |n| n) {
        let mut results = spawn(results);
        assert_eq!(wait(results.next()).unwrap().unwrap(), 7);
        assert!(results.poll_next().is_pending());
        wait(pool.try_submit(|| ()).unwrap()).unwrap();
    }
}

#[test]
fn dropping_them_aborts_what_is_in_flight() {
    let pool = ThreadPool::single();
    for results in both(&pool, || stream::iter(0..), 5, |_| interrupt::sleep(HOUR)) {
        let mut results = spawn(results);
        assert!(results.poll_next().is_pending());
        until(|| pool.stats().active == 1);
        drop(results);
        wait(pool.idle());
    }
    assert_eq!((pool.stats().completed, pool.stats().cancelled), (2, 8));
}

#[test]
fn a_panic_or_a_shutdown_fails_items_but_not_the_stream() {
    let pool = ThreadPool::single();
    let errors =
        |results: BoxStream<_>| wait(results.map(Result::<(), _>::unwrap_err).collect::<Vec<_>>());
    for results in both(&pool, || stream::iter(0..3), 2, |_| boom()) {
        assert_eq!(errors(results).iter().filter(|e: &&JoinError| e.is_panic()).count(), 3);
    }
    pool.shutdown();
    for results in both(&pool, || stream::iter(0..3), 2, |_| ()) {
        assert_eq!(errors(results).iter().filter(|e| e.is_rejected()).count(), 3);
    }
}

#[tokio::test]
async fn under_a_huge_limit_feeding_does_not_starve_the_results() {
    let pool = sized(0, 2).keep_alive(ms(0)).build().unwrap();
    for mut results in both(&pool, || stream::iter(0..), usize::MAX, |n| n) {
        results.next().await;
        for _ in 0..20 {
            // Its threads leave only after they have delivered their results.
            until(|| pool.stats().threads == 0);
            tokio::task::yield_now().await;
            let before = pool.stats().accepted;
            results.next().await.unwrap().unwrap();
            assert!(pool.stats().accepted - before <= 4);
        }
    }
}

#[test]
fn they_know_their_length_and_their_end() {
    let mut results = ThreadPool::single().map(stream::iter(0..3), 2, |n| n);
    for left in (0..=3).rev() {
        assert_eq!(results.size_hint(), (left, Some(left)));
        assert_eq!(wait(results.next()).is_some(), left > 0);
    }
    assert!(results.is_terminated());
}

#[test]
#[should_panic(expected = "must be at least 1")]
fn a_zero_limit_panics() {
    let _ = ThreadPool::single().map(stream::iter(0..3), 0, |n| n);
}

#[test]
fn they_are_not_terminated_until_they_have_said_so() {
    fn ends_seen(mut results: impl FusedStream + Unpin) -> usize {
        let mut ends = 0;
        while !results.is_terminated() {
            ends += usize::from(wait(results.next()).is_none());
        }
        ends
    }
    let pool = ThreadPool::single();
    assert_eq!(ends_seen(pool.map(stream::iter(0..3), 8, |n| n)), 1);
    assert_eq!(ends_seen(pool.map_unordered(stream::iter(0..3), 8, |n| n)), 1);
}
