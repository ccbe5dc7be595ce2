//! Waking, resting and retiring workers.

use super::*;
use crate::engine::machine::rules::pacing::Pacer;

#[test]
fn the_newest_idle_worker_is_woken_and_no_more_than_there_are_tasks_or_may_be_in_flight() {
    let mut bench = Bench::new(12);
    for expected in (4..12).rev() {
        bench.submit(None);
        assert_eq!(bench.raised(), [expected]);
    }
    bench.submit(None);
    assert_eq!(bench.raised(), []);
    bench.work(11);
    assert_eq!(bench.raised(), [3], "the wake is passed on");
    bench.work(10);
    assert_eq!(bench.raised(), []);
}

#[test]
fn the_inbox_is_open_only_while_a_push_needs_no_decision() {
    let mut bench = Bench::new(2);
    assert_eq!(bench.credit(), 0, "a worker would have to be woken");
    bench.submit(None);
    assert_eq!(bench.credit(), 100, "one is searching");
    let _task = bench.work(1);
    assert_eq!(bench.credit(), 0, "it has come");
    bench.submit(None);
    let _second = bench.work(0);
    assert_eq!(bench.credit(), 100, "nobody is left to wake");
    for slot in 0..2 {
        bench.m.workers.assign(slot, WorkerState::Searching);
    }
    bench.m.config.queue_capacity = Some(3);
    assert_eq!(bench.credit(), 5);
    bench.m.config.max_threads = 9;
    assert_eq!(bench.credit(), 2, "the third would need a thread");
    bench.m.shutdown(&mut bench.fx);
    assert_eq!(bench.credit(), 0);
}

#[test]
fn spinners_are_told_of_work() {
    let (mut bench, mut inbox) = (Bench::new(9), Inbox::default());
    assert!(!bench.m.publish_credits(&mut inbox));
    bench.submit(None);
    assert!(bench.m.publish_credits(&mut inbox));
    assert!(inbox.offer(bench.plain(), WhenFull::Try, clock).is_ok_and(|posted| posted.is_first));
    assert!(inbox.offer(bench.plain(), WhenFull::Try, clock).is_ok_and(|posted| !posted.is_first));
}

/// A pool that may spin on `cpus` CPUs, and whose newest worker has just run 100 tasks in 100 µs.
fn brisk(threads: usize, cpus: usize) -> Bench {
    let mut bench = Bench::new(threads);
    bench.m.pacer = Pacer::new(cpus);
    bench.submit(None);
    bench.work(threads - 1);
    bench.m.counters.completed += 100;
    NOW.set(100_000);
    bench.raised();
    bench
}

const AFTER_WORK: IdleReport = IdleReport {
    length: Duration::ZERO,
    would_spin: true,
    lost_cpu: None,
    has_locals: false,
    thread: None,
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
    assert_eq!(bench.credit(), 0);
    let task = bench.submit(None);
    assert_eq!(bench.raised(), [0]);
    bench.m.withdraw(&task.header, Stop::Cancel, &mut Effects::default());
    bench.next(0);
    let lost = IdleReport { lost_cpu: Some(Duration::from_millis(3)), ..AFTER_WORK };
    assert!(matches!(bench.ask(1, lost), Step::Wait(_)));
}

#[test]
fn a_worker_leaves_exactly_at_its_keep_alive_and_never_with_work_queued() {
    let mut bench = Bench::new(2);
    (bench.m.config.core_threads, bench.m.config.keep_alive) = (0, 10 * NS);
    let idle_for = |nanos| IdleReport { length: nanos * NS, ..IdleReport::default() };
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
    bench.m.config.max_threads = 2;
    bench.submit(None);
    let _task = bench.work(0);
    assert_eq!(bench.m.stats(&mut bench.fx).idle, 1);
    bench.submit(None);
    assert_eq!(bench.m.stats(&mut bench.fx).threads, 1);
}

#[test]
fn one_reaper_at_a_time_starts_for_every_eight_threads() {
    let mut bench = Bench::new(0);
    for exited in 1..=10 {
        bench.m.termination.keep_for_join(Some(std::thread::spawn(|| ())), &mut bench.fx);
        assert_eq!(bench.fx.slow.pop().is_some(), exited == 8);
    }
}
