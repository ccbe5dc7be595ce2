//! `enqueue`: waiting until a task is accepted.

use surgepool::*;
use tokio_test::task::spawn;
use tokio_test::{assert_pending, assert_ready_err, assert_ready_ok};

use crate::support::*;

#[test]
fn it_returns_once_the_task_is_accepted_and_before_it_runs() {
    let pool = bounded(1, 1).rejection_policy(RejectionPolicy::Discard).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let second_gate = Gate::new();
    let second = assert_ready_ok!(spawn(pool.enqueue(second_gate.task())).poll());
    let mut third = spawn(pool.enqueue(|| 3));
    assert_pending!(third.poll());
    assert_eq!((pool.stats().accepted, pool.stats().waiting), (2, 1));

    gate.open();
    until(|| third.is_woken());
    let third = assert_ready_ok!(third.poll());
    assert!(!third.is_finished());
    second_gate.open();
    wait(second).unwrap();
    assert_eq!(wait(third).unwrap(), 3);
}

#[test]
fn one_keys_messages_all_run_in_order_with_a_bounded_backlog() {
    for pool in [ThreadPool::fixed(4), bounded(1, 0).build().unwrap(), ThreadPool::adaptive()] {
        let lanes = pool.lanes(1, 16);
        let log = Log::new();
        for message in 0..2_000 {
            wait(lanes.task("key").enqueue(log.task(message))).unwrap();
            assert!(pool.stats().queued <= 17);
        }
        finish(&pool);
        assert_eq!(log.get(), (0..2_000).collect::<Vec<_>>());
    }
}

#[test]
fn a_shutdown_gives_a_waiting_closure_back() {
    for in_lane in [false, true] {
        let pool = bounded(1, 0).build().unwrap();
        let lanes = pool.lanes(1, 0);
        let task = || if in_lane { lanes.task(()) } else { pool.task() };
        let gate = Gate::new();
        task().submit(gate.task());
        let mut waiting = spawn(task().enqueue(|| 7));
        assert_pending!(waiting.poll());
        pool.shutdown();
        assert!(waiting.is_woken());

        // A caller that has not collected its closure does not keep the pool alive.
        gate.open();
        finish(&pool);
        let refused = assert_ready_err!(waiting.poll());
        assert_eq!(refused.reason(), RejectReason::Shutdown);
        assert_eq!(refused.into_inner()(), 7);
        assert_eq!(wait(task().enqueue(|| 8)).unwrap_err().into_inner()(), 8);
        assert_eq!(pool.stats().rejected, 2);
    }
}

#[test]
fn a_failed_spawn_gives_the_closure_back() {
    let pool = sized(1, 1).thread_factory(|_| no_threads()).build().unwrap();
    let refused = wait(pool.enqueue(|| 7)).unwrap_err();
    assert_eq!(refused.reason(), RejectReason::SpawnFailed);
    assert_eq!(refused.into_inner()(), 7);
}

#[test]
fn a_timeout_that_passes_first_arrives_through_the_handle() {
    let pool = bounded(1, 0).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let handle = wait(pool.task().timeout(ms(1)).enqueue(|| ())).unwrap();
    assert!(wait(handle).unwrap_err().is_expired());
    gate.open();
}

#[test]
fn dropping_the_future_drops_a_task_that_is_waiting_accepted_or_refused() {
    for step in 0..3 {
        let pool = bounded(1, 1).build().unwrap();
        let (gate, _) = occupy(&pool, 1);
        let ahead = pool.submit(|| ());
        let (dropped, runs) = (Count::new(), Count::new());
        let (token, run) = (dropped.token(), runs.task());
        let mut waiting = spawn(pool.enqueue(move || (run(), token)));
        assert_pending!(waiting.poll());
        match step {
            0 => {}
            1 => assert!(ahead.cancel() && waiting.is_woken()),
            _ => pool.shutdown(),
        }
        drop(waiting);
        assert_eq!(dropped.get(), 1);
        gate.open();
        finish(&pool);
        assert_eq!(runs.get(), 0);
    }
}

#[test]
fn dropping_the_future_does_not_interrupt_a_task_that_has_started() {
    let pool = bounded(1, 0).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let (running, seen) = (Gate::new(), Log::new());
    let (held, log) = (running.clone(), seen.clone());
    let mut waiting = spawn(pool.enqueue(move || {
        held.pass();
        log.push(interrupt::is_requested());
    }));
    assert_pending!(waiting.poll());
    gate.open();
    running.await_arrivals(1);
    drop(waiting);
    running.open();
    finish(&pool);
    assert_eq!(seen.get(), [false]);
}

#[tokio::test]
async fn its_handles_work_in_a_task_set() {
    let pool = bounded(2, 1).build().unwrap();
    let mut set = TaskSet::new();
    for n in 0..2_000 {
        set.insert(pool.enqueue(move || n).await.unwrap());
    }
    let mut sum = 0;
    while let Some(result) = set.join_next().await {
        sum += result.unwrap();
    }
    assert_eq!(sum, (0..2_000).sum());
}

#[tokio::test]
async fn a_loop_that_never_waits_lets_other_tasks_run() {
    let pool = ThreadPool::single();
    let other = tokio::spawn(async {});
    for _ in 0..1_000 {
        pool.enqueue(|| ()).await.unwrap();
    }
    assert!(other.is_finished());
}

#[test]
fn an_overloaded_pool_refuses_a_task_beforehand_and_never_sheds_one_that_it_accepted() {
    let pool = bounded(1, 300).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let runs = Count::new();
    for _ in 0..150 {
        pool.execute(runs.task()).unwrap();
        wait(pool.enqueue(runs.task())).unwrap();
    }
    let mut waiting = spawn(pool.enqueue(|| 7));
    assert_pending!(waiting.poll());
    reconfigure(&pool, |config| config.target_delay = Some(ms(1)));
    assert_eq!(wait(waiting).unwrap_err().into_inner()(), 7);

    reconfigure(&pool, |config| config.queue_capacity = None);
    assert!(pool.stats().overloaded);
    assert_eq!(pool.execute(runs.task()).unwrap_err().reason(), RejectReason::Saturated);
    assert_eq!(wait(pool.enqueue(runs.task())).unwrap_err().reason(), RejectReason::Saturated);
    gate.open();
    until(|| runs.get() == 300 && !pool.stats().overloaded);
    assert_eq!(pool.stats().shed, 3);
    pool.execute(|| ()).unwrap();
}
