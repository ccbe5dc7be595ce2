//! Shutting a paused pool down.

use surgepool::*;
use tokio::io::AsyncWriteExt;
use tokio_test::assert_pending;
use tokio_test::task::spawn;

use super::paused;
use crate::support::*;

fn names(tasks: &[TaskInfo]) -> Vec<&str> {
    let mut names: Vec<_> = tasks.iter().map(|task| task.name().unwrap()).collect();
    names.sort_unstable();
    names
}

/// Shuts the pool down gracefully, and opens the gate once that has begun.
fn stop_then_open(pool: &ThreadPool, gate: &Gate) -> ShutdownReport {
    let mut stop = spawn(pool.shutdown_gracefully(HOUR, HOUR));
    assert_pending!(stop.poll());
    assert!(!pool.is_paused());
    gate.open();
    wait(stop)
}

#[test]
fn shutdown_resumes_and_a_later_pause_does_nothing() {
    let pool = paused(sized(1, 1));
    let gate = Gate::new();
    let handles = [(); 3].map(|()| pool.submit(gate.task()));
    pool.shutdown();
    assert!(!pool.is_paused());
    pool.pause();
    assert!(!pool.is_paused());
    gate.open();
    wait(pool.terminated());
    assert!(handles.into_iter().all(|handle| wait(handle).is_ok()));
}

#[test]
fn the_last_handles_drop_resumes() {
    let pool = paused(sized(1, 1));
    let handle = pool.submit(|| 7);
    drop(pool.clone());
    assert!(pool.is_paused());
    drop(pool);
    assert_eq!(wait(handle).unwrap(), 7);
}

#[test]
fn shutdown_now_hands_back_every_queued_task_and_starts_no_thread() {
    let pool = paused(sized(2, 2));
    let log = Log::new();
    for n in 0..3 {
        pool.submit(log.task(n));
    }
    let tasks = pool.shutdown_now();
    wait(pool.terminated());
    assert!(!pool.is_paused());
    assert_eq!(pool.stats().largest_threads, 0);
    tasks.into_iter().for_each(Task::run);
    assert_eq!(log.get(), [0, 1, 2]);
}

#[test]
fn shutdown_refuses_the_waiters_although_resuming_would_make_room() {
    let pool = paused(bounded(2, 0));
    let mut run = spawn(pool.run(|| ()));
    assert_pending!(run.poll());
    finish(&pool);
    assert_eq!(wait(run).unwrap_err().reject_reason(), Some(RejectReason::Shutdown));
}

#[test]
fn a_graceful_shutdown_finishes_what_has_begun_and_lists_the_rest() {
    let pool = bounded(2, 3).weight_limit(10).build().unwrap();
    let (gate, running) = occupy(&pool, 1);
    pool.pause();
    let ran = Count::new();
    let lanes = pool.lanes(1, 1);
    let handles = [
        pool.task().name("queued").submit(ran.task()),
        pool.task().name("weighted").weight(5).submit(ran.task()),
        lanes.task(()).name("lane 1").submit(ran.task()),
        lanes.task(()).name("lane 2").submit(ran.task()),
        pool.task().name("delayed").schedule(HOUR / 2, ran.task()),
    ];
    let mut waiter = spawn(pool.run(ran.task()));
    assert_pending!(waiter.poll());

    let report = stop_then_open(&pool, &gate);
    assert_eq!(names(&report.unrun), ["delayed", "lane 1", "lane 2", "queued", "weighted"]);
    assert!(report.terminated && report.interrupted.is_empty() && report.stuck.is_empty());
    assert_eq!((report.refused, ran.get()), (1, 0));
    assert!(wait(waiter).unwrap_err().is_rejected());
    assert!(handles.into_iter().all(|handle| wait(handle).unwrap_err().is_cancelled()));
    assert!(running.into_iter().all(|handle| wait(handle).is_ok()));
}

#[test]
fn a_graceful_shutdown_keeps_the_children_of_running_tasks_only() {
    let pool = ThreadPool::fixed(2);
    let gate = Gate::new();
    let log = Log::new();
    let start = Gate::new();
    let parent = |name: &'static str, end: Gate| {
        let own = pool.clone();
        let log = log.clone();
        let start = start.clone();
        pool.submit(move || {
            start.pass();
            let lanes = own.lanes(1, 1);
            own.task().name(name).submit(log.task(name));
            own.task().name(name).schedule(ms(100), log.task(name));
            lanes.task(()).name(name).submit(log.task(name));
            lanes.task(()).name(name).submit(log.task(name));
            end.pass();
        })
    };
    parent("child", gate.clone());
    let ended = parent("orphan", start.clone());
    start.await_arrivals(2);
    pool.pause();
    start.open();
    wait(ended).unwrap();
    until(|| pool.stats().active == 1);
    gate.await_arrivals(1);

    let report = stop_then_open(&pool, &gate);
    assert_eq!(names(&report.unrun), ["orphan"; 4]);
    assert_eq!(log.get(), ["child"; 4]);
}

#[test]
fn a_graceful_shutdown_keeps_the_child_of_a_task_that_its_joiner_is_running() {
    let pool = ThreadPool::single();
    let gate = Gate::new();
    let ran = Count::new();
    let own = pool.clone();
    let grandchild = ran.task();
    let pass = gate.task();
    let child = move || {
        own.submit(grandchild);
        pass();
    };
    let own = pool.clone();
    pool.submit(move || {
        own.pause();
        own.submit(child).blocking_join()
    });
    gate.await_arrivals(1);
    assert!(stop_then_open(&pool, &gate).is_clean());
    assert_eq!(ran.get(), 1);
}

#[test]
fn a_graceful_shutdown_writes_what_a_writer_has_accepted() {
    struct Sink(Log<u8>);

    impl std::io::Write for Sink {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0.push(bytes[0]);
            Ok(1)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    for capacity in [0, 4] {
        let pool = paused(bounded(1, capacity));
        let log = Log::new();
        let mut writer = pool.writer(64, Sink(log.clone()));
        wait(writer.write_all(b"text")).unwrap();
        let report = wait(pool.shutdown_gracefully(HOUR, HOUR));
        assert!(report.is_clean(), "{report:?}");
        assert_eq!(log.get(), b"text");
    }
}

#[test]
fn a_graceful_shutdown_ends_a_periodic_task_between_runs_without_listing_it() {
    let pool = paused(sized(1, 1));
    let handle = pool.schedule_at_fixed_rate(HOUR / 2, HOUR, || ());
    let report = wait(pool.shutdown_gracefully(HOUR, HOUR));
    assert!(report.is_clean(), "{report:?}");
    assert!(wait(handle).unwrap_err().is_cancelled());
}

#[test]
fn a_graceful_shutdown_after_a_resume_drains_the_queue() {
    let pool = ThreadPool::single();
    let (gate, _) = occupy(&pool, 1);
    pool.pause();
    let queued = pool.submit(|| 7);
    pool.resume();
    assert!(stop_then_open(&pool, &gate).is_clean());
    assert_eq!(wait(queued).unwrap(), 7);
}
