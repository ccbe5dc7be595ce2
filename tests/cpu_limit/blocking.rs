//! Tasks that block or wait for each other get threads beyond the limit.

use surgepool::*;

use crate::load::*;
use crate::support::*;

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

#[test]
fn under_a_cpu_limit_a_parent_runs_the_child_whose_thread_could_not_start() {
    let pool = flaky(sized(0, 4).cpu_limit(2), |call| call > 1);
    let inner = pool.clone();
    let parent = pool.submit(move || inner.submit(|| 7).blocking_join().unwrap());
    assert_eq!(wait(parent).unwrap(), 7);
    finish(&pool);
}
