//! The runtimes' pools and the global pool share one limit.

use std::time::Instant;

use surgepool::*;

use crate::load::*;
use crate::support::*;

#[test]
fn runtimes_and_the_global_pool_share_one_limit_and_each_is_owed_a_thread() {
    alone(|| {
        let (runtimes, start) = ([(); 7].map(|()| runtime()), Instant::now());
        let pools = runtimes.iter().map(|runtime| ThreadPool::of(runtime.handle()));
        let pools: Vec<_> = pools.chain([global().clone()]).collect();
        pools.iter().for_each(|pool| pool.set_config(pool.config()).unwrap());
        let floods: Vec<_> = pools.iter().map(|pool| flood(pool, 4 * cpus())).collect();
        until(|| floods.iter().all(|flood| flood.arrived() > 0));
        let started: usize = pools.iter().map(|pool| pool.stats().active).sum();
        assert!(started <= cpus() + 8 * (1 + forced(start)), "{started}");
    });
}

#[test]
fn a_limit_that_is_set_is_for_that_pools_own_tasks() {
    alone(|| {
        let (runtimes, start) = ([(); 2].map(|()| runtime()), Instant::now());
        let [shared, own] = runtimes.each_ref().map(|runtime| ThreadPool::of(runtime.handle()));
        reconfigure(&own, |config| config.cpu_limit = Some(cpus() + 3));
        let _others = flood(&shared, 4 * cpus());
        let _own = flood(&own, cpus() + 3);
        assert_eq!(own.stats().threads, cpus() + 3);
        assert!(shared.stats().threads <= cpus() + 2 + forced(start));
        assert_eq!(shared.config().cpu_limit, Some(cpus()));
    });
}

#[test]
fn a_task_that_blocks_in_a_quiet_runtime_stops_counting_once_another_needs_the_limit() {
    alone(|| {
        let runtimes = [(); 2].map(|()| runtime());
        let [quiet, busy] = runtimes.each_ref().map(|runtime| ThreadPool::of(runtime.handle()));
        let (gate, _) = occupy(&quiet, 1);
        let _heavy = flood(&busy, 40 * cpus());
        until(|| quiet.stats().blocked == 1);
        gate.open();
    });
}

#[test]
fn a_runtime_whose_threads_are_all_asleep_leaves_the_cpu_limit_to_another() {
    alone(|| {
        task::configure(|pool| pool.cpu_limit(6)).unwrap();
        let current_thread = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let runtimes = [current_thread, runtime()];
        let [asleep, busy] = runtimes.each_ref().map(|runtime| ThreadPool::of(runtime.handle()));
        limit_threads(&asleep, 4);
        let gate = Gate::new();
        (0..50).for_each(|_| asleep.execute(gate.task()).unwrap());
        gate.await_arrivals(4);
        let heavy = || {
            compute(ms(20));
            ThreadPool::current().stats().active
        };
        let tasks = [(); 180].map(|()| busy.submit(heavy));
        let mut active = tasks.map(|task| wait(task).unwrap());
        gate.open();
        let middle = &mut active[60..160];
        middle.sort();
        assert!(middle[50] >= 5, "{middle:?}");
    });
}
