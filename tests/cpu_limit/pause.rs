//! Pausing a pool that has a CPU limit.

use std::time::Instant;

use crate::load::*;
use crate::support::*;

#[test]
fn a_paused_flood_takes_no_threads_and_resumes_within_the_limit() {
    let pool = limited(2).build().unwrap();
    pool.pause();
    let heavy = flood(&pool, 600);
    assert!(job(&pool, heavy.task()).cancel());
    // A start would have been forced in this time.
    let_pass(ms(600));
    let stats = pool.stats();
    assert_eq!((stats.largest_threads, stats.queued, stats.throttled), (0, 600, 0));

    let start = Instant::now();
    pool.resume();
    until(|| heavy.arrived() >= 2);
    let_pass(ms(100));
    // Four times the limit is the ceiling for a kind that has no history yet.
    assert!(pool.stats().largest_threads <= 8 + forced(start), "{}", pool.stats());
    heavy.open();
    finish(&pool);
    assert_eq!(heavy.arrived(), 600);
}

#[test]
fn a_pause_stops_forced_starts_and_light_work_too() {
    let pool = limited(1).build().unwrap();
    let heavy = flood(&pool, 50);
    until(|| heavy.arrived() > 0);
    pool.pause();
    let light = pool.submit(|| 7);
    let queued = pool.stats().queued;
    let_pass(ms(600));
    heavy.open();
    until(|| pool.stats().active == 0);
    assert_eq!(pool.stats().queued, queued);
    pool.resume();
    assert_eq!(wait(light).unwrap(), 7);
    wait(pool.idle());
    assert_eq!(heavy.arrived(), 50);
}

#[test]
fn the_limit_can_be_set_and_lifted_during_a_pause() {
    let pool = sized(2, 2).build().unwrap();
    for limit in [Some(1), None] {
        pool.pause();
        let handles = [(); 5].map(|()| pool.submit(|| ()));
        reconfigure(&pool, |config| config.cpu_limit = limit);
        let_pass(ms(20));
        assert_eq!(pool.stats().queued, 5);
        pool.resume();
        assert!(handles.into_iter().all(|handle| wait(handle).is_ok()));
    }
}
