use std::thread;

use surgepool::*;
use tokio_test::task::spawn;
use tokio_test::{assert_pending, assert_ready_err, assert_ready_ok};

use crate::support::{self, *};

#[test]
fn permits_cover_threads_and_queue_and_give_their_room_back() {
    let pool = sized(1, 2).queue_capacity(1).build().unwrap();
    let mut permits: Vec<_> = (0..3).map(|_| wait(pool.reserve()).unwrap()).collect();
    assert_pending!(spawn(pool.reserve()).poll());
    assert!(pool.try_submit(|| ()).is_err());
    permits.pop();
    let gate = Gate::new();
    let mut handles = vec![pool.try_submit(gate.task()).unwrap()];
    handles.extend(permits.into_iter().map(|permit| permit.submit(gate.task())));
    gate.await_arrivals(2);
    assert!(pool.try_submit(|| ()).is_err());
    gate.open();
    assert!(handles.into_iter().all(|handle| wait(handle).is_ok()));
    let again: Vec<_> = (0..3).map(|_| wait(pool.reserve())).collect();
    assert!(again.iter().all(Result::is_ok));
}

#[test]
fn waiters_are_served_in_order_and_not_overtaken() {
    let pool = bounded(1, 0).build().unwrap();
    let (gate, busy) = occupy(&pool, 1);
    let [mut first, mut second] = [(); 2].map(|()| spawn(pool.reserve()));
    assert_pending!(first.poll());
    assert_pending!(second.poll());
    gate.open();
    busy.into_iter().for_each(|handle| wait(handle).unwrap());
    until(|| first.is_woken());
    assert!(pool.try_submit(|| ()).is_err());
    assert_pending!(second.poll());
    drop(assert_ready_ok!(first.poll()));
    assert!(second.is_woken());
    assert_eq!(wait(assert_ready_ok!(second.poll()).submit(|| 7)).unwrap(), 7);
}

#[test]
fn a_waiter_dropped_after_its_wake_passes_the_room_on() {
    let pool = bounded(1, 0).build().unwrap();
    let held = wait(pool.reserve()).unwrap();
    let [mut woken, mut gone, mut next] = [(); 3].map(|()| spawn(pool.reserve()));
    for waiter in [&mut woken, &mut gone, &mut next] {
        assert_pending!(waiter.poll());
    }
    drop(gone);
    assert!(!woken.is_woken());
    drop(held);
    assert!(woken.is_woken() && !next.is_woken());
    drop(woken);
    assert!(next.is_woken());
    drop(assert_ready_ok!(next.poll()));
}

#[test]
fn a_waiter_is_woken_through_its_latest_waker() {
    let pool = bounded(1, 0).build().unwrap();
    let held = wait(pool.reserve()).unwrap();
    let mut reserve = Box::pin(pool.reserve());
    assert_pending!(spawn(&mut reserve).poll());
    let mut moved = spawn(reserve);
    assert_pending!(moved.poll());
    drop(held);
    assert!(moved.is_woken());
}

#[test]
fn waiters_are_served_as_a_backlog_drains() {
    let pool = bounded(1, 3).build().unwrap();
    let (first, _) = occupy(&pool, 1);
    let rest = Gate::new();
    (0..3).for_each(|_| pool.execute(rest.task()).unwrap());
    let mut waiter = spawn(pool.reserve());
    assert_pending!(waiter.poll());
    first.open();
    until(|| waiter.is_woken());
    rest.open();
}

#[test]
fn shutdown_fails_waiters_and_a_held_permit_does_not_delay_termination() {
    let pool = bounded(1, 0).build().unwrap();
    let held = wait(pool.reserve()).unwrap();
    let (mut waiter, mut run) = (spawn(pool.reserve()), spawn(pool.run(|| ())));
    assert_pending!(waiter.poll());
    assert_pending!(run.poll());
    pool.shutdown();
    assert!(pool.is_terminated() && waiter.is_woken() && run.is_woken());
    assert_eq!(assert_ready_err!(waiter.poll()).to_string(), "the pool is shut down");
    assert_eq!(assert_ready_err!(run.poll()).reject_reason(), Some(RejectReason::Shutdown));
    assert_eq!(wait(held.submit(|| ())).unwrap_err().reject_reason(), Some(RejectReason::Shutdown));
    assert!(pool.blocking_reserve().is_err());
}

#[test]
fn blocking_reserve_waits_for_room() {
    let pool = bounded(1, 0).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let opener = thread::spawn(move || gate.open());
    assert_eq!(
        within(move || pool.blocking_reserve().unwrap().submit(|| 7).blocking_join()).unwrap(),
        7
    );
    opener.join().unwrap();
}

#[test]
fn run_on_a_full_caller_runs_pool_waits_and_runs_nothing_inline() {
    let pool = bounded(1, 0).rejection_policy(RejectionPolicy::CallerRuns).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let (ran_on, caller) = within(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        // The gate opens only if `run` leaves the runtime's one thread free.
        let both = async {
            tokio::join!(biased; pool.run(|| thread::current().id()), async { gate.open() })
        };
        (runtime.block_on(both).0.unwrap(), thread::current().id())
    });
    assert_ne!(ran_on, caller);
}

#[test]
fn run_is_lazy_and_dropping_it_aborts_the_task_at_any_stage() {
    let (pool, drops) = (bounded(1, 1).build().unwrap(), Count::new());
    drop(pool.run(drops.holder()));
    assert_eq!((drops.get(), pool.stats().accepted), (1, 0));

    let (started, stopped) = (Count::new(), Count::new());
    let (start, stop) = (started.task(), stopped.task());
    let mut running = spawn(pool.run(move || {
        start();
        interrupt::sleep(HOUR).map_err(|_| stop())
    }));
    assert_pending!(running.poll());
    until(|| started.get() == 1);
    let [mut queued, mut waiting] = [(); 2].map(|()| spawn(pool.run(drops.holder())));
    assert_pending!(queued.poll());
    assert_pending!(waiting.poll());
    drop((waiting, queued));
    assert_eq!((drops.get(), pool.stats().cancelled, pool.stats().queued), (3, 1, 0));
    drop(running);
    until(|| stopped.get() == 1);
}

#[tokio::test]
async fn callers_that_time_out_leak_no_part_of_the_limit() {
    let (pool, gate) = (ThreadPool::fixed(2), Gate::new());
    let runs = (0..100).map(|_| tokio::time::timeout(ms(5), pool.run(gate.task())));
    let mut all = Box::pin(futures::future::join_all(runs));
    while gate.arrived() < 2 {
        // Only submits: the timers cannot fire while this holds the runtime's thread.
        assert!(
            futures::FutureExt::now_or_never(tokio::task::coop::unconstrained(&mut all)).is_none()
        );
        gate.await_arrivals(2);
    }
    assert!(all.await.iter().all(Result::is_err));
    gate.open();
    support::finish(&pool);
    assert_eq!((gate.arrived(), pool.stats().cancelled), (2, 98));
}
