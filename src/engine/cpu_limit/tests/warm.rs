//! Handing heavy tasks to warm workers.

use super::machine::{is_running, limited};
use super::*;
use crate::engine::workers::WorkerState;

/// An idle pool that knows the kind of `add_heavy`.
fn after_a_flood() -> Bench {
    let mut bench = limited(8);
    let flood: Vec<_> = (0..5).map(|_| add_heavy(&mut bench)).collect();
    bench.compute();
    for task in &flood {
        NOW.set(NOW.get() + 10 * MS);
        bench.end_run(task);
    }
    bench
}

fn offer_heavy(bench: &mut Bench) -> TaskRef {
    bench.offer(0, WhenFull::Try)
}

fn add_heavy(bench: &mut Bench) -> TaskRef {
    NOW.set(NOW.get() + 1);
    let task = offer_heavy(bench);
    bench.start_woken();
    task
}

/// Lets the task run to its end, and returns its worker.
fn run(bench: &mut Bench, task: &TaskRef, length: u64) -> usize {
    let (Place::Assigned(worker) | Place::Running(worker)) = task.header.place() else {
        panic!("it has no worker")
    };
    if !is_running(task) {
        bench.next(worker);
    }
    NOW.set(NOW.get() + length);
    bench.end_run_that_used(Some(Duration::from_nanos(length)), task);
    worker
}

#[test]
fn heavy_tasks_keep_to_one_worker_and_light_tasks_to_another() {
    let mut bench = after_a_flood();
    let mut round = || {
        let light = bench.add(1, 0, WhenFull::Try).remove(0);
        let heavy = add_heavy(&mut bench);
        // The light task's worker goes idle last, so it would be the next to be woken.
        (run(&mut bench, &heavy, 10 * MS), run(&mut bench, &light, 1))
    };
    let (warm, other) = round();
    assert_eq!([(); 9].map(|()| round()), [(warm, other); 9]);
    let light = bench.add(1, 0, WhenFull::Try).remove(0);
    assert_eq!(run(&mut bench, &light, 1), other);
    let heavy = add_heavy(&mut bench);
    assert_eq!(run(&mut bench, &heavy, 10 * MS), warm);
    let light = bench.add(1, 0, WhenFull::Try).remove(0);
    assert_eq!(run(&mut bench, &light, 1), other);
}

#[test]
fn light_tasks_use_warm_workers_when_no_other_is_idle() {
    let mut bench = after_a_flood();
    bench.configure(|config| config.cpu_limit = Some(8));
    assert!(bench.add(8, 0, WhenFull::Try).iter().all(is_running));
}

#[test]
fn no_task_is_handed_over_once_threads_have_run_out() {
    for has_run_out in [false, true] {
        let mut bench = after_a_flood();
        bench.m.cpu_limit.ran_out_of_threads = has_run_out;
        let task = offer_heavy(&mut bench);
        assert_eq!(matches!(task.header.place(), Place::Assigned(_)), !has_run_out);
    }
}

#[test]
fn a_throttled_task_starts_when_a_periodic_run_ends_on_a_warm_worker() {
    let mut bench = after_a_flood();
    let periodic = bench.schedule(0, Schedule::Delay(Duration::from_secs(60)));
    let flood: Vec<_> = (0..6).map(|_| add_heavy(&mut bench)).collect();
    bench.compute();
    let others: Vec<_> = flood.iter().filter(|task| is_running(task)).skip(1).collect();
    others.into_iter().for_each(|task| bench.end_run(task));
    let throttled =
        flood.iter().find(|task| matches!(task.header.place(), Place::Queued(_))).unwrap();
    assert!(is_running(&periodic));
    bench.end_run(&periodic);
    assert!(is_running(throttled));
}

#[test]
fn no_task_is_handed_to_a_warm_worker_that_may_be_in_user_code() {
    let mut bench = after_a_flood();
    let first = add_heavy(&mut bench);
    let worker = run(&mut bench, &first, 10 * MS);
    bench.raised();
    bench.m.core.workers.set_state(worker, WorkerState::Returning);
    let second = offer_heavy(&mut bench);
    assert_ne!(second.header.place(), Place::Assigned(worker));
    assert_eq!(bench.raised().len(), 1);
}
