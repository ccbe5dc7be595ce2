use surgepool::*;
use tokio_test::task::spawn;

use crate::support::*;

#[test]
fn cancelling_a_queued_task_resolves_drops_and_frees_its_room_at_once() {
    let (pool, drops) = (bounded(1, 1).build().unwrap(), Count::new());
    let (gate, _) = occupy(&pool, 1);
    let mut queued = spawn(pool.submit(drops.holder()));
    let mut waiter = spawn(pool.reserve());
    assert!(queued.poll().is_pending() && waiter.poll().is_pending());
    assert!(queued.cancel());
    assert!(queued.is_woken() && waiter.is_woken() && !queued.cancel());
    assert_eq!((drops.get(), pool.stats().queued, pool.stats().cancelled), (1, 0, 1));
    assert!(tokio_test::assert_ready_err!(queued.poll()).is_cancelled());
    gate.open();
}

#[test]
fn cancel_leaves_a_started_or_finished_task_alone() {
    let (pool, gate) = (ThreadPool::single(), Gate::new());
    let pass = gate.task();
    let handle = pool.submit(move || {
        pass();
        interrupt::is_requested()
    });
    let remote = handle.abort_handle();
    gate.await_arrivals(1);
    assert!(!handle.cancel() && !remote.cancel() && !remote.is_finished());
    gate.open();
    until(|| remote.is_finished());
    remote.abort();
    assert_eq!(remote.id(), handle.id());
    assert!(!wait(handle).unwrap());
    assert_eq!(pool.stats().cancelled, 0);
}

#[test]
fn abort_abort_handles_and_abort_on_drop_cancel_a_queued_task() {
    let (pool, ran) = (ThreadPool::single(), Count::new());
    let (gate, _) = occupy(&pool, 1);
    let [a, b, c, d] = [(); 4].map(|()| pool.submit(ran.task()));
    a.abort();
    b.abort_handle().clone().abort();
    assert!(c.abort_handle().cancel());
    drop(d.abort_on_drop());
    gate.open();
    finish(&pool);
    assert!([a, b, c].into_iter().all(|handle| wait(handle).unwrap_err().is_cancelled()));
    assert_eq!((ran.get(), pool.stats().cancelled), (0, 4));
}

#[test]
fn a_task_can_be_cancelled_while_its_thread_is_starting() {
    let (starting, ran) = (Gate::new(), Count::new());
    let held = starting.clone();
    let pool = bounded(1, 0).on_thread_start(move || held.pass()).build().unwrap();
    assert!(pool.submit(ran.task()).cancel());
    let next = pool.try_submit(|| 7).unwrap();
    starting.open();
    assert_eq!(wait(next).unwrap(), 7);
    assert_eq!((ran.get(), pool.stats().accepted, pool.stats().cancelled), (0, 2, 1));
}

#[test]
fn a_handle_outlives_its_pool() {
    let pool = ThreadPool::single();
    let handle = pool.schedule(HOUR, || ());
    let unrun = pool.shutdown_now();
    wait(pool.terminated());
    drop(pool);
    assert!(handle.cancel());
    unrun.into_iter().for_each(Task::run);
    assert!(wait(handle).unwrap_err().is_cancelled());
}

#[test]
fn a_cancel_that_races_the_start_has_exactly_one_winner() {
    let (pool, ran) = (ThreadPool::fixed(2), Count::new());
    let mut cancelled = 0;
    for round in 0..5000 {
        let handle = pool.submit(ran.task());
        (0..round % 50).for_each(|_| std::hint::spin_loop());
        let won = handle.cancel();
        assert_eq!(wait(handle).is_err(), won);
        cancelled += usize::from(won);
    }
    assert_eq!((ran.get() + cancelled, pool.stats().cancelled), (5000, cancelled as u64));
}
