//! The pools that choose their own CPU limit. They share it, so each test has a process to itself.

#![cfg(target_os = "linux")]

mod support;

use std::collections::HashSet;
use std::thread;
use std::time::Instant;

use support::*;
use surgepool::*;
use tokio::runtime::{Builder, Runtime};

fn cpus() -> usize {
    thread::available_parallelism().unwrap().get()
}

fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).build().unwrap()
}

fn job<T: Send + 'static>(
    pool: &ThreadPool,
    f: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    pool.task().kind("job").submit(f)
}

fn flood(pool: &ThreadPool, count: usize) -> Treadmill {
    let heavy = Treadmill::default();
    (0..count).for_each(|_| drop(job(pool, heavy.task())));
    heavy
}

/// The most starts that can have been forced on one kind since `start`, however slow the machine.
fn forced(start: Instant) -> usize {
    (start.elapsed().as_millis() / 250) as usize
}

/// Gives every thread of the process the first `count` of the CPUs in `all`, or only one thread.
fn set_cpus(all: &libc::cpu_set_t, count: usize, only: Option<i32>) {
    let number = |entry: std::fs::DirEntry| entry.file_name().to_str()?.parse::<i32>().ok();
    let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten().filter_map(number);
    // SAFETY: the sets are plain bits, and outlive the calls.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        let allowed = (0..libc::CPU_SETSIZE as usize).filter(|cpu| libc::CPU_ISSET(*cpu, all));
        allowed.take(count).for_each(|cpu| libc::CPU_SET(cpu, &mut set));
        for thread in threads.filter(|thread| only.is_none_or(|only| only == *thread)) {
            libc::sched_setaffinity(thread, size_of_val(&set), &set);
        }
    }
}

fn allowed_cpus() -> libc::cpu_set_t {
    // SAFETY: the set is plain bits, and outlives the call.
    unsafe {
        let mut set = std::mem::zeroed();
        assert_eq!(libc::sched_getaffinity(0, size_of_val(&set), &mut set), 0);
        set
    }
}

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
        let large = |held: Box<dyn Fn() + Send>| job(&pool, move || (held(), spin_for(ms(5))).0);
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

#[test]
fn tasks_with_one_name_are_one_kind_and_keep_their_own_locations() {
    let (pool, gate, line) = (ThreadPool::adaptive(), Gate::new(), line!());
    let first = pool.task().kind("image").submit(gate.task());
    let second = pool.task().kind(String::from("image").leak()).submit(Box::new(gate.task()));
    gate.await_arrivals(2);
    let lines: HashSet<_> =
        pool.running_tasks().iter().map(|task| task.location().line()).collect();
    assert_eq!(lines, HashSet::from([line + 1, line + 2]));
    gate.open();
    [first, second, job(&pool, || ())].into_iter().for_each(|handle| wait(handle).unwrap());
    let mut kinds: Vec<_> = pool.profile().iter().map(|kind| (kind.name, kind.completed)).collect();
    kinds.sort();
    assert_eq!(kinds, [("image", 2), ("job", 1)]);
}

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
fn a_kind_that_blocks_is_not_throttled_after_a_pause() {
    alone(|| {
        let (pool, started) = (ThreadPool::builder().cpu_limit(1).build().unwrap(), Count::new());
        // Each task blocks until its sender is dropped. A gate would wake them all on each arrival.
        let block = |_| {
            let ((sender, receiver), start) = (std::sync::mpsc::channel::<()>(), started.task());
            drop(job(&pool, move || (start(), receiver.recv())));
            sender
        };
        let senders: Vec<_> = (0..100).map(block).collect();
        until(|| started.get() == 100);
        // Long enough for the samples to have gone round every thread.
        let_pass(ms(200));
        drop(senders);
        wait(pool.idle());
        // With no queue, a task that was throttled would be refused.
        reconfigure(&pool, |config| config.queue_capacity = Some(0));
        let _senders: Vec<_> = (0..6).map(block).collect();
        assert_eq!(pool.stats().rejected, 0);
    });
}

#[test]
fn a_second_flood_of_long_tasks_stays_at_the_limit_from_its_start() {
    alone(|| {
        let pool = ThreadPool::adaptive();
        let first = flood(&pool, cpus() + 2);
        let_pass(ms(1_000));
        drop(first);
        wait(pool.idle());
        let (start, second) = (Instant::now(), flood(&pool, 8 * cpus()));
        let_pass(ms(600));
        // The first flood's last runs may have been shorter, but forced starts are still rarer.
        assert!(second.arrived() <= cpus() + 1 + forced(start) / 3, "{}", second.arrived());
    });
}

#[test]
fn the_limit_follows_the_cpus_that_the_process_may_use() {
    alone(|| {
        let (all, count) = (allowed_cpus(), cpus().min(2));
        set_cpus(&all, 1, None);
        let runtime = runtime();
        let pools = [ThreadPool::of(runtime.handle()), global().clone(), ThreadPool::adaptive()];
        let limits = || pools.each_ref().map(|pool| pool.config().cpu_limit);
        assert_eq!(limits(), [Some(1); 3]);
        for cpus in [count, 1] {
            set_cpus(&all, cpus, None);
            until(|| limits() == [Some(cpus); 3]);
        }
    });
}

#[test]
fn a_pinned_main_thread_does_not_set_the_limit_of_a_runtime_whose_workers_are_not() {
    alone(|| {
        let (all, count, runtime) = (allowed_cpus(), cpus(), runtime());
        // SAFETY: the call only returns a number.
        let (main, this) = (std::process::id() as i32, unsafe { libc::gettid() });
        [main, this].into_iter().for_each(|thread| set_cpus(&all, 1, Some(thread)));
        assert_eq!(ThreadPool::of(runtime.handle()).config().cpu_limit, Some(count));
    });
}

/// Makes the pool learn that the kind "job" is heavy, and leaves it with this many idle threads.
fn teach(pool: &ThreadPool, threads: usize) {
    occupy(pool, threads).0.open();
    let jobs: Vec<_> = (0..4 * cpus()).map(|_| job(pool, || spin_for(ms(20)))).collect();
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
            spin_for(ms(20));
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
fn throttled_counts_the_tasks_that_only_the_limit_holds() {
    alone(|| {
        let pool = ThreadPool::adaptive();
        let heavy = flood(&pool, 40 * cpus());
        until(|| heavy.arrived() >= cpus() && pool.stats().throttled == pool.stats().queued);
        let stats = pool.stats();
        assert!(stats.cpu_limit_active && stats.throttled > 20 * cpus(), "{stats}");
        reconfigure(&pool, |config| config.max_threads = 1);
        assert!(pool.stats().throttled == 0 && pool.stats().queued > 0);
        reconfigure(&pool, |config| config.cpu_limit = None);
        assert!(!pool.stats().cpu_limit_active);
    });
}
