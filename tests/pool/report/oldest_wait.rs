use std::time::{Duration, Instant};

use surgepool::*;
use tokio_test::task::spawn;

use crate::support::*;

/// The span of time in which a task was submitted.
struct Arrival {
    earliest: Instant,
    latest: Instant,
}

/// Calls `submit`, and lets enough time pass to tell its task from the next.
fn arrive<T>(submit: impl FnOnce() -> T) -> (T, Arrival) {
    let earliest = Instant::now();
    let output = submit();
    let latest = Instant::now();
    let_pass(ms(5));
    (output, Arrival { earliest, latest })
}

#[track_caller]
fn assert_oldest(pool: &ThreadPool, arrival: &Arrival) {
    let least = arrival.latest.elapsed();
    let oldest = pool.oldest_wait();
    let most = arrival.earliest.elapsed();
    assert!((least..=most).contains(&oldest), "{oldest:?} is outside {least:?} to {most:?}");
}

#[test]
fn it_grows_while_the_only_worker_is_stuck() {
    let pool = ThreadPool::single();
    let (gate, _) = occupy(&pool, 1);
    assert_eq!(pool.oldest_wait(), Duration::ZERO);
    let (_, first) = arrive(|| pool.submit(|| ()));
    pool.submit(|| ());
    assert_oldest(&pool, &first);
    let_pass(ms(1000));
    assert!(pool.oldest_wait() >= ms(1000));
    assert_oldest(&pool, &first);
    gate.open();
    wait(pool.idle());
    assert_eq!(pool.oldest_wait(), Duration::ZERO);
}

#[test]
fn it_follows_the_oldest_task_through_priorities_kinds_and_lanes() {
    for seed in 0..8 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut builder = sized(1, 1);
        if seed % 2 == 0 {
            builder = builder.cpu_limit(1);
        }
        let pool = builder.build().unwrap();
        let lanes = pool.lanes(1, 99);
        let (gate, _) = occupy(&pool, 1);
        let mut waiting = Vec::new();
        for _ in 0..40 {
            if waiting.is_empty() || rng.u8(..5) < 3 {
                let task = if rng.bool() { lanes.task(rng.u8(..2)) } else { pool.task() };
                let task = task.priority(rng.i32(-1..2)).kind(rng.choice(["a", "b"]).unwrap());
                waiting.push(arrive(|| task.submit(|| ())));
            } else {
                let (handle, _) = waiting.remove(rng.usize(..waiting.len().min(3)));
                assert!(handle.cancel());
            }
            match waiting.first() {
                Some((_, oldest)) => assert_oldest(&pool, oldest),
                None => assert_eq!(pool.oldest_wait(), Duration::ZERO),
            }
        }
        drop(pool.shutdown_now());
        assert_eq!(pool.oldest_wait(), Duration::ZERO);
        gate.open();
    }
}

#[test]
fn a_task_keeps_its_age_when_it_leaves_its_lane_for_the_back_of_the_queue() {
    let pool = ThreadPool::single();
    let lanes = pool.lanes(1, 9);
    let first = Gate::new();
    lanes.task(()).submit(first.task());
    first.await_arrivals(1);
    let (_, successor) = arrive(|| lanes.task(()).submit(|| ()));
    let second = Gate::new();
    pool.submit(second.task());
    pool.submit(|| ());
    first.open();
    second.await_arrivals(1);
    assert_oldest(&pool, &successor);
    second.open();
}

#[test]
fn tasks_that_are_not_due_or_not_accepted_do_not_count() {
    let pool = bounded(1, 0).build().unwrap();
    let lanes = pool.lanes(1, 0);
    let gate = Gate::new();
    lanes.task(()).submit(gate.task());
    gate.await_arrivals(1);
    pool.schedule(HOUR, || ());
    let mut waiter = spawn(pool.run(|| ()));
    let mut overflow = spawn(lanes.task(()).run(|| ()));
    assert!(waiter.poll().is_pending() && overflow.poll().is_pending());
    assert_eq!(pool.oldest_wait(), Duration::ZERO);
    gate.open();
}

#[test]
fn a_delayed_task_waits_from_its_due_time() {
    let pool = ThreadPool::single();
    let (gate, _) = occupy(&pool, 1);
    let (_, Arrival { earliest, latest }) = arrive(|| pool.schedule(ms(20), || ()));
    until(|| pool.stats().queued == 1);
    let_pass(ms(5));
    assert_oldest(&pool, &Arrival { earliest: earliest + ms(20), latest: latest + ms(20) });
    gate.open();
}

#[test]
fn a_task_counts_while_its_thread_is_stuck_in_on_thread_start() {
    let starting = Gate::new();
    let held = starting.clone();
    let pool = sized(1, 1).on_thread_start(move || held.pass()).build().unwrap();
    let (handle, arrival) = arrive(|| pool.submit(|| ()));
    assert_oldest(&pool, &arrival);
    starting.open();
    wait(handle).unwrap();
    assert_eq!(pool.oldest_wait(), Duration::ZERO);
}

/// Looking at every task for each call would take minutes.
#[test]
fn asking_before_each_task_of_a_long_queue_takes_linear_time() {
    let pool = ThreadPool::single();
    let (gate, _) = occupy(&pool, 1);
    let asked = Count::new();
    for _ in 0..100_000 {
        let inner = pool.clone();
        let asked = asked.clone();
        pool.submit(move || {
            if inner.oldest_wait() > Duration::ZERO {
                asked.add();
            }
        });
    }
    gate.open();
    wait(pool.idle());
    assert_eq!(asked.get(), 99_999);
}
