//! A runtime's pool has threads of its own, so bursts, aborts and the drop keep to its limits.

use std::thread;

use surgepool::*;
use tokio::runtime::Handle;

use crate::case::*;
use crate::support::*;

/// Thread ids count up, so they also reveal threads that have already ended.
fn next_thread_id() -> usize {
    let id = format!("{:?}", within(|| thread::current().id()));
    id.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap()
}

#[test]
fn aborting_20_000_queued_tasks_starts_few_threads() {
    alone(|| {
        task::configure(|pool| pool.cpu_limit(1)).unwrap();
        for flavour in FLAVOURS {
            let runtime = flavour.runtime();
            let pool = ThreadPool::of(runtime.handle());
            // Only Linux has a CPU limit to keep the tasks queued.
            if !cfg!(target_os = "linux") {
                limit_threads(&pool, 2);
            }
            let heavy = Treadmill::default();
            let tasks = Vec::from_iter((0..20_000).map(|_| pool.submit(heavy.task())));
            let before = next_thread_id();
            tasks.iter().for_each(JoinHandle::abort);
            heavy.open();
            let cancelled = tasks.into_iter().map(wait).filter(Result::is_err).count();
            let started = next_thread_id() - before;
            assert!(started < 50, "{started}");
            assert_eq!(cancelled + heavy.arrived(), 20_000);
            assert!(cancelled > 19_900, "{cancelled}");
        }
    });
}

#[test]
#[cfg_attr(target_pointer_width = "32", ignore = "512 stacks of 8 MiB do not fit")]
fn a_drop_with_3_000_sleeping_tasks_starts_no_more_threads_than_the_limit() {
    alone(|| {
        for flavour in FLAVOURS {
            let runtime = flavour.runtime();
            let done = Count::new();
            let before = next_thread_id();
            for _ in 0..3_000 {
                let finish = done.task();
                let task = move || {
                    thread::sleep(ms(50));
                    finish();
                };
                inside(&runtime, || task::spawn_blocking(task));
            }
            end(runtime);
            let started = next_thread_id() - before;
            assert_eq!(done.get(), 3_000);
            // A short-lived helper may start to join each 8 workers. The last few threads are
            // tokio's, the pool's timers and this test's.
            assert!(started <= 512 + 512 / 8 + 30, "{started}");
        }
    });
}

#[test]
fn a_task_that_was_handed_back_has_its_runtimes_context_after_the_pool_has_terminated() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let (gate, _) = occupy(&pool, 1);
        let task = inside(&runtime, || pool.submit(|| Handle::current().id()));
        let unrun = pool.shutdown_now();
        gate.open();
        wait(pool.terminated());
        within(|| unrun.into_iter().for_each(Task::run));
        assert_eq!(wait(task).unwrap(), runtime.handle().id());
    });
}
