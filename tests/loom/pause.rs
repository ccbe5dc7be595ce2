//! Pausing and resuming.

use super::*;

#[test]
fn pause_against_a_submission() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        let ran = Count::default();
        warm_up(&pool);
        let task = ran.task();
        let submitter = beside(&pool, |pool| pool.submit(task));
        pool.pause();
        let at_pause = pool.stats();
        let handle = submitter.join().unwrap();
        thread::yield_now();
        assert!(ran.get() <= at_pause.active + at_pause.completed as usize);
        pool.resume();
        handle.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn resume_against_a_worker_going_idle() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        warm_up(&pool);
        let first = pool.submit(|| ());
        pool.pause();
        let second = pool.submit(|| ());
        pool.resume();
        first.blocking_join().unwrap();
        second.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn resume_against_the_last_workers_keep_alive() {
    model(2, || {
        let pool = sized(0, 1).keep_alive(SOON).build().unwrap();
        pool.submit(|| ()).blocking_join().unwrap();
        pool.pause();
        let handle = pool.submit(|| ());
        pool.resume();
        handle.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn pause_against_shutdown() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        let ran = Count::default();
        warm_up(&pool);
        let pauser = beside(&pool, |pool| pool.pause());
        pool.execute(ran.task()).unwrap();
        pool.shutdown();
        pauser.join().unwrap();
        assert!(!pool.is_paused());
        clean_up(&pool);
        assert_eq!(ran.get(), 1);
    });
}

#[test]
fn pause_against_a_join_that_relies_on_another_worker() {
    model(2, || {
        let pool = sized(2, 2).build().unwrap();
        let started = Gate::default();
        warm_up(&pool);
        let inner = pool.clone();
        let announce = started.opener();
        let parent = pool.submit(move || {
            announce();
            inner.submit(|| ()).blocking_join().unwrap();
        });
        started.pass();
        pool.pause();
        parent.blocking_join().unwrap();
        clean_up(&pool);
    });
}
