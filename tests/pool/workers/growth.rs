use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use surgepool::*;

use crate::support::*;

#[test]
fn core_5_max_10_queue_3_admits_13_and_the_ninth_overtakes_the_queue() {
    let pool = sized(5, 10).queue_capacity(3).build().unwrap();
    let (gate, started) = (Gate::new(), Log::new());
    let task = |n| {
        let (record, pass) = (started.task(n), gate.task());
        move || {
            record();
            pass()
        }
    };
    let handles: Vec<_> = (1..=13).map(|n| pool.try_submit(task(n)).unwrap()).collect();
    assert_eq!(pool.try_submit(task(14)).unwrap_err().reason(), RejectReason::Saturated);
    gate.await_arrivals(10);
    let mut running = started.get();
    running.sort();
    assert_eq!(running, [1, 2, 3, 4, 5, 9, 10, 11, 12, 13]);
    assert_eq!((pool.stats().threads, pool.stats().queued), (10, 3));
    gate.open();
    assert!(handles.into_iter().all(|handle| wait(handle).is_ok()));
}

#[test]
fn queue_first_starts_core_threads_even_with_others_idle() {
    let pool = sized(3, 5).growth(Growth::QueueFirst).build().unwrap();
    for expected in [1, 2, 3, 3] {
        wait(pool.submit(|| ())).unwrap();
        assert_eq!(pool.stats().threads, expected);
    }
}

#[test]
fn queue_first_with_core_0_gives_an_unbounded_queue_one_thread() {
    let pool = sized(0, 8).growth(Growth::QueueFirst).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let behind: Vec<_> = (0..20).map(|_| pool.submit(|| ())).collect();
    assert_eq!((pool.stats().threads, pool.stats().queued), (1, 20));
    gate.open();
    assert!(behind.into_iter().all(|handle| wait(handle).is_ok()));
}

#[test]
fn an_unbounded_queue_reaches_max_by_default() {
    let pool = sized(0, 8).build().unwrap();
    let (gate, _) = occupy(&pool, 8);
    pool.submit(|| ());
    assert_eq!((pool.stats().active, pool.stats().queued), (8, 1));
    gate.open();
}

#[test]
fn eager_starts_exactly_one_thread_for_each_blocked_task() {
    let pool = sized(20, 50).growth(Growth::Eager).queue_capacity(100).build().unwrap();
    let (gate, _) = occupy(&pool, 30);
    assert_eq!((pool.stats().threads, pool.stats().queued), (30, 0));
    gate.open();
}

#[test]
fn eager_uses_one_thread_for_tasks_in_sequence() {
    let pool = sized(20, 50).build().unwrap();
    for n in 0..1000 {
        match n % 4 {
            0 => wait(pool.submit(|| ())).unwrap(),
            1 => wait(pool.run(|| ())).unwrap(),
            2 => {
                pool.submit(|| ());
                wait(pool.idle());
            }
            _ => {
                let handle = pool.submit(|| ());
                until(|| handle.is_finished());
            }
        }
    }
    assert_eq!(pool.stats().largest_threads, 1);
}

#[test]
fn single_runs_strictly_in_order() {
    let (pool, log) = (ThreadPool::single(), Log::new());
    (0..5000).for_each(|n| pool.execute(log.task(n)).unwrap());
    finish(&pool);
    assert_eq!(log.get(), (0..5000).collect::<Vec<_>>());
}

#[test]
fn a_cached_pool_falls_to_no_threads_stays_running_and_accepts_more() {
    let pool = ThreadPool::cached();
    reconfigure(&pool, |config| config.keep_alive = ms(5));
    occupy(&pool, 6).0.open();
    until(|| pool.stats().threads == 0);
    assert_eq!((pool.state(), pool.stats().largest_threads), (State::Running, 6));
    assert_eq!(wait(pool.submit(|| 7)).unwrap(), 7);
}

#[test]
fn surplus_threads_leave_and_core_threads_stay() {
    let pool = sized(2, 6).keep_alive(ms(1)).build().unwrap();
    occupy(&pool, 6).0.open();
    until(|| pool.stats().threads == 2);
    let_pass(ms(20));
    assert_eq!(pool.stats().threads, 2);
    reconfigure(&pool, |config| config.core_timeout = true);
    until(|| pool.stats().threads == 0);
}

#[test]
fn a_thread_stays_for_its_whole_keep_alive() {
    let pool = sized(0, 1).keep_alive(ms(60)).build().unwrap();
    let last_busy = wait(pool.submit(std::time::Instant::now)).unwrap();
    // Each of these makes the idle thread look at its keep-alive again.
    until(|| {
        reconfigure(&pool, |_| ());
        pool.stats().threads == 0
    });
    assert!(last_busy.elapsed() >= ms(60));
}

#[test]
fn surplus_threads_leave_under_light_load() {
    let pool = sized(1, 8).keep_alive(ms(50)).build().unwrap();
    occupy(&pool, 8).0.open();
    until(|| {
        wait(pool.submit(|| ())).unwrap();
        pool.stats().threads <= 2
    });
}

#[test]
fn tasks_that_wait_for_each_other_all_run_while_workers_come_and_go() {
    for (core, keep_alive) in [(0, Duration::ZERO), (2, Duration::from_micros(200)), (12, HOUR)] {
        let pool = sized(core, 12).keep_alive(keep_alive).build().unwrap();
        for round in 0..100 {
            // A run of empty tasks leaves workers spinning, woken and idle.
            (0..round * 3).for_each(|_| pool.execute(|| ()).unwrap());
            let barrier = Arc::new(Barrier::new(12));
            let meet = |_| {
                let barrier = barrier.clone();
                pool.submit(move || barrier.wait().is_leader())
            };
            let handles: Vec<_> = (0..12).map(meet).collect();
            assert_eq!(
                handles.into_iter().map(wait).filter(|met| *met.as_ref().unwrap()).count(),
                1
            );
        }
    }
}

#[test]
fn a_stalled_factory_holds_up_only_its_own_submitter() {
    let (stall, calls) = (Gate::new(), Count::new());
    let held = stall.clone();
    let builder = sized(3, 3).thread_factory(move |worker| {
        if calls.add() == 2 {
            held.pass();
        }
        spawn(worker)
    });
    let pool = builder.build().unwrap();
    let (gate, first) = occupy(&pool, 1);
    thread::scope(|scope| {
        let stalled = scope.spawn(|| pool.submit(|| 2));
        stall.await_arrivals(1);
        assert_eq!(wait(pool.submit(|| 3)).unwrap(), 3);
        gate.open();
        assert!(first.into_iter().all(|handle| wait(handle).is_ok()));
        assert_eq!(wait(pool.submit(|| 4)).unwrap(), 4);
        stall.open();
        assert_eq!(wait(stalled.join().unwrap()).unwrap(), 2);
    });
}

#[test]
fn nobody_waits_for_a_prestart_that_is_stalled_in_the_factory() {
    let (stall, calls) = (Gate::new(), Count::new());
    let held = stall.clone();
    let factory = move |worker| {
        if calls.add() == 1 {
            held.pass()
        }
        spawn(worker)
    };
    let pool = sized(1, 8).thread_factory(factory).build().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| assert!(pool.prestart_core_thread()));
        stall.await_arrivals(1);
        assert_eq!(wait(pool.submit(|| 7)).unwrap(), 7);
        stall.open();
    });
}

#[test]
fn a_worker_in_the_destructor_of_a_series_is_not_free() {
    let (pool, running, destructor) = (ThreadPool::new(), Gate::new(), Gate::new());
    let (held, capture) = (running.clone(), OnDrop::new(destructor.task()));
    let series = pool.schedule_at_fixed_rate(ms(0), HOUR, move || {
        _ = &capture;
        held.pass()
    });
    running.await_arrivals(1);
    series.cancel();
    running.open();
    destructor.await_arrivals(1);
    assert_eq!(wait(pool.submit(|| 7)).unwrap(), 7);
    destructor.open();
    assert!(wait(series).unwrap_err().is_cancelled());
    assert_eq!((pool.stats().completed, pool.stats().cancelled), (2, 1));
}

#[test]
fn work_gets_a_thread_past_a_worker_stalled_in_a_waker_however_it_arrives() {
    type Arrive = fn(&ThreadPool) -> Result<(), JoinError>;
    let ways: [Arrive; 3] = [
        |pool| wait(pool.schedule(ms(1), || ())),
        |pool| wait(pool.run(|| ())),
        |pool| wait(wait(pool.reserve()).unwrap().submit(|| ())),
    ];
    for arrive in ways {
        for builder in [sized(4, 4), sized(1, 4).queue_capacity(0)] {
            let (pool, stall) = (builder.build().unwrap(), Gate::new());
            let ((gate, _), held) = (occupy(&pool, 1), stall.clone());
            let (mut idle, waker) = (Box::pin(pool.idle()), waker(move || held.pass()));
            assert!(idle.as_mut().poll(&mut std::task::Context::from_waker(&waker)).is_pending());
            gate.open();
            stall.await_arrivals(1);
            arrive(&pool).unwrap();
            stall.open();
        }
    }
}
