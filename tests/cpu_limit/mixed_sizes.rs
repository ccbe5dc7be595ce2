//! A kind whose tasks are both small and large.

use surgepool::*;

use crate::load::*;
use crate::support::*;

#[test]
fn small_jobs_do_not_wait_for_large_ones_of_the_same_kind() {
    alone(|| {
        let (pool, large) = (ThreadPool::adaptive(), Treadmill::default());
        reconfigure(&pool, |config| config.max_threads = config.max_threads.max(30 * cpus()));
        // Forced starts would take minutes to get through the large ones.
        let small: Vec<_> = (0..10 * cpus())
            .map(|_| {
                let small = job(&pool, || ());
                (0..2).for_each(|_| drop(job(&pool, large.task())));
                small
            })
            .collect();
        small.into_iter().for_each(|small| wait(small).unwrap());
        assert!(large.arrived() > 4 * cpus());
    });
}

#[test]
fn a_runtime_with_only_large_jobs_keeps_up_with_one_whose_sizes_are_mixed() {
    alone(|| {
        let (runtimes, large) = ([(); 2].map(|()| runtime()), Treadmill::default());
        let [mixed, heavy] = runtimes.each_ref().map(|runtime| ThreadPool::of(runtime.handle()));
        for pool in [&mixed, &heavy] {
            limit_threads(pool, 512.max(30 * cpus()));
        }
        for _ in 0..10 * cpus() {
            wait(job(&mixed, || ())).unwrap();
            job(&mixed, large.task());
        }
        // Forced starts would take minutes to get this far.
        let others = flood(&heavy, 20 * cpus());
        until(|| wait(job(&mixed, || ())).is_ok() && others.arrived() >= 8 * cpus());
        assert!(others.arrived() <= 11 * cpus(), "{}", others.arrived());
    });
}

#[test]
fn a_caller_of_small_jobs_waits_for_a_backlog_of_large_ones_only_once() {
    alone(|| {
        let pool = ThreadPool::adaptive();
        // No job ends until all are queued, or the flood would use up the small jobs' express starts.
        let queueing = Treadmill::default();
        let large = |held: Box<dyn Fn() + Send>| job(&pool, move || (held(), compute(ms(5))).0);
        let first: Vec<_> = (0..30 * cpus()).map(|_| large(Box::new(queueing.task()))).collect();
        // A small job that loses its CPU looks large, so there are a few.
        let (small, endless) = ([(); 3].map(|()| job(&pool, || ())), flood(&pool, 40 * cpus()));
        queueing.open();
        first.into_iter().chain(small).for_each(|handle| wait(handle).unwrap());
        until(|| endless.arrived() >= cpus());
        // Let the pool find those tasks long. Its timer fires in order, so it samples in each wait.
        (0..8).for_each(|_| assert!(!wait(pool.await_termination(ms(10)))));
        (0..20).for_each(|_| wait(job(&pool, || ())).unwrap());
    });
}
