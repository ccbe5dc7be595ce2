//! Handing heavy tasks to warm workers.

#![cfg(target_os = "linux")]

use super::cpu_limit::{is_running, limited};
use super::*;
use crate::engine::machine::rules::borrowing::Borrowing;

fn lender_of(threads: usize) -> Borrowing {
    let mut rule = Borrowing::default();
    (0..threads).for_each(|_| rule.on_arrival(Moment(0)));
    rule
}

/// A pool that knows the kind of `add_heavy`, and whose lender has threads to spare.
fn lent() -> Bench {
    let mut bench = limited(8);
    let flood: Vec<_> = (0..5).map(|_| add_heavy(&mut bench)).collect();
    bench.compute();
    for task in &flood {
        NOW.set(NOW.get() + 10 * MS);
        bench.end_run(task);
    }
    bench.m.borrowing = Some(lender_of(16));
    bench
}

fn add_heavy(bench: &mut Bench) -> TaskRef {
    bench.add(1, 0, WhenFull::Try).remove(0)
}

fn with_a_worker_on_standby() -> Bench {
    let mut bench = lent();
    let task = add_heavy(&mut bench);
    NOW.set(NOW.get() + 10 * MS);
    bench.end_run(&task);
    assert_eq!(bench.m.workers.standby(), 1);
    bench
}

fn is_handed_over(task: &TaskRef) -> bool {
    matches!(task.header.place(), Place::Starting(_))
}

#[test]
fn the_last_thread_that_the_lender_is_known_to_have_is_handed_no_task() {
    for threads in [2, 3] {
        let mut bench = with_a_worker_on_standby();
        assert!(is_running(&bench.add(1, 0, WhenFull::Try)[0]));
        let (slot, mut rule) = (bench.m.free_warm_worker().unwrap(), lender_of(threads));
        rule.on_heavy_run(slot, clock());
        bench.m.borrowing = Some(rule);
        assert_eq!(is_handed_over(&add_heavy(&mut bench)), threads == 3);
    }
}

#[test]
fn no_task_is_handed_over_once_threads_have_run_out() {
    let mut bench = with_a_worker_on_standby();
    assert!(bench.m.free_warm_worker().is_some());
    bench.m.ran_out_of_threads = true;
    assert_eq!(bench.m.free_warm_worker(), None);
}

#[test]
fn a_worker_in_a_waker_may_join_a_task_that_was_handed_over() {
    let mut bench = with_a_worker_on_standby();
    let task = add_heavy(&mut bench);
    assert!(is_handed_over(&task));
    let joiner =
        Joiner { thread: std::thread::current(), is_in_task: false, waits_for_no_other: true };
    assert!(bench.m.start_inline(&task.header, &joiner, &mut bench.fx).is_ok());
    bench.m.conclude(&mut bench.fx);
}

#[test]
fn a_throttled_task_starts_when_a_periodic_run_ends_on_a_warm_worker() {
    let mut bench = lent();
    let periodic = bench.schedule(0, Schedule::Delay(Duration::from_secs(60)));
    let flood: Vec<_> = (0..6).map(|_| add_heavy(&mut bench)).collect();
    bench.compute();
    let others: Vec<_> = flood.iter().filter(|task| is_running(task)).skip(1).collect();
    others.into_iter().for_each(|task| bench.end_run(task));
    let throttled =
        flood.iter().find(|task| matches!(task.header.place(), Place::Queued(_))).unwrap();
    assert!(is_running(&periodic));
    bench.end_run(&periodic);
    if let Place::Starting(slot) = throttled.header.place() {
        bench.next(slot);
    }
    assert!(is_running(throttled));
}
