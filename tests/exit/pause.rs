//! The drop, with paused pools and tasks that wait for weight.

use surgepool::*;

use crate::case::*;
use crate::events::events;
use crate::support::*;

#[test]
fn it_resumes_the_runtimes_own_pool_and_waits_for_it() {
    for_each(FLAVOURS, |flavour| {
        for is_quiet_first in [false, true] {
            let runtime = flavour.runtime();
            let pool = ThreadPool::of(runtime.handle());
            pool.pause();
            let gate = Gate::new();
            let handle = inside(&runtime, || pool.submit(gate.task()));
            if is_quiet_first {
                go_quiet();
            }
            let dropping = Dropping::begin(runtime);
            gate.await_arrivals(1);
            gate.open();
            dropping.finish();
            assert!(wait(handle).is_ok());
        }
    });
}

#[test]
fn it_resumes_the_runtimes_own_pool_under_a_paused_clock() {
    let runtime = Flavour::CurrentThread.builder().start_paused(true).build().unwrap();
    let ran = Count::new();
    let task = ran.task();
    within(move || {
        runtime.block_on(async {
            ThreadPool::current().pause();
            task::spawn_blocking(task);
            tokio::time::sleep(HOUR).await;
        });
    });
    assert_eq!(ran.get(), 1);
}

#[test]
fn pausing_the_runtimes_own_pool_during_the_drop_loses_no_task() {
    for_each(FLAVOURS, |flavour| {
        let (runtime, pool) = Case { flavour, is_runtimes_pool: true }.start(1);
        let (gate, _) = inside(&runtime, || occupy(&pool, 1));
        let ran = Count::new();
        inside(&runtime, || pool.submit(ran.task()));
        let dropping = Dropping::begin(runtime);
        pool.pause();
        gate.open();
        dropping.finish();
        assert_eq!(ran.get(), 1);
    });
}

#[test]
fn it_waits_for_another_paused_pools_running_task_and_warns_of_its_queue() {
    alone(|| {
        let events = events();
        for_each(FLAVOURS, |flavour| {
            let runtime = flavour.runtime();
            let pool = sized(1, 1).weight_limit(5).build().unwrap();
            let name = format!("{flavour:?}-queued");
            let (gate, _) = inside(&runtime, || occupy(&pool, 1));
            let lanes = pool.lanes(1, 1);
            let tasks = [pool.task(), pool.task().weight(5), lanes.task(()), lanes.task(())];
            let queued =
                inside(&runtime, || tasks.map(|task| task.name(name.clone()).submit(|| ())));
            pool.pause();
            let dropping = Dropping::begin(runtime);
            gate.open();
            dropping.finish();

            assert!(pool.is_paused());
            assert_eq!(pool.stats().queued, 4);
            let warnings = events(&name);
            assert_eq!(warnings.len(), 1, "{:?}", events("WARN"));
            assert!(warnings[0].starts_with("WARN") && warnings[0].contains("paused"));
            pool.resume();
            assert!(queued.into_iter().all(|handle| wait(handle).is_ok()));
        });
    });
}

#[test]
fn it_stops_waiting_for_the_queue_of_a_pool_that_is_paused_meanwhile() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let pool = ThreadPool::single();
        let (gate, _) = occupy(&pool, 1);
        let queued = inside(&runtime, || pool.submit(|| ()));
        let dropping = Dropping::begin(runtime);
        pool.pause();
        dropping.finish();
        assert!(!queued.is_finished());
        gate.open();
    });
}

#[test]
fn it_waits_for_the_queue_of_a_pool_that_is_resumed_meanwhile() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let pool = ThreadPool::single();
        let (first, _) = inside(&runtime, || occupy(&pool, 1));
        let second = Gate::new();
        inside(&runtime, || pool.submit(second.task()));
        pool.pause();
        let dropping = Dropping::begin(runtime);
        pool.resume();
        first.open();
        dropping.assert_waits();
        second.open();
        dropping.finish();
    });
}

/// A multi-thread runtime drops its async tasks during the wait, and may find the pool still paused.
#[test]
fn on_one_thread_it_waits_for_a_paused_pool_whose_last_handle_an_async_task_owns() {
    let runtime = Flavour::CurrentThread.runtime();
    let pool = ThreadPool::single();
    pool.pause();
    let gate = Gate::new();
    inside(&runtime, || pool.submit(gate.task()));
    let slow_destructor = OnDrop::new(|| let_pass(ms(100)));
    keep_in_async_task(runtime.handle(), (slow_destructor, pool));
    let dropping = Dropping::begin(runtime);
    gate.await_arrivals(1);
    gate.open();
    dropping.finish();
}

#[test]
fn it_waits_for_a_task_that_waits_for_weight() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let pool = sized(2, 2).weight_limit(10).build().unwrap();
        let gate = Gate::new();
        pool.task().weight(6).submit(gate.task());
        let ran = Count::new();
        inside(&runtime, || pool.task().weight(6).submit(ran.task()));
        let dropping = Dropping::begin(runtime);
        assert_eq!(ran.get(), 0);
        gate.open();
        dropping.finish();
        assert_eq!(ran.get(), 1);
    });
}
