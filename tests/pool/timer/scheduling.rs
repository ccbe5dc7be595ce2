use std::time::Instant;

use surgepool::*;

use crate::support::*;

#[test]
fn a_delayed_task_is_never_early_and_needs_no_runtime() {
    for pool in [ThreadPool::single(), ThreadPool::cached(), ThreadPool::new()] {
        let distant = pool.schedule(HOUR, Instant::now);
        let start = Instant::now();
        let handles = [30, 0, 10, 20].map(|delay| (delay, pool.schedule(ms(delay), Instant::now)));
        for (delay, handle) in handles {
            assert!(wait(handle).unwrap() >= start + ms(delay));
        }
        assert!(distant.cancel());
        finish(&pool);
    }
}

#[test]
fn tasks_with_the_same_delay_run_in_order_of_submission() {
    let (pool, log) = (ThreadPool::single(), Log::new());
    (0..1000).for_each(|n| drop(pool.schedule(ms(5), log.task(n))));
    finish(&pool);
    assert_eq!(log.get(), (0..1000).collect::<Vec<_>>());
}

#[test]
fn capacity_and_policies_do_not_touch_scheduled_tasks() {
    let pool = bounded(1, 1).rejection_policy(RejectionPolicy::DiscardOldest).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let due = [1, 2, 3].map(|n| pool.schedule(ms(0), move || n));
    assert_eq!(pool.stats().accepted, 4);
    until(|| pool.stats().queued == 3);
    assert!(wait(pool.submit(|| 4)).unwrap_err().is_discarded());
    gate.open();
    assert_eq!(due.map(|handle| wait(handle).unwrap()), [1, 2, 3]);
}

#[test]
fn due_tasks_get_threads_by_the_growth_rule() {
    for (builder, threads) in
        [(sized(0, 4), 4), (sized(2, 4).queue_capacity(9), 2), (sized(0, 9).queue_capacity(1), 4)]
    {
        let (pool, gate) = (builder.build().unwrap(), Gate::new());
        (0..5).for_each(|_| drop(pool.schedule(ms(1), gate.task())));
        gate.await_arrivals(threads);
        until(|| pool.stats().scheduled == 0);
        assert_eq!(pool.stats().threads, threads);
        gate.open();
    }
}

#[test]
fn cancelling_a_delayed_task_drops_it_at_once_and_lets_the_pool_end() {
    let (pool, drops) = (ThreadPool::single(), Count::new());
    pool.prestart_core_thread();
    let handle = pool.schedule(HOUR, drops.holder());
    pool.shutdown();
    assert!(!pool.blocking_await_termination(ms(10)));
    assert!(handle.cancel());
    assert_eq!((drops.get(), pool.stats().scheduled), (1, 0));
    wait(pool.terminated());
}

#[test]
fn delayed_tasks_run_after_shutdown_unless_that_is_turned_off() {
    let pool = ThreadPool::single();
    let handle = pool.schedule(ms(20), || 7);
    drop(pool);
    assert_eq!(wait(handle).unwrap(), 7);

    let pool = sized(1, 1).run_delayed_after_shutdown(false).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let (distant, plain) = (pool.schedule(HOUR, || ()), pool.task().timeout(HOUR).submit(|| ()));
    let due = pool.schedule(ms(0), || ());
    pool.shutdown();
    assert!(wait(distant).unwrap_err().is_cancelled());
    gate.open();
    assert!(wait(due).is_ok() && wait(plain).is_ok());
    wait(pool.terminated());
}

#[test]
fn shutdown_now_hands_back_queued_then_delayed_tasks_and_ends_every_series() {
    let pool = sized(1, 1).run_periodic_after_shutdown(true).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    pool.task().name("later").schedule(2 * HOUR, || ());
    let sooner = pool.task().name("sooner").schedule(HOUR, || 7);
    let series = [ms(0), HOUR].map(|first| pool.schedule_at_fixed_rate(first, HOUR, || ()));
    pool.task().name("queued").submit(|| ());
    until(|| pool.stats().queued == 2);
    let unrun = pool.shutdown_now();
    let names: Vec<_> = unrun.iter().map(|task| task.info().name().unwrap()).collect();
    assert_eq!(names, ["queued", "sooner", "later"]);
    assert!(series.into_iter().all(|handle| wait(handle).unwrap_err().is_cancelled()));
    unrun.into_iter().for_each(Task::run);
    assert_eq!((wait(sooner).unwrap(), pool.stats().scheduled, pool.stats().cancelled), (7, 0, 5));
    gate.open();
    wait(pool.terminated());
}
