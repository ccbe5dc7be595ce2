//! Heavy tasks go to the idle workers that last ran one.

use std::collections::HashSet;
use std::thread;

use surgepool::*;

use crate::load::*;
use crate::support::*;

/// Makes the pool learn that the kind "job" is heavy, and leaves it with this many idle threads.
fn teach(pool: &ThreadPool, threads: usize) {
    occupy(pool, threads).0.open();
    let jobs: Vec<_> = (0..4 * cpus()).map(|_| job(pool, || compute(ms(20)))).collect();
    jobs.into_iter().for_each(|handle| wait(handle).unwrap());
}

fn check_that_heavy_tasks_stay_on_a_few_threads(pool: &ThreadPool) {
    teach(pool, 32 + 4 * cpus());
    let mut threads = HashSet::new();
    for _ in 0..24 {
        // The light tasks change which thread was the last to go idle.
        occupy(pool, 16).0.open();
        wait(pool.idle());
        let heavy = job(pool, || {
            compute(ms(20));
            thread::current().id()
        });
        threads.insert(wait(heavy).unwrap());
    }
    assert!(threads.len() <= 8, "{}", threads.len());
}

#[test]
fn heavy_tasks_stay_on_a_few_threads_of_a_runtimes_pool() {
    alone(|| {
        let runtime = runtime();
        check_that_heavy_tasks_stay_on_a_few_threads(&ThreadPool::of(runtime.handle()));
    });
}

#[test]
fn heavy_tasks_stay_on_a_few_threads_of_any_pool_with_a_cpu_limit() {
    alone(|| {
        check_that_heavy_tasks_stay_on_a_few_threads(&ThreadPool::adaptive());
        let fixed_limit = sized(0, 1_000).cpu_limit(2).build().unwrap();
        check_that_heavy_tasks_stay_on_a_few_threads(&fixed_limit);
    });
}

#[test]
fn after_a_burst_sparse_heavy_calls_let_the_other_threads_go() {
    alone(|| {
        task::configure(|pool| pool.cpu_limit(2).keep_alive(ms(500))).unwrap();
        let runtime = runtime();
        let pool = ThreadPool::of(runtime.handle());
        occupy(&pool, 64).0.open();
        // If the calls went round the threads, they would keep 25 of them.
        until(|| {
            wait(pool.submit(|| compute(ms(10)))).unwrap();
            thread::sleep(ms(10));
            pool.stats().threads <= 4
        });
    });
}
