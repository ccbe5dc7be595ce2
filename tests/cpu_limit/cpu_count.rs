//! An automatic limit is the number of CPUs that the process may use.

use surgepool::*;

use crate::load::*;
use crate::process::*;
use crate::support::*;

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

#[test]
fn a_pinned_thread_that_is_first_to_use_a_shared_pool_does_not_set_its_limit() {
    alone(|| {
        let cpus = std::thread::available_parallelism().unwrap().get();
        let limits = within(|| {
            pin_to_one_cpu();
            let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
            [global(), &ThreadPool::of(runtime.handle())].map(|pool| pool.config().cpu_limit)
        });
        assert_eq!(limits, [Some(cpus); 2]);
    });
}
