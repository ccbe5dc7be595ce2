//! `shutdown_gracefully`: what its drain lets finish, and what its report says.

use std::sync::mpsc;
use std::time::Duration;

use surgepool::*;
use tokio_test::task::spawn;
use tokio_test::{assert_pending, assert_ready_err};

use crate::support::*;

fn names(tasks: &[TaskInfo]) -> Vec<&str> {
    tasks.iter().map(|task| task.name().unwrap()).collect()
}

/// Begins a drain, opens `gate`, and waits for the report.
fn drain_then_open(pool: &ThreadPool, drain: Duration, gate: &Gate) -> ShutdownReport {
    let mut shutdown = spawn(pool.shutdown_gracefully(drain, HOUR));
    assert_pending!(shutdown.poll());
    gate.open();
    wait(shutdown)
}

#[test]
fn jobs_of_two_steps_finish_however_they_submit_the_second() {
    type Submit = fn(&ThreadPool, Box<dyn FnOnce() + Send>);
    let ways: [Submit; 7] = [
        |pool, step| drop(pool.submit(step)),
        |pool, step| pool.execute(step).unwrap(),
        |pool, step| drop(pool.schedule(ms(5), step)),
        |pool, step| drop(pool.lanes(1, 1).task(()).submit(step)),
        |pool, step| drop(wait(pool.enqueue(step)).unwrap()),
        |pool, step| drop(pool.blocking_reserve().unwrap().submit(step)),
        |pool, step| pool.submit(step).blocking_join().unwrap(),
    ];
    for submit in ways {
        let pool = ThreadPool::fixed(2);
        let (gate, done) = (Gate::new(), Count::new());
        for _ in 0..8 {
            let (inner, first, second) = (pool.clone(), gate.task(), done.task());
            pool.submit(move || {
                first();
                submit(&inner, Box::new(second));
            });
        }
        let report = drain_then_open(&pool, HOUR, &gate);
        assert!(report.is_clean(), "{report:?}");
        assert_eq!((done.get(), pool.stats().largest_threads), (8, 2));
    }
}

#[test]
fn a_task_that_feeds_the_pool_keeps_its_back_pressure_through_the_drain() {
    for in_lane in [false, true] {
        let pool = bounded(2, 2).build().unwrap();
        let (gate, done) = (Gate::new(), Count::new());
        let (inner, held, count) = (pool.clone(), gate.clone(), done.clone());
        let feeder = pool.submit(move || {
            let lanes = inner.lanes(1, 1);
            for _ in 0..100 {
                let task = if in_lane { lanes.task(()) } else { inner.task() };
                let (pass, add) = (held.task(), count.task());
                wait(task.enqueue(move || (pass(), add()))).unwrap();
                assert!(inner.stats().queued <= 2);
            }
        });
        until(|| pool.stats().waiting == 1);
        assert!(drain_then_open(&pool, HOUR, &gate).is_clean());
        wait(feeder).unwrap();
        assert_eq!(done.get(), 100);
    }
}

#[test]
fn other_callers_are_refused_and_counted() {
    let pool = bounded(1, 0).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    assert!(pool.try_submit(|| ()).is_err(), "a refusal before the shutdown does not count");
    let (mut run, mut reserve) = (spawn(pool.run(|| ())), spawn(pool.reserve()));
    assert_pending!(run.poll());
    assert_pending!(reserve.poll());

    let mut shutdown = spawn(pool.shutdown_gracefully(HOUR, HOUR));
    assert_pending!(shutdown.poll());
    assert_ready_err!(run.poll());
    assert_ready_err!(reserve.poll());
    assert!(pool.blocking_reserve().is_err());
    let other = pool.clone();
    assert!(wait(ThreadPool::single().submit(move || other.execute(|| ()).is_err())).unwrap());
    gate.open();
    let report = wait(shutdown);
    assert!(report.terminated && report.refused == 4 && !report.is_clean(), "{report:?}");
}

#[test]
fn a_plain_shutdown_and_an_abandoned_drain_refuse_follow_ups() {
    for is_graceful in [false, true] {
        let pool = ThreadPool::single();
        let gate = Gate::new();
        let (inner, pass) = (pool.clone(), gate.task());
        let parent = pool.submit(move || (pass(), inner.execute(|| ()).is_err()).1);
        if is_graceful {
            assert_pending!(spawn(pool.shutdown_gracefully(HOUR, HOUR)).poll());
        } else {
            pool.shutdown();
        }
        gate.open();
        assert!(wait(parent).unwrap());
        assert!(pool.blocking_await_termination(PATIENCE));
    }
}

#[test]
fn a_drain_accepts_follow_ups_even_if_shutdown_is_called_before_or_during_it() {
    let pool = ThreadPool::single();
    let (gate, done) = (Gate::new(), Count::new());
    let (inner, pass, step) = (pool.clone(), gate.task(), done.task());
    pool.submit(move || (pass(), inner.submit(step)));
    pool.shutdown();
    let mut first = spawn(pool.shutdown_gracefully(HOUR, HOUR));
    assert_pending!(first.poll());
    pool.shutdown();
    assert!(drain_then_open(&pool, HOUR, &gate).is_clean() && wait(first).is_clean());
    assert_eq!(done.get(), 1);
}

#[test]
fn an_endless_chain_ends_with_the_drain() {
    fn again(pool: ThreadPool) {
        pool.clone().submit(move || again(pool));
    }
    let pool = ThreadPool::single();
    again(pool.clone());
    let report = wait(pool.shutdown_gracefully(ms(10), HOUR));
    assert!(report.terminated && !report.is_clean(), "{report:?}");
}

#[test]
fn a_task_that_joins_queued_parts_stops() {
    let pool = ThreadPool::fixed(2);
    let (inner, (submitted, has_submitted)) = (pool.clone(), mpsc::channel());
    pool.submit(move || {
        let parts = [(); 6].map(|()| inner.submit(|| interrupt::sleep(HOUR)));
        submitted.send(()).unwrap();
        parts.map(JoinHandle::blocking_join)
    });
    has_submitted.recv_timeout(PATIENCE).unwrap();
    let report = wait(pool.shutdown_gracefully(ms(1), HOUR));
    assert!(report.terminated && report.stuck.is_empty());
    assert_eq!(report.unrun.len() + report.interrupted.len(), 7);
}

#[test]
fn nobody_waits_for_a_task_that_is_in_the_report() {
    let pool = ThreadPool::single();
    let running = pool.task().name("running").submit(|| interrupt::sleep(HOUR));
    let queued = pool.task().name("queued").submit(|| ());
    let report = wait(pool.shutdown_gracefully(ms(1), HOUR));
    assert!(wait(queued).unwrap_err().is_cancelled() && wait(running).unwrap().is_err());
    assert_eq!(
        (names(&report.unrun), names(&report.interrupted)),
        (vec!["queued"], vec!["running"])
    );
}

#[test]
fn a_task_that_is_not_due_within_the_drain_does_not_use_it_up() {
    let pool = ThreadPool::single();
    let gate = Gate::new();
    let soon = pool.schedule(ms(5), || ());
    let distant = pool.task().name("distant").schedule(2 * HOUR, || ());
    pool.schedule_at_fixed_rate(ms(0), ms(1), || ());
    let (inner, pass) = (pool.clone(), gate.task());
    pool.submit(move || (pass(), inner.task().name("retry").schedule(2 * HOUR, || ())));
    let report = drain_then_open(&pool, HOUR, &gate);
    assert_eq!((report.terminated, names(&report.unrun)), (true, vec!["distant", "retry"]));
    assert!(wait(soon).is_ok() && wait(distant).unwrap_err().is_cancelled());
}

#[tokio::test]
async fn a_runtimes_pool_runs_a_retry_that_is_due_within_the_drain() {
    let pool = ThreadPool::current();
    let retry = pool.schedule(ms(20), || 7);
    assert!(pool.shutdown_gracefully(PATIENCE, PATIENCE).await.is_clean());
    assert_eq!(retry.await.unwrap(), 7);
}

#[test]
fn the_report_accounts_for_every_run_of_a_lane() {
    let pool = ThreadPool::fixed(2);
    let lanes = pool.lanes(1, 2);
    let mut runs = [(); 10].map(|()| spawn(lanes.task(()).run(|| interrupt::sleep(HOUR))));
    assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
    let report = wait(pool.shutdown_gracefully(ms(1), HOUR));
    assert_eq!((report.interrupted.len(), report.unrun.len(), report.refused), (1, 2, 7));
}

#[test]
fn a_periodic_task_that_outlives_shutdown_does_not_use_the_drain_up() {
    let pool = sized(1, 1).run_periodic_after_shutdown(true).build().unwrap();
    let gate = Gate::new();
    let held = gate.clone();
    pool.schedule_at_fixed_rate(2 * HOUR, HOUR, || ());
    pool.schedule_at_fixed_rate(ms(0), 2 * HOUR, move || held.pass());
    gate.await_arrivals(1);
    assert!(drain_then_open(&pool, HOUR, &gate).is_clean());
}

#[test]
fn a_destructor_that_blocks_does_not_hold_up_the_report_or_the_other_tasks() {
    let pool = ThreadPool::single();
    let (gate, _) = occupy(&pool, 1);
    let capture = OnDrop::new(gate.task());
    pool.submit(move || drop(capture));
    let next = pool.submit(|| ());
    let caller = pool.clone();
    let report = within(move || wait(caller.shutdown_gracefully(ms(1), ms(1))));
    assert_eq!((report.unrun.len(), report.stuck.len()), (2, 1));
    assert!(wait(next).unwrap_err().is_cancelled());
    gate.open();
    assert!(pool.blocking_await_termination(PATIENCE));
}

#[test]
fn many_destructors_that_block_do_not_hold_up_the_report() {
    let pool = ThreadPool::single();
    let (gate, _) = occupy(&pool, 1);
    for _ in 0..20 {
        let capture = OnDrop::new(gate.task());
        pool.submit(move || drop(capture));
    }
    let caller = pool.clone();
    let report = within(move || wait(caller.shutdown_gracefully(ms(1), ms(50))));
    assert_eq!((report.unrun.len(), report.stuck.len()), (20, 1));
    gate.open();
    assert!(pool.blocking_await_termination(PATIENCE));
    assert_eq!(gate.arrived(), 21);
}

#[test]
fn a_follow_up_that_waits_for_capacity_outlives_its_parent() {
    let pool = bounded(2, 0).build().unwrap();
    let permit = pool.blocking_reserve().unwrap();
    let (gate, done) = (Gate::new(), Count::new());
    let (inner, pass, step) = (pool.clone(), gate.task(), done.task());
    let parent = pool.submit(move || {
        let mut run = Box::pin(async move { inner.run(step).await });
        assert!(futures::FutureExt::now_or_never(&mut run).is_none());
        pass();
        run
    });
    gate.await_arrivals(1);
    // The permit now takes all the capacity, even once the parent has returned.
    reconfigure(&pool, |config| {
        config.core_threads = 1;
        config.max_threads = 1;
    });
    let mut shutdown = spawn(pool.shutdown_gracefully(HOUR, HOUR));
    assert_pending!(shutdown.poll());
    gate.open();
    let run = wait(parent).unwrap();
    drop(permit);
    wait(run).unwrap();
    assert!(wait(shutdown).is_clean() && done.get() == 1);
}
