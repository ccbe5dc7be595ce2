//! What the wait must leave as it is in tokio: timed shutdowns, async tasks, blocking calls and a
//! paused clock.

use std::thread;
use std::time::Instant;

use surgepool::*;
use tokio::runtime::Runtime;

use crate::case::*;
use crate::support::*;

#[test]
fn shutdown_background_and_shutdown_timeout_bound_the_wait_and_the_tasks_still_run() {
    let ends: [fn(Runtime); 2] =
        [Runtime::shutdown_background, |runtime| runtime.shutdown_timeout(ms(20))];
    each_case(|case| {
        for end in ends {
            let (runtime, pool) = case.start(1);
            let (gate, _) = inside(&runtime, || occupy(&pool, 1));
            let queued = inside(&runtime, || pool.submit(|| 7));
            within(move || end(runtime));
            assert!(!queued.is_finished());
            gate.open();
            assert_eq!(wait(queued).unwrap(), 7);
        }
    });
}

#[test]
fn shutdown_timeout_waits_for_tasks_that_finish_in_time() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let slow = || thread::sleep(ms(100));
        let tasks = inside(&runtime, || [(); 3].map(|()| pool.submit(slow)));
        within(|| runtime.shutdown_timeout(HOUR));
        assert!(tasks.iter().all(JoinHandle::is_finished));
    });
}

#[test]
fn shutdown_background_does_not_wait_for_the_workers_of_an_idle_pool() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let gate = Gate::new();
        let destructor = gate.clone();
        let local: WorkerLocal<_> = WorkerLocal::new(move || Ok(OnDrop::new(destructor.task())));
        wait(inside(&runtime, || pool.submit(local.lend(|_| ())))).unwrap().unwrap();
        go_quiet();
        inside(&runtime, || drop(pool));
        let start = Instant::now();
        within(|| runtime.shutdown_background());
        // A wait for idle workers may have a limit of 5 s.
        assert!(start.elapsed() < ms(4_000));
        gate.await_arrivals(1);
        gate.open();
    });
}

#[test]
fn async_tasks_are_dropped_without_waiting_for_the_pool() {
    each_case(|case| {
        let runtime = case.flavour.builder().worker_threads(1).build().unwrap();
        let pool = case.pool(&runtime, 1);
        let (sender, receiver) = std::sync::mpsc::channel::<()>();
        // There are async tasks on both sides of the first submission.
        (0..20).for_each(|_| keep_in_async_task(runtime.handle(), sender.clone()));
        let task = inside(&runtime, || pool.submit(move || receiver.recv().is_err()));
        (0..20).for_each(|_| keep_in_async_task(runtime.handle(), sender.clone()));
        drop(sender);
        end(runtime);
        assert!(task.is_finished() && wait(task).unwrap());
    });
}

#[test]
fn with_one_blocking_thread_tokios_calls_run_beside_a_long_task_and_the_drop_waits() {
    each_case(|case| {
        let runtime = case.flavour.builder().max_blocking_threads(1).build().unwrap();
        let pool = case.pool(&runtime, 4);
        let (gate, tasks) = inside(&runtime, || occupy(&pool, 4));
        for n in 0..50 {
            assert_eq!(wait(runtime.spawn_blocking(move || n)).unwrap(), n);
        }
        let dropping = Dropping::begin(runtime);
        gate.open();
        dropping.finish();
        assert!(tasks.iter().all(JoinHandle::is_finished));
    });
}

#[test]
fn tokios_calls_can_take_all_of_its_blocking_threads_beside_a_long_task() {
    each_case(|case| {
        let runtime = case.flavour.builder().max_blocking_threads(4).build().unwrap();
        let pool = case.pool(&runtime, 1);
        let (gate, _) = inside(&runtime, || occupy(&pool, 1));
        go_quiet();
        let calls = [(); 4].map(|()| runtime.spawn_blocking(gate.task()));
        gate.await_arrivals(1 + 4);
        gate.open();
        calls.into_iter().for_each(|call| wait(call).unwrap());
    });
}

#[test]
fn it_waits_for_a_task_that_was_submitted_while_tokios_only_blocking_thread_was_busy() {
    each_case(|case| {
        let runtime = case.flavour.builder().max_blocking_threads(1).build().unwrap();
        let pool = case.pool(&runtime, 1);
        let tokios = Gate::new();
        runtime.spawn_blocking(tokios.task());
        tokios.await_arrivals(1);
        let (gate, tasks) = inside(&runtime, || occupy(&pool, 1));
        let dropping = Dropping::begin(runtime);
        tokios.open();
        dropping.assert_waits();
        gate.open();
        dropping.finish();
        assert!(tasks[0].is_finished());
    });
}

#[test]
fn it_waits_under_a_paused_clock_for_a_pool_that_lets_the_clock_jump() {
    let runtime = Flavour::CurrentThread.builder().start_paused(true).build().unwrap();
    let pool = ThreadPool::single();
    let (gate, tasks) = inside(&runtime, || occupy(&pool, 1));
    let runtime = within(|| {
        runtime.block_on(async { tokio::time::sleep(HOUR).await });
        runtime
    });
    let dropping = Dropping::begin(runtime);
    gate.open();
    dropping.finish();
    assert!(tasks[0].is_finished());
}

#[test]
fn a_paused_clock_advances_while_a_runtimes_pool_keeps_a_core_thread() {
    alone(|| {
        task::configure(|pool| pool.core_threads(1)).unwrap();
        let runtime = Flavour::CurrentThread.builder().start_paused(true).build().unwrap();
        let test = async {
            let start = tokio::time::Instant::now();
            let call = task::spawn_blocking(|| thread::sleep(ms(20)));
            tokio::time::timeout(ms(1), call).await.unwrap().unwrap();
            tokio::time::sleep(HOUR).await;
            assert!(start.elapsed() >= HOUR);
            assert_eq!(ThreadPool::current().stats().threads, 1);
        };
        within(move || runtime.block_on(test));
    });
}

#[test]
fn a_task_has_no_tokio_task_id() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        assert_eq!(wait(inside(&runtime, || pool.submit(tokio::task::try_id))).unwrap(), None);
    });
}

#[test]
#[cfg(target_os = "linux")]
#[cfg_attr(surgepool_emulated, ignore = "qemu has threads of its own")]
fn idle_pools_stop_waking_the_process() {
    /// How often each thread but this one has gone to sleep.
    fn sleeps() -> Vec<String> {
        // SAFETY: the call only returns a number.
        let this = format!("\nPid:\t{}\n", unsafe { libc::gettid() });
        let mut threads = crate::process::threads();
        threads.retain(|status| !status.contains(&this));
        let lines = threads.iter().flat_map(|status| status.lines());
        lines.filter(|line| line.starts_with("voluntary_ctxt")).map(str::to_owned).collect()
    }

    alone(|| {
        let mut kept = Vec::new();
        for flavour in FLAVOURS {
            for is_runtimes_pool in [false, true] {
                let (runtime, pool) = Case { flavour, is_runtimes_pool }.start(8);
                let burst = || [(); 8].map(|()| pool.submit(|| spin_for(ms(5))));
                inside(&runtime, burst).into_iter().for_each(|task| wait(task).unwrap());
                kept.push((runtime, pool));
            }
        }
        until(|| {
            let before = sleeps();
            thread::sleep(ms(1_100));
            sleeps() == before
        });
        assert!(kept.iter().all(|(_, pool)| pool.stats().threads > 0));
    });
}
