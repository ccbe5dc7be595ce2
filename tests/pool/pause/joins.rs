//! A running task finishes, so the children that it joins run although the pool is paused.

use surgepool::*;

use super::assert_holds;
use crate::support::*;

/// Runs `parent` as a task that pauses its own pool first.
fn in_paused_pool<T: Send + 'static>(
    pool: &ThreadPool,
    parent: impl FnOnce(ThreadPool) -> T + Send + 'static,
) -> T {
    let own = pool.clone();
    let handle = pool.submit(move || {
        own.pause();
        parent(own)
    });
    let output = wait(handle).unwrap();
    until(|| pool.stats().active == 0);
    output
}

#[test]
fn a_joined_child_runs_and_its_sibling_does_not() {
    for idle_workers in [0, 2] {
        let pool = ThreadPool::fixed(1 + idle_workers);
        pool.prestart_all_core_threads();
        let output = in_paused_pool(&pool, |pool| {
            pool.task().priority(1).submit(|| ());
            pool.submit(|| 7).blocking_join().unwrap()
        });
        assert_eq!(output, 7);
        assert_holds(&pool, 1);
    }
}

#[test]
fn a_chain_of_joins_and_a_set_finish() {
    fn depth(pool: ThreadPool, left: u32) -> u32 {
        if left == 0 {
            return 0;
        }
        let own = pool.clone();
        1 + pool.submit(move || depth(own, left - 1)).blocking_join().unwrap()
    }
    let pool = ThreadPool::fixed(3);
    let total = in_paused_pool(&pool, |pool| {
        let mut set = TaskSet::new();
        for _ in 0..4 {
            let own = pool.clone();
            set.submit(&pool, move || depth(own, 5));
        }
        std::iter::from_fn(|| set.blocking_join_next()).map(Result::unwrap).sum::<u32>()
    });
    assert_eq!(total, 20);
    assert!(pool.is_paused());
}

#[test]
fn a_joined_child_in_a_lane_runs_after_the_tasks_ahead_of_it() {
    let pool = ThreadPool::fixed(3);
    let order = in_paused_pool(&pool, |pool| {
        let lanes = pool.lanes(1, 9);
        let log = Log::new();
        let [_, _, third, _] = [1, 2, 3, 4].map(|n| lanes.task(()).submit(log.task(n)));
        third.blocking_join().unwrap();
        log.get()
    });
    assert_eq!(order, [1, 2, 3]);
    assert_holds(&pool, 1);
}

#[test]
fn a_joined_child_that_is_delayed_runs_when_it_is_due() {
    let pool = ThreadPool::fixed(2);
    let output = in_paused_pool(&pool, |pool| pool.schedule(ms(20), || 7).blocking_join());
    assert_eq!(output.unwrap(), 7);
}

#[test]
fn a_pause_never_strands_a_joiner_whose_child_another_worker_was_to_take() {
    let pool = ThreadPool::fixed(2);
    for _ in 0..100 {
        let own = pool.clone();
        let joins = Count::new();
        let count = joins.clone();
        let parent = pool.submit(move || {
            while !own.is_paused() {
                own.submit(count.task()).blocking_join().unwrap();
            }
        });
        until(|| joins.get() > 0);
        pool.pause();
        assert!(wait(parent).is_ok());
        pool.resume();
    }
}

#[test]
fn a_join_from_outside_the_pool_waits_for_the_resume() {
    let pool = super::paused(sized(1, 1));
    let handle = pool.submit(|| 7);
    let other = ThreadPool::single();
    let joiner = other.submit(|| handle.blocking_join().unwrap());
    assert_holds(&pool, 1);
    pool.resume();
    assert_eq!(wait(joiner).unwrap(), 7);
}
