use std::cell::RefCell;
use std::sync::{Arc, Barrier, OnceLock};
use std::thread;
use std::time::Instant;

use surgepool::*;
use tokio_test::task::spawn;

use crate::support::{self, *};

#[test]
fn shutdown_finishes_the_queue_and_passes_through_every_state() {
    let (slot, tidying) = (Arc::new(OnceLock::<ThreadPool>::new()), Gate::new());
    let (seen, pass) = (Log::new(), tidying.task());
    let (inner, log) = (slot.clone(), seen.clone());
    let hook = move || {
        log.push(inner.get().unwrap().state());
        pass()
    };
    let pool = slot.get_or_init(|| sized(1, 1).on_terminated(hook).build().unwrap());
    let flags = || (pool.state(), pool.is_shutdown(), pool.is_terminating(), pool.is_terminated());
    let (gate, _) = occupy(pool, 1);
    let queued = pool.submit(interrupt::is_requested);
    assert_eq!(flags(), (State::Running, false, false, false));

    pool.shutdown();
    assert_eq!(flags(), (State::Shutdown, true, true, false));
    let mut waiter = spawn(pool.terminated());
    assert!(waiter.poll().is_pending());
    gate.open();
    tidying.await_arrivals(1);
    assert!(pool.shutdown_now().is_empty() && !waiter.is_woken() && !wait(queued).unwrap());
    assert_eq!((flags(), seen.get()), ((State::Tidying, true, true, false), vec![State::Tidying]));

    tidying.open();
    until(|| waiter.is_woken());
    pool.shutdown();
    assert!(waiter.poll().is_ready());
    assert_eq!(flags(), (State::Terminated, true, false, true));
}

#[test]
fn await_termination_without_shutdown_times_out() {
    let (pool, start) = (ThreadPool::single(), Instant::now());
    assert!(!wait(pool.await_termination(ms(20))) && !pool.blocking_await_termination(ms(20)));
    assert!(start.elapsed() >= ms(40) && pool.state() == State::Running);
}

#[test]
fn only_shutdown_now_ends_an_endless_task_and_it_hands_back_the_next() {
    let (pool, started) = (ThreadPool::single(), Count::new());
    let start = started.task();
    let endless = pool.submit(move || {
        start();
        while interrupt::check().is_ok() {
            thread::yield_now();
        }
    });
    let behind = pool.submit(|| 7);
    until(|| started.get() == 1);
    pool.shutdown();
    assert!(!pool.blocking_await_termination(ms(20)));
    let unrun = pool.shutdown_now();
    assert_eq!(unrun.iter().map(|task| task.info().id()).collect::<Vec<_>>(), [behind.id()]);
    assert!(wait(pool.await_termination(PATIENCE)) && wait(endless).is_ok());
}

#[test]
fn a_task_that_ignores_interrupts_holds_the_pool_in_stop() {
    let pool = ThreadPool::single();
    let (gate, _) = occupy(&pool, 1);
    pool.shutdown_now();
    pool.shutdown();
    assert!(!wait(pool.await_termination(ms(20))) && pool.state() == State::Stop);
    gate.open();
    assert!(pool.blocking_await_termination(PATIENCE));
}

#[test]
fn a_task_whose_thread_is_starting_runs_interrupted_after_shutdown_now() {
    let starting = Gate::new();
    let held = starting.clone();
    let pool = sized(1, 1).on_thread_start(move || held.pass()).build().unwrap();
    let handle = pool.submit(interrupt::is_requested);
    let report = wait(pool.shutdown_gracefully(ms(0), ms(0)));
    assert!(report.unrun.is_empty() && report.stuck[0].id() == handle.id());
    starting.open();
    assert!(wait(handle).unwrap());
}

#[test]
fn handed_back_tasks_resolve_whether_dropped_or_run_elsewhere() {
    for run_them in [false, true] {
        let (pool, other) = (ThreadPool::single(), ThreadPool::single());
        let (gate, _) = occupy(&pool, 1);
        let handles = [0, 1, 2, 3, 4].map(|n| pool.task().priority(n % 2).submit(move || n));
        let unrun = pool.shutdown_now();
        let ids: Vec<_> = unrun.iter().map(|task| task.info().id()).collect();
        assert_eq!(ids, [1, 3, 0, 2, 4].map(|n| handles[n].id()));
        for task in unrun.into_iter().filter(|_| run_them) {
            other.execute(move || task.run()).unwrap();
        }
        for (handle, n) in handles.into_iter().zip(0..) {
            assert_eq!(
                wait(handle).map_err(|e| e.is_cancelled()),
                run_them.then_some(n).ok_or(true)
            );
        }
        assert_eq!(pool.stats().cancelled, 5);
        gate.open();
    }
}

#[test]
fn shutdown_gracefully_drains_then_stops_then_reports() {
    let pool = ThreadPool::single();
    let done = pool.submit(|| 7);
    let report = wait(pool.shutdown_gracefully(HOUR, HOUR));
    assert!(report.terminated && report.unrun.is_empty() && wait(done).is_ok());

    let pool = ThreadPool::single();
    let [_, _] = [(); 2].map(|()| pool.submit(|| interrupt::sleep(HOUR)));
    let report = wait(pool.shutdown_gracefully(ms(1), HOUR));
    assert_eq!((report.terminated, report.unrun.len(), report.stuck.len()), (true, 1, 0));

    let pool = ThreadPool::single();
    let (gate, stuck) = occupy(&pool, 1);
    let report = wait(pool.shutdown_gracefully(ms(1), ms(1)));
    assert_eq!((report.terminated, report.stuck[0].id()), (false, stuck[0].id()));
    gate.open();
}

#[test]
fn an_unused_pool_terminates_within_shutdown_for_all_its_waiters() {
    let pool = ThreadPool::new();
    let mut waiters = [(); 3].map(|()| spawn(pool.terminated()));
    assert!(waiters.iter_mut().all(|waiter| waiter.poll().is_pending()));
    pool.shutdown();
    assert!(pool.is_terminated());
    assert!(waiters.iter_mut().all(|waiter| waiter.is_woken() && waiter.poll().is_ready()));
    assert!(wait(pool.await_termination(ms(0))) && pool.blocking_await_termination(ms(0)));
}

#[test]
#[cfg_attr(windows, ignore = "it blocks in a thread-local destructor, which holds the loader lock")]
fn terminated_waits_for_thread_local_destructors() {
    thread_local!(static LOCAL: RefCell<Option<OnDrop>> = const { RefCell::new(None) });
    // The thread leaves at shutdown, or long before it, or before another that outlasts it.
    for (core, later_tasks) in [(1, 0), (0, 0), (0, 3)] {
        let (pool, destructor) = (sized(core, 1).keep_alive(ms(1)).build().unwrap(), Gate::new());
        let value = OnDrop::new(destructor.task());
        wait(pool.submit(move || LOCAL.set(Some(value)))).unwrap();
        for _ in 0..later_tasks {
            destructor.await_arrivals(1);
            wait(pool.submit(|| ())).unwrap();
        }
        destructor.await_arrivals(1 - core);
        pool.shutdown();
        destructor.await_arrivals(1);
        assert!(!wait(pool.await_termination(ms(20))));
        destructor.open();
        wait(pool.terminated());
    }
}

#[test]
fn terminated_waits_for_a_thread_that_left_before_its_factory_returned() {
    let (left, tail) = (Count::new(), Gate::new());
    let (gone, held) = (left.clone(), tail.clone());
    let builder = sized(0, 1).keep_alive(ms(0)).thread_factory(move |worker| {
        let (note, pass) = (gone.task(), held.task());
        let thread = thread::spawn(move || {
            worker.run();
            note();
            pass()
        });
        until(|| gone.get() == 1);
        Ok(thread)
    });
    let pool = builder.build().unwrap();
    wait(pool.submit(|| ())).unwrap();
    pool.shutdown();
    assert!(!pool.blocking_await_termination(ms(20)));
    tail.open();
    wait(pool.terminated());
}

#[test]
fn dropping_the_last_handle_anywhere_shuts_down_without_blocking() {
    let places: [fn(ThreadPool, Gate); 2] = [
        |pool, gate| {
            drop(pool.clone().submit(move || {
                gate.pass();
                drop(pool)
            }))
        },
        |pool, _| tokio_test::block_on(async move { drop(pool) }),
    ];
    for drop_it in places {
        let (ended, release) = (Count::new(), Gate::new());
        let pool = sized(3, 3).keep_alive(HOUR).on_terminated(ended.task()).build().unwrap();
        pool.prestart_all_core_threads();
        let (gate, busy) = occupy(&pool, 1);
        drop_it(pool, release.clone());
        release.open();
        gate.open();
        until(|| ended.get() == 1);
        assert!(busy.into_iter().all(|handle| wait(handle).is_ok()));
    }
}

#[test]
fn a_stuck_task_does_not_keep_the_process_from_exiting() {
    if is_child() {
        let pool = ThreadPool::single();
        pool.task().name("for ever").submit(|| {
            loop {
                thread::park()
            }
        });
        let report = wait(pool.shutdown_gracefully(ms(1), ms(1)));
        return println!("terminated={} stuck={}", report.terminated, report.stuck[0]);
    }
    let output = in_child(thread::current().name().unwrap());
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success() && text.contains("terminated=false"), "{text}");
    assert!(text.contains(concat!(r#""for ever" from "#, file!())), "{text}");
}

#[test]
fn each_task_that_races_a_shutdown_ends_in_exactly_one_way() {
    for (policy, now) in super::rejection::policies().iter().flat_map(|p| [(p, false), (p, true)]) {
        let pool = sized(1, 3).queue_capacity(4).rejection_policy(policy.clone()).build().unwrap();
        let (start, drops) = (Barrier::new(9), Count::new());
        let submit = || {
            let (runs, token) = (Count::new(), drops.token());
            let run = runs.task();
            (
                pool.submit(move || {
                    run();
                    drop(token)
                }),
                runs,
            )
        };
        let (tasks, unrun) = thread::scope(|scope| {
            let submitter = || {
                start.wait();
                (0..200).map(|_| submit()).collect::<Vec<_>>()
            };
            let submitters = [(); 8].map(|()| scope.spawn(submitter));
            start.wait();
            until(|| pool.stats().accepted > 0);
            let unrun = if now {
                pool.shutdown_now()
            } else {
                {
                    pool.shutdown();
                    Vec::new()
                }
            };
            (submitters.map(|submitter| submitter.join().unwrap()), unrun)
        });
        let unrun: Vec<_> = unrun.into_iter().map(|task| task.info().id()).collect();
        support::finish(&pool);
        for (handle, runs) in tasks.into_iter().flatten() {
            let handed_back = unrun.contains(&handle.id());
            let turned_away = wait(handle).is_err_and(|e| e.is_rejected() || e.is_discarded());
            assert_eq!(runs.get() + usize::from(turned_away) + usize::from(handed_back), 1);
        }
        assert_eq!(drops.get(), 1600);
    }
}

#[test]
fn a_destructor_may_join_a_task_that_the_same_shutdown_ends() {
    type Stopper = fn(&ThreadPool);
    let cases: [(Stopper, bool); 2] =
        [(|pool| pool.shutdown(), false), (|pool| drop(pool.shutdown_now()), true)];
    for (stop, is_running) in cases {
        let pool = ThreadPool::single();
        let first = if is_running { ms(0) } else { 2 * HOUR };
        let other = pool.schedule_at_fixed_rate(first, HOUR, || _ = interrupt::sleep(HOUR));
        until(|| pool.stats().active == usize::from(is_running));
        let joiner =
            OnDrop::new(move || assert!(other.blocking_join().unwrap_err().is_cancelled()));
        pool.schedule_at_fixed_rate(HOUR, HOUR, move || _ = &joiner);
        let inner = pool.clone();
        within(move || stop(&inner));
        wait(pool.terminated());
        assert_eq!(pool.stats().cancelled, 2);
    }
}

#[test]
#[cfg_attr(windows, ignore = "it blocks in a thread-local destructor, which holds the loader lock")]
fn workers_leave_side_by_side() {
    thread_local!(static LOCAL: RefCell<Option<OnDrop>> = const { RefCell::new(None) });
    let destructors = Gate::new();
    let gate = destructors.clone();
    let builder = sized(20, 20).on_thread_start(move || LOCAL.set(Some(OnDrop::new(gate.task()))));
    let pool = builder.build().unwrap();
    pool.prestart_all_core_threads();
    pool.shutdown();
    destructors.await_arrivals(20);
    assert!(!pool.blocking_await_termination(ms(10)));
    destructors.open();
    wait(pool.terminated());
}

#[test]
fn termination_waits_for_the_captures_of_tasks_that_never_ran() {
    type Doom = fn(&ThreadPool, OnDrop) -> JoinHandle<()>;
    let expire: Doom = |pool, capture| pool.task().timeout(ms(1)).submit(move || drop(capture));
    let cancel: Doom = |pool, capture| {
        let handle = pool.submit(move || drop(capture));
        let remote = handle.abort_handle();
        std::thread::spawn(move || remote.cancel());
        handle
    };
    let evict: Doom = |pool, capture| {
        let (handle, pool) = (pool.submit(move || drop(capture)), pool.clone());
        std::thread::spawn(move || pool.submit(|| ()));
        handle
    };
    for doom in [expire, cancel, evict] {
        let pool = bounded(1, 1).rejection_policy(RejectionPolicy::DiscardOldest).build().unwrap();
        let ((gate, _), dropping) = (occupy(&pool, 1), Gate::new());
        let handle = doom(&pool, OnDrop::new(dropping.task()));
        dropping.await_arrivals(1);
        gate.open();
        pool.shutdown();
        until(|| pool.stats().threads == 0);
        assert!(!pool.blocking_await_termination(ms(50)));
        dropping.open();
        finish(&pool);
        assert!(handle.is_finished());
    }
}

#[test]
fn a_weak_handle_does_not_keep_the_pool_running() {
    let ended = Count::new();
    let pool = sized(1, 1).name("weak").on_terminated(ended.task()).build().unwrap();
    let (weak, names) = (pool.downgrade(), Log::new());
    let (inner, log) = (weak.clone(), names.clone());
    let tick = move || log.push(inner.upgrade().map(|pool| pool.name().to_owned()));
    pool.schedule_at_fixed_rate(ms(0), ms(1), tick);
    until(|| !names.get().is_empty());
    drop(pool);
    until(|| ended.get() == 1);
    assert!(weak.upgrade().is_none() && names.get()[0].as_deref() == Some("weak"));
}
