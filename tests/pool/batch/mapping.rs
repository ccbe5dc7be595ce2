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
fn a_panic_fails_an_item_but_not_the_stream() {
    let pool = ThreadPool::single();
    let errors =
        |results: BoxStream<_>| wait(results.map(Result::<(), _>::unwrap_err).collect::<Vec<_>>());
    for results in both(&pool, || stream::iter(0..3), 2, |_| boom()) {
        assert_eq!(errors(results).iter().filter(|e: &&JoinError| e.is_panic()).count(), 3);
    }
}

/// Makes either adapter over a borrowed input.
fn adapt<'a>(
    pool: &ThreadPool,
    keeps_order: bool,
    input: &'a mut (impl Stream<Item = usize> + Unpin + Send),
    f: impl Fn(usize) -> usize + Send + Sync + 'static,
) -> BoxStream<'a, Result<usize, JoinError>> {
    if keeps_order {
        pool.map(input, 6, f).boxed()
    } else {
        pool.map_unordered(input, 6, f).boxed()
    }
}

/// Reads to the end, which must come right after the only error.
fn results_before_one_error(results: impl Stream<Item = Result<usize, JoinError>>) -> Vec<usize> {
    let mut results: Vec<_> = wait(results.collect());
    let error = results.pop().unwrap().unwrap_err();
    assert!(error.is_cancelled() || error.reject_reason() == Some(RejectReason::Shutdown));
    results.into_iter().map(Result::unwrap).collect()
}

#[test]
fn on_a_pool_that_has_shut_down_they_give_one_error_and_take_no_input() {
    let pool = ThreadPool::single();
    pool.shutdown();
    for keeps_order in [true, false] {
        let mut input = stream::iter(0..1_000);
        assert_eq!(results_before_one_error(adapt(&pool, keeps_order, &mut input, |n| n)), []);
        assert_eq!(wait(input.count()), 1_000);
    }
    assert_eq!(pool.stats().rejected, 2);
}

#[test]
fn after_a_shutdown_they_give_the_results_that_they_have_and_then_one_error() {
    for keeps_order in [true, false] {
        for is_abrupt in [false, true] {
            let pool = bounded(1, 2).build().unwrap();
            let gate = Gate::new();
            let held = gate.clone();
            let mut input = stream::iter(0..1_000);
            let mut results = spawn(adapt(&pool, keeps_order, &mut input, move |n| {
                held.pass();
                n
            }));
            // One task runs, two are queued and three wait for capacity.
            assert!(results.poll_next().is_pending());
            gate.await_arrivals(1);
            if is_abrupt {
                pool.shutdown_now();
            } else {
                pool.shutdown();
            }
            assert!(results.poll_next().is_pending());
            gate.open();
            let ran = if is_abrupt { 1 } else { 3 };
            assert_eq!(results_before_one_error(results), Vec::from_iter(0..ran));
            assert_eq!(wait(input.next()), Some(6));
        }
    }
}

#[test]
fn map_gives_no_result_in_the_place_of_an_item_that_did_not_run() {
    for (keeps_order, expected) in [(true, vec![]), (false, vec![1])] {
        let pool = ThreadPool::single();
        let (gate, _) = occupy(&pool, 1);
        let mut input = stream::iter(0..2);
        let mut results = spawn(adapt(&pool, keeps_order, &mut input, |n| n));
        assert!(results.poll_next().is_pending());
        pool.shutdown_now().pop().unwrap().run();
        gate.open();
        assert_eq!(results_before_one_error(results), expected);
    }
}

#[test]
fn a_shutdown_after_the_last_item_was_accepted_gives_no_error() {
    for keeps_order in [true, false] {
        let pool = ThreadPool::single();
        let (gate, _) = occupy(&pool, 1);
        let mut input = stream::iter(0..6);
        let mut results = spawn(adapt(&pool, keeps_order, &mut input, |n| n));
        assert!(results.poll_next().is_pending());
        pool.shutdown();
        gate.open();
        assert_eq!(wait(results.map(Result::unwrap).count()), 6);
    }
}

#[test]
fn a_task_can_finish_a_map_on_its_own_pool_while_its_runtime_is_dropped() {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let pool = runtime.block_on(async { ThreadPool::current() });
    let gate = Gate::new();
    gate.open();
    let started = gate.task();
    let inner = pool.clone();
    let entered = runtime.enter();
    let task = pool.submit(move || {
        started();
        until(|| inner.is_shutdown());
        wait(inner.map(stream::iter(0..20), 4, |n| n).map(Result::unwrap).count())
    });
    drop(entered);
    gate.await_arrivals(1);
    within(move || drop(runtime));
    assert_eq!(wait(task).unwrap(), 20);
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
