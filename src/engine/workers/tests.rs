//! Waking, resting and retiring workers.

use super::Pacer;
use crate::engine::testing::*;

#[test]
fn a_submitter_wakes_the_newest_idle_worker_and_each_worker_wakes_two_more() {
    let mut bench = Bench::new(12);
    bench.submit(None);
    assert_eq!(bench.raised(), [11]);
    for _ in 0..5 {
        bench.submit(None);
        assert_eq!(bench.raised(), [], "a worker is searching");
    }
    bench.work(11);
    assert_eq!(bench.raised(), [10, 9]);
    bench.work(10);
    assert_eq!(bench.raised(), [8, 7]);
    bench.work(9);
    assert_eq!(bench.raised(), [6], "no more are woken than there are tasks");
    bench.work(8);
    assert_eq!(bench.raised(), []);
}

/// A pool that may spin on `cpus` CPUs, and whose newest worker has just run 100 tasks in 100 µs.
fn brisk(threads: usize, cpus: usize) -> Bench {
    let mut bench = Bench::new(threads);
    bench.m.core.pacer = Pacer::new(cpus);
    bench.submit(None);
    bench.work(threads - 1);
    bench.m.core.counters.completed += 100;
    NOW.set(100_000);
    bench.raised();
    bench
}

const AFTER_WORK: WorkerReport = WorkerReport {
    idle_for: Duration::ZERO,
    has_just_seen_work: true,
    has_locals: false,
    cpu_time: None,
};

#[test]
fn a_worker_spins_only_with_a_spare_cpu_an_idle_colleague_and_a_high_rate() {
    let spins = |mut bench: Bench| {
        let newest = bench.signals.len() - 1;
        matches!(bench.ask(newest, AFTER_WORK), Step::Spin)
    };
    assert!(spins(brisk(2, 2)));
    assert!(!spins(brisk(2, 1)) && !spins(brisk(1, 2)));
    let slow = brisk(2, 2);
    NOW.set(10_000_000);
    assert!(!spins(slow));
}

#[test]
fn a_spinner_is_not_counted_on_and_backs_off_once_it_has_lost_its_cpu() {
    let mut bench = brisk(2, 2);
    assert!(matches!(bench.ask(1, AFTER_WORK), Step::Spin));
    let task = bench.submit(None);
    assert_eq!(bench.raised(), [0]);
    bench.decide(|m, fx| m.withdraw(&task.header, Stop::Cancel, fx));
    bench.fx = Effects::default();
    bench.next(0);
    bench.m.core.pacer.on_lost_cpu(Duration::from_millis(3), clock());
    assert!(matches!(bench.ask(1, AFTER_WORK), Step::Wait(_)));
}

#[test]
fn a_worker_leaves_exactly_at_its_keep_alive_and_never_with_work_queued() {
    let mut bench = Bench::new(2);
    (bench.m.core.config.core_threads, bench.m.core.config.keep_alive) = (0, 10 * NS);
    let idle_for = |nanos| WorkerReport { idle_for: nanos * NS, ..WorkerReport::default() };
    assert!(matches!(bench.ask(0, idle_for(9)), Step::Wait(time) if time == 10 * NS));
    bench.submit(None);
    assert_eq!(bench.raised(), [1], "a spurious wake-up keeps its place in the stack");
    assert!(matches!(bench.ask(0, idle_for(10)), Step::Run(_)));
    assert!(matches!(bench.ask(1, idle_for(9)), Step::Wait(_)));
    assert!(matches!(bench.ask(1, idle_for(10)), Step::Exit));
}

#[test]
fn a_worker_that_is_reported_idle_is_used_before_a_new_thread() {
    let mut bench = Bench::new(1);
    bench.m.core.config.max_threads = 2;
    bench.submit(None);
    let _task = bench.work(0);
    bench.next(0);
    assert_eq!(bench.m.stats().idle, 1);
    bench.submit(None);
    assert_eq!(bench.m.stats().threads, 1);
}

#[test]
fn one_reaper_at_a_time_starts_for_every_eight_threads() {
    let mut bench = Bench::new(0);
    for exited in 1..=10 {
        bench.decide(|m, fx| m.lifecycle.keep_for_join(Some(std::thread::spawn(|| ())), fx));
        assert_eq!(bench.fx.slow.pop().is_some(), exited == 8);
    }
}

/// One worker of at most two, which has finished a task and is calling its handle's waker.
fn in_a_waker() -> (Bench, crate::JoinHandle<()>) {
    let mut bench = Bench::new(1);
    bench.m.core.config.max_threads = 2;
    let cell = new_cell(Header::new::<()>(pool_shared(), Options::here(), clock), Once(|| ()));
    let handle = crate::JoinHandle::new(cell.clone());
    assert!(handle.register(Waker::noop()));
    bench.decide(|m, fx| m.admit(cell, WhenFull::Try, fx));
    bench.work(0);
    assert!(!handle.is_finished(), "the run has not been counted");
    assert!(matches!(bench.next(0), Step::Wake(_)));
    assert!(handle.is_finished() && bench.m.stats().completed == 1);
    (bench, handle)
}

#[test]
fn a_worker_in_a_waker_is_relied_on_only_once_the_result_is_taken() {
    let (mut bench, _untaken) = in_a_waker();
    bench.offer(0, WhenFull::Try);
    assert_eq!(bench.m.stats().threads, 2);

    let (mut bench, handle) = in_a_waker();
    handle.take().unwrap();
    bench.offer(0, WhenFull::Try);
    assert_eq!(bench.m.stats().threads, 1);
}
