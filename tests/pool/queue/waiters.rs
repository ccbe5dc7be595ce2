//! The line for room: tasks wait in the pool, which admits them without their callers.

use futures::stream::{self, StreamExt};
use surgepool::*;
use tokio_test::task::spawn;
use tokio_test::{assert_pending, assert_ready_err, assert_ready_ok};

use crate::support::*;

#[test]
fn a_loop_over_buffered_runs_may_await_another_run() {
    let pool = bounded(2, 2).build().unwrap();
    let sum = wait(async {
        let mut results = stream::iter(0..200).map(|n| pool.run(move || n)).buffered(16);
        let mut sum = 0;
        while let Some(n) = results.next().await {
            sum += pool.run(move || n.unwrap()).await.unwrap();
        }
        sum
    });
    assert_eq!(sum, 19_900);
}

#[test]
fn every_kind_of_waiter_runs_without_being_polled_again() {
    let (pool, ran) = (bounded(1, 0).build().unwrap(), Count::new());
    let (gate, _) = occupy(&pool, 1);
    let (count, fail) = (ran.task(), ran.task());
    let mut run = spawn(pool.run(ran.task()));
    let mut all = spawn(pool.invoke_all([ran.task(), ran.task()]));
    let failing = move || {
        fail();
        Err::<(), _>(())
    };
    let mut any = spawn(pool.invoke_any([failing.clone(), failing]));
    let each = move |_| count();
    let mut ordered = spawn(pool.map(stream::iter(0..9), 2, each.clone()));
    let mut unordered = spawn(pool.map_unordered(stream::iter(0..9), 2, each));
    assert!(run.poll().is_pending() && all.poll().is_pending() && any.poll().is_pending());
    assert!(ordered.poll_next().is_pending() && unordered.poll_next().is_pending());
    assert_eq!((pool.stats().waiting, pool.stats().accepted), (9, 1));
    gate.open();
    wait(pool.idle());
    assert_eq!((ran.get(), pool.stats().waiting), (9, 0));
    wait(pool.try_submit(|| ()).unwrap()).unwrap();
}

#[test]
fn admission_does_not_wake_the_caller() {
    let (pool, second) = (bounded(1, 0).build().unwrap(), Gate::new());
    let (first, _) = occupy(&pool, 1);
    let mut run = spawn(pool.run(second.task()));
    assert_pending!(run.poll());
    first.open();
    second.await_arrivals(1);
    assert!(!run.is_woken());
    second.open();
    wait(run).unwrap();
}

#[test]
fn an_urgent_waiter_is_admitted_next() {
    let (pool, order) = (bounded(1, 2).build().unwrap(), Log::new());
    let (gate, _) = occupy(&pool, 1);
    let priorities = (0..100).map(|_| -1).chain([100]).enumerate();
    let mut runs: Vec<_> =
        priorities.map(|(n, rank)| spawn(pool.task().priority(rank).run(order.task(n)))).collect();
    runs.iter_mut().for_each(|run| assert_pending!(run.poll()));
    gate.open();
    wait(pool.idle());
    assert_eq!(order.get(), [100].into_iter().chain(0..100).collect::<Vec<_>>());
}

#[test]
fn reserve_stands_in_line_with_priority_zero() {
    let (pool, order) = (bounded(1, 0).build().unwrap(), Log::new());
    let (gate, _) = occupy(&pool, 1);
    let run = |rank, name| spawn(pool.task().priority(rank).run(order.task(name)));
    let mut before = [run(-1, "low"), run(0, "earlier")];
    let (mut reserve, mut after) = (spawn(pool.reserve()), [run(0, "later"), run(1, "high")]);
    assert!(before.iter_mut().all(|run| run.poll().is_pending()) && reserve.poll().is_pending());
    assert!(after.iter_mut().all(|run| run.poll().is_pending()));
    gate.open();
    until(|| reserve.is_woken());
    assert_eq!((pool.stats().waiting, pool.stats().reserved), (2, 1));
    assert!(pool.try_submit(|| ()).is_err());
    assert_ready_ok!(reserve.poll()).submit(order.task("reserved"));
    until(|| order.get().len() == 5);
    assert_eq!(order.get(), ["high", "earlier", "reserved", "later", "low"]);
}

#[test]
fn waiters_show_in_the_stats_and_leave_at_once() {
    let (pool, drops) = (bounded(1, 0).build().unwrap(), Count::new());
    let (gate, _) = occupy(&pool, 1);
    let mut runs: Vec<_> = (0..1000).map(|_| spawn(pool.run(drops.holder()))).collect();
    runs.iter_mut().for_each(|run| assert_pending!(run.poll()));
    assert!(pool.stats().to_string().ends_with(" waiting=1000"));
    runs.retain(|_| fastrand::bool());
    assert_eq!((pool.stats().waiting, drops.get()), (runs.len(), 1000 - runs.len()));

    let mut timed = spawn(pool.task().timeout(ms(1)).run(drops.holder()));
    let _ = timed.poll();
    until(|| pool.stats().expired == 1);
    pool.shutdown();
    let s = pool.stats();
    assert_eq!((s.waiting, s.accepted, s.cancelled, s.rejected), (0, 1, 0, runs.len() as u64));
    for run in &mut runs {
        assert_eq!(assert_ready_err!(run.poll()).reject_reason(), Some(RejectReason::Shutdown));
    }
    gate.open();
}

#[test]
fn permits_are_counted_through_a_shutdown() {
    let pool = bounded(1, 1).build().unwrap();
    let [kept, given_back] = [(); 2].map(|()| wait(pool.reserve()).unwrap());
    let [mut granted, mut refused] = [(); 2].map(|()| spawn(pool.reserve()));
    assert!(granted.poll().is_pending() && refused.poll().is_pending());
    drop(given_back);
    pool.shutdown();
    drop(refused);
    assert_eq!(pool.stats().reserved, 2);
    assert_ready_err!(granted.poll());
    assert_eq!(pool.stats().reserved, 1);
    drop(kept);
    assert_eq!(pool.stats().reserved, 0);
}

#[test]
fn a_larger_pool_admits_its_waiters_and_refuses_those_that_get_no_thread() {
    let spawns = Count::new();
    let factory = move |worker| match spawns.add() {
        ..=2 => crate::support::spawn(worker),
        _ => no_threads(),
    };
    let pool = bounded(1, 0).thread_factory(factory).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let [mut second, mut third] = [(); 2].map(|()| spawn(pool.run(gate.task())));
    assert!(second.poll().is_pending() && third.poll().is_pending());
    reconfigure(&pool, |config| config.max_threads = 3);
    gate.await_arrivals(2);
    assert_eq!(wait(third).unwrap_err().reject_reason(), Some(RejectReason::SpawnFailed));
    assert_eq!(pool.stats().accepted, 2);
    gate.open();
}

#[test]
fn a_winner_keeps_the_rest_of_its_batch_from_starting() {
    let (pool, ran) = (bounded(1, 0).build().unwrap(), Count::new());
    let (gate, _) = occupy(&pool, 1);
    let attempt = |_| {
        let ran = ran.clone();
        move || Ok::<_, ()>(ran.add())
    };
    let mut any = spawn(pool.invoke_any((0..9).map(attempt)));
    assert_pending!(any.poll());
    gate.open();
    wait(pool.idle());
    assert_eq!((assert_ready_ok!(any.poll()), ran.get()), (1, 1));
}

#[test]
fn a_map_with_no_real_limit_keeps_its_line_short() {
    let pool = bounded(1, 0).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let mut results = spawn(pool.map(stream::iter(0..), usize::MAX, |n| n));
    assert_pending!(results.poll_next());
    assert!((1..=1024).contains(&pool.stats().waiting));
    gate.open();
    assert_eq!(wait(results.skip(3000).next()).unwrap().unwrap(), 3000);
}

#[test]
fn a_woken_caller_finds_the_room_free_while_the_worker_is_still_in_its_waker() {
    for threads in [1, 70] {
        let (pool, stall) = (bounded(threads, 0).build().unwrap(), Gate::new());
        let (others, _) = occupy(&pool, threads - 1);
        let (gate, mut last) = occupy(&pool, 1);
        assert!(pool.try_submit(|| ()).is_err());
        let held = stall.clone();
        let waker = waker(move || held.pass());
        let mut cx = std::task::Context::from_waker(&waker);
        assert_pending!(std::pin::Pin::new(&mut last[0]).poll(&mut cx));
        gate.open();
        stall.await_arrivals(1);
        assert!(pool.try_submit(|| ()).is_ok());
        stall.open();
        others.open();
    }
}

#[test]
fn discard_oldest_lets_only_a_more_urgent_task_overtake_the_line() {
    let pool = bounded(1, 1).rejection_policy(RejectionPolicy::DiscardOldest).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let (queued, mut waiter) = (pool.submit(|| ()), spawn(pool.run(|| ())));
    assert_pending!(waiter.poll());
    assert!(wait(pool.submit(|| ())).unwrap_err().is_discarded() && !queued.is_finished());
    let urgent = pool.task().priority(1).submit(|| ());
    assert!(wait(queued).unwrap_err().is_discarded());
    gate.open();
    wait(urgent).and(wait(waiter)).unwrap();
}

#[test]
fn a_handles_waker_that_stalls_does_not_hold_up_a_permit() {
    let pool = bounded(1, 0).build().unwrap();
    let gate = Gate::new();
    let mut first = pool.submit(gate.task());
    let stall = stall_in_waker(&mut first);
    let mut reserve = spawn(pool.reserve());
    assert!(reserve.poll().is_pending());
    gate.open();
    stall.await_arrivals(1);
    assert!(reserve.is_woken());
    stall.open();
}
