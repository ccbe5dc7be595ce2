//! `cpu_limit` with real threads. Where there is no `/proc`, the limit is off.

#![cfg(target_os = "linux")]

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use surgepool::*;

use crate::support::*;

fn limited(n: usize) -> Builder {
    ThreadPool::builder().cpu_limit(n)
}

#[test]
fn a_limit_alone_gives_an_elastic_eager_pool() {
    let shape = |builder: Builder| {
        let Config { core_threads, max_threads, growth, .. } = builder.build().unwrap().config();
        (core_threads, max_threads, growth)
    };
    assert_eq!(shape(limited(2).queue_capacity(9)), (0, 512, Growth::Eager));
    assert_eq!(shape(limited(2).max_threads(8)), (8, 8, Growth::Eager));
    assert!(limited(0).build().unwrap_err().to_string().starts_with("cpu_limit is 0"));
    let mut expected = ThreadPool::new().config();
    expected.cpu_limit = Some(std::thread::available_parallelism().unwrap().get());
    assert_eq!(ThreadPool::adaptive().config(), expected);
}

#[test]
fn hundreds_of_tasks_meet_at_a_barrier_and_the_threads_then_leave() {
    let pool = limited(1).keep_alive(ms(1)).build().unwrap();
    let (gate, handles) = occupy(&pool, 300);
    // Samples go on only while tasks are throttled.
    let heavy = Treadmill::default();
    (0..30).for_each(|_| drop(pool.submit(heavy.task())));
    until(|| pool.stats().blocked > 200);
    heavy.open();
    gate.open();
    handles.into_iter().for_each(|handle| wait(handle).unwrap());
    until(|| pool.stats().threads == 0);
    assert_eq!(pool.stats().blocked, 0);
    finish(&pool);
}

#[test]
fn blocked_tasks_never_take_the_pool_past_max() {
    let pool = limited(1).max_threads(5).build().unwrap();
    let gate = Gate::new();
    (0..9).for_each(|_| pool.execute(gate.task()).unwrap());
    gate.await_arrivals(5);
    assert_eq!((pool.stats().threads, pool.stats().queued), (5, 4));
    gate.open();
    finish(&pool);
}

#[test]
fn tasks_that_busy_wait_for_each_other_get_their_threads() {
    let (pool, arrived) = (limited(1).build().unwrap(), Count::new());
    let handles = [(); 3].map(|()| {
        let arrived = arrived.clone();
        pool.submit(move || {
            arrived.add();
            spin_until(|| arrived.get() == 3);
        })
    });
    handles.into_iter().for_each(|handle| wait(handle).unwrap());
}

#[test]
fn blocked_tasks_make_room_for_waiters_and_for_callers_that_were_refused() {
    let pool = limited(1).queue_capacity(0).build().unwrap();
    let (gate, _first) = occupy(&pool, 1);
    assert_eq!(wait(pool.run(|| 7)).unwrap(), 7);
    for _ in 0..20 {
        until(|| pool.try_submit(gate.task()).is_ok());
    }
    gate.await_arrivals(21);
    gate.open();
    finish(&pool);
}

#[test]
fn a_child_that_only_the_limit_holds_back_gets_a_thread_of_its_own() {
    let pool = limited(1).build().unwrap();
    let (inner, id) = (pool.clone(), || std::thread::current().id());
    let (parent, child) =
        wait(pool.submit(move || (id(), inner.submit(id).blocking_join().unwrap()))).unwrap();
    assert_ne!(parent, child);
}

#[test]
fn the_limit_changes_live_with_workers_that_started_without_one() {
    let pool = ThreadPool::new();
    let (gate, _blocked) = occupy(&pool, 8);
    reconfigure(&pool, |config| config.cpu_limit = Some(1));
    wait(pool.submit(|| ())).unwrap();
    assert!(pool.stats().blocked > 0);
    reconfigure(&pool, |config| config.cpu_limit = None);
    let (other, _more) = occupy(&pool, 8);
    [gate, other].iter().for_each(Gate::open);
    finish(&pool);
    assert_eq!(pool.stats().blocked, 0);
}

#[test]
fn work_that_is_held_back_runs_after_shutdown_and_comes_back_from_shutdown_now() {
    for now in [false, true] {
        let (pool, stop) = (limited(1).build().unwrap(), Arc::new(AtomicBool::new(false)));
        let handles = [(); 40].map(|()| {
            let stop = stop.clone();
            pool.submit(move || spin_until(|| stop.load(SeqCst)))
        });
        pool.shutdown();
        let unrun = if now { pool.shutdown_now().len() } else { 0 };
        stop.store(true, SeqCst);
        wait(pool.terminated());
        assert_eq!(handles.into_iter().filter_map(|handle| wait(handle).err()).count(), unrun);
        assert_eq!(unrun > 0, now);
    }
}

#[test]
fn the_root_function_uses_the_global_pool_which_main_can_drain() {
    alone(|| {
        assert_eq!(wait(spawn_blocking(|| 7)).unwrap(), 7);
        assert_eq!(global().config(), ThreadPool::adaptive().config());
        assert_eq!(
            set_global(sized(1, 1).name("late").build().unwrap()).unwrap_err().name(),
            "late"
        );
        let ran = Count::new();
        drop(spawn_blocking(ran.task()));
        finish(global());
        assert_eq!(ran.get(), 1);
        assert!(wait(spawn_blocking(|| ())).unwrap_err().is_rejected());
    });
}

#[test]
fn a_pool_that_is_set_first_is_the_global_one() {
    alone(|| {
        set_global(sized(1, 1).name("mine").build().unwrap()).unwrap();
        let (gate, line) = (Gate::new(), line!());
        drop(spawn_blocking(gate.task()));
        gate.await_arrivals(1);
        assert_eq!(global().name(), "mine");
        assert_eq!(global().running_tasks()[0].location().line(), line + 1);
        gate.open();
    });
}

#[test]
fn a_worker_that_stalls_as_it_starts_strands_no_queued_task() {
    let (starts, stall, done) = (Count::new(), Gate::new(), Count::new());
    let held = stall.clone();
    let stall_second = move || _ = (starts.add() == 2).then(|| held.pass());
    let pool = ThreadPool::builder().cpu_limit(1).on_thread_start(stall_second).build().unwrap();
    let (seen, _stop) = (done.clone(), done.token());
    pool.submit(move || {
        while seen.get() == 0 {
            std::hint::spin_loop()
        }
    });
    let [first, _] = [(); 2].map(|()| pool.submit(|| ()));
    wait(first).unwrap();
    stall.open();
}

/// Fills every thread, queues a throttled task for each of `throttled` and then a task of another
/// kind, and frees one thread. The arguments are priorities. Returns which queued task started.
fn first_to_get_a_free_thread(throttled: &[i32], later: i32) -> usize {
    let pool = limited(1).max_threads(3).build().unwrap();
    let ((gate, _), heavy, started) = (occupy(&pool, 1), Treadmill::default(), Log::new());
    let submit_heavy = |index: Option<usize>, priority| {
        let (start, run) = (started.task(index), heavy.task());
        pool.task().priority(priority).submit(move || {
            start();
            run();
        });
    };
    (0..2).for_each(|_| submit_heavy(None, 0));
    until(|| heavy.arrived() == 2);
    throttled.iter().enumerate().for_each(|(index, priority)| submit_heavy(Some(index), *priority));
    pool.task().priority(later).submit(started.task(Some(throttled.len())));
    assert_eq!((pool.stats().active, pool.stats().queued), (3, throttled.len() + 1));
    gate.open();
    until(|| started.get().len() > 2);
    heavy.open();
    finish(&pool);
    started.get()[2].unwrap()
}

#[test]
fn at_max_threads_a_free_thread_goes_to_the_oldest_task_though_it_is_throttled() {
    assert_eq!(first_to_get_a_free_thread(&[0, 0], 0), 0);
}

#[test]
fn at_max_threads_a_free_thread_goes_to_the_oldest_task_of_the_highest_priority() {
    assert_eq!(first_to_get_a_free_thread(&[0, 1], 2), 2);
    assert_eq!(first_to_get_a_free_thread(&[0, 1, 1], 1), 1);
    assert_eq!(first_to_get_a_free_thread(&[0, 1], 0), 1);
}
