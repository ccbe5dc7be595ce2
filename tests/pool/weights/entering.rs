//! Weights with bounded queues and rejection policies.

use std::thread;

use surgepool::*;
use tokio_test::assert_pending;
use tokio_test::task::spawn;

use super::*;

#[test]
fn a_task_heavier_than_the_limit_is_refused_at_once_by_every_way_and_every_policy() {
    let ran = Count::new();
    let policies = [
        RejectionPolicy::Abort,
        RejectionPolicy::CallerRuns,
        RejectionPolicy::Discard,
        RejectionPolicy::DiscardOldest,
        RejectionPolicy::custom(|task, _| task.run()),
    ];
    for policy in policies {
        let pool = limited(1).queue_capacity(1).rejection_policy(policy).build().unwrap();
        let lanes = pool.lanes(1, 0);
        let assert_refusals = || {
            for is_in_lane in [false, true] {
                let task = || if is_in_lane { lanes.task(()) } else { pool.task() };
                let heavy = || task().weight(LIMIT + 1);
                for handle in [
                    heavy().submit(ran.task()),
                    heavy().schedule(HOUR, ran.task()),
                    heavy().schedule_at_fixed_rate(HOUR, HOUR, ran.task()),
                    heavy().schedule_with_fixed_delay(HOUR, HOUR, ran.task()),
                ] {
                    assert!(handle.is_finished());
                    let error = wait(handle).unwrap_err();
                    assert_eq!(error.reject_reason(), Some(RejectReason::TooHeavy));
                }
                let error = wait(heavy().run(ran.task())).unwrap_err();
                assert_eq!(error.reject_reason(), Some(RejectReason::TooHeavy));
                for error in [
                    heavy().try_submit(ran.task()).unwrap_err(),
                    heavy().execute(ran.task()).unwrap_err(),
                    wait(heavy().enqueue(ran.task())).unwrap_err(),
                ] {
                    assert_eq!(error.reason(), RejectReason::TooHeavy);
                }
            }
        };
        assert_refusals();
        let (gate, _) = hold(&pool, LIMIT);
        let queued = lanes.task(()).submit(|| ());
        assert_refusals();
        pool.pause();
        assert_refusals();
        let stats = pool.stats();
        assert_eq!((stats.rejected, stats.accepted, stats.discarded), (48, 2, 0));
        gate.open();
        finish(&pool);
        wait(queued).unwrap();
    }
    assert_eq!(ran.get(), 0);
}

#[test]
fn tasks_that_wait_for_weight_fill_the_queue_although_threads_are_free() {
    for capacity in [0, 1, 4] {
        for builder in each_growth() {
            let pool = builder.queue_capacity(capacity).build().unwrap();
            pool.prestart_all_core_threads();
            let (gate, _) = hold(&pool, 6);
            let task = || pool.task().weight(6);
            for _ in 0..capacity {
                task().execute(|| ()).unwrap();
            }
            assert_eq!(task().try_submit(|| ()).unwrap_err().reason(), RejectReason::Saturated);
            let mut run = spawn(task().run(|| 1));
            let mut enqueue = spawn(task().enqueue(|| 2));
            assert_pending!(run.poll());
            assert_pending!(enqueue.poll());
            assert_settled(&pool, 6, capacity);
            assert_eq!(pool.stats().waiting, 2);
            gate.open();
            assert_eq!(wait(run).unwrap(), 1);
            assert_eq!(wait(wait(enqueue).unwrap()).unwrap(), 2);
        }
    }
}

#[test]
fn weightless_and_more_urgent_tasks_pass_a_full_queue_and_its_waiters() {
    for capacity in [0, 1, 4] {
        for builder in each_growth() {
            let pool = builder.queue_capacity(capacity).build().unwrap();
            let (gate, _) = hold(&pool, 6);
            let mut runs = [(); 6].map(|()| spawn(pool.task().weight(6).run(|| ())));
            assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
            wait(pool.run(|| ())).unwrap();
            wait(pool.try_submit(|| ()).unwrap()).unwrap();
            wait(wait(pool.enqueue(|| ())).unwrap()).unwrap();
            wait(wait(pool.reserve()).unwrap().submit(|| ())).unwrap();
            wait(pool.task().weight(4).priority(1).run(|| ())).unwrap();
            assert_settled(&pool, 6, capacity);
            gate.open();
            assert!(runs.into_iter().all(|run| wait(run).is_ok()));
        }
    }
}

#[test]
fn a_small_task_does_not_pass_a_large_one_that_waits_for_room() {
    for capacity in [0, 1] {
        for builder in each_growth() {
            let pool = builder.queue_capacity(capacity).build().unwrap();
            let (gate, _) = hold(&pool, 5);
            let log = Log::new();
            let mut large = spawn(pool.task().weight(LIMIT).run(log.task("large")));
            assert_pending!(large.poll());
            assert!(pool.task().weight(1).try_submit(|| ()).is_err());
            let mut small = spawn(pool.task().weight(1).run(log.task("small")));
            assert_pending!(small.poll());
            assert_settled(&pool, 5, capacity);
            gate.open();
            wait(small).unwrap();
            assert_eq!(log.get(), ["large", "small"]);
        }
    }
}

#[test]
fn a_small_waiter_starts_when_the_large_one_ahead_gives_up() {
    for capacity in [0, 1] {
        let pool = limited(4).queue_capacity(capacity).build().unwrap();
        let (gate, _) = hold(&pool, 5);
        let mut large = spawn(pool.task().weight(LIMIT).run(|| ()));
        let mut small = spawn(pool.task().weight(1).run(|| ()));
        assert_pending!(large.poll());
        assert_pending!(small.poll());
        drop(large);
        wait(small).unwrap();
        gate.open();
    }
}

#[test]
fn waiters_enter_in_order_whether_or_not_they_have_a_weight() {
    for capacity in [0, 1, 3] {
        let pool = limited(1).queue_capacity(capacity).build().unwrap();
        let (gate, _) = hold(&pool, 1);
        let log = Log::new();
        let run = |n: u64| spawn(pool.task().weight(n % 3 * 5).run(log.task(n)));
        let mut runs = Vec::from_iter((0..12).map(run));
        assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
        gate.open();
        assert!(runs.into_iter().all(|run| wait(run).is_ok()));
        assert_eq!(log.get(), Vec::from_iter(0..12), "capacity {capacity}");
    }
}

#[test]
fn queue_first_grows_for_tasks_that_fit_once_the_queue_is_full() {
    let builder = sized(1, 3).growth(Growth::QueueFirst).queue_capacity(2);
    let pool = builder.weight_limit(LIMIT).build().unwrap();
    let gate = Gate::new();
    let submit = || pool.task().weight(1).try_submit(gate.task());
    for _ in 0..3 {
        submit().unwrap();
    }
    gate.await_arrivals(1);
    assert_eq!(pool.stats().threads, 1);
    for _ in 0..2 {
        submit().unwrap();
    }
    gate.await_arrivals(3);
    assert!(submit().is_err());
    assert_settled(&pool, 3, 2);
    gate.open();
}

#[test]
fn the_discarding_policies_drop_tasks_that_wait_for_weight() {
    for (policy, kept) in [(RejectionPolicy::Discard, 'a'), (RejectionPolicy::DiscardOldest, 'b')] {
        let pool = limited(4).queue_capacity(1).rejection_policy(policy).build().unwrap();
        pool.prestart_all_core_threads();
        let (gate, _) = hold(&pool, 6);
        let log = Log::new();
        pool.task().weight(6).submit(log.task('a'));
        pool.task().weight(6).submit(log.task('b'));
        assert_settled(&pool, 6, 1);
        gate.open();
        finish(&pool);
        assert_eq!(log.get(), [kept]);
    }
}

#[test]
fn a_task_that_a_custom_policy_runs_is_outside_the_limit() {
    let policy = RejectionPolicy::custom(|task, _| task.run());
    let pool = limited(2).queue_capacity(0).rejection_policy(policy).build().unwrap();
    let (gate, _) = hold(&pool, 6);
    let own = pool.clone();
    let handle = pool.task().weight(6).submit(move || own.stats().running_weight);
    assert_eq!(wait(handle).unwrap(), 6);
    assert_settled(&pool, 6, 0);
    gate.open();
}

fn caller_runs(capacity: usize) -> ThreadPool {
    let builder = limited(1).queue_capacity(capacity);
    builder.rejection_policy(RejectionPolicy::CallerRuns).build().unwrap()
}

/// Keeps `weight` in use on a caller's thread until the gate is opened. The pool must be full.
fn hold_in_caller(pool: &ThreadPool, weight: u64) -> Gate {
    let gate = Gate::new();
    let pool = pool.clone();
    let pass = gate.task();
    thread::spawn(move || pool.task().weight(weight).submit(pass));
    gate.await_arrivals(1);
    gate
}

#[test]
fn a_callers_run_holds_its_weight_and_is_refused_if_it_does_not_fit() {
    let pool = caller_runs(0);
    let (gate, _) = hold(&pool, 6);
    let own = pool.clone();
    let fits = pool.task().weight(4).submit(move || own.stats().running_weight);
    assert_eq!(wait(fits).unwrap(), LIMIT);
    assert!(wait(pool.task().weight(4).submit(|| boom())).unwrap_err().is_panic());
    let error = wait(pool.task().weight(5).submit(|| ())).unwrap_err();
    assert_eq!(error.reject_reason(), Some(RejectReason::Saturated));
    assert_eq!(pool.task().weight(5).execute(|| ()).unwrap_err().reason(), RejectReason::Saturated);
    let stats = pool.stats();
    assert_eq!((stats.running_weight, stats.run_by_caller, stats.rejected), (6, 2, 2));
    gate.open();
}

#[test]
fn a_queued_task_waits_for_the_weight_of_a_callers_run_even_after_shutdown() {
    for is_shut_down in [false, true] {
        let pool = caller_runs(1);
        let (worker, _) = occupy(&pool, 1);
        let queued = pool.task().weight(6).submit(|| ());
        let caller = hold_in_caller(&pool, 6);
        if is_shut_down {
            pool.shutdown();
        }
        worker.open();
        until(|| pool.stats().active == 0);
        assert_settled(&pool, 6, 1);
        caller.open();
        wait(queued).unwrap();
        finish(&pool);
    }
}

#[test]
fn callers_runs_do_not_overlap_while_a_task_waits_for_weight() {
    let pool = caller_runs(1);
    let (worker, _) = hold(&pool, 1);
    let large = pool.task().weight(LIMIT).submit(|| ());
    let caller = hold_in_caller(&pool, 1);
    let error = wait(pool.task().weight(1).submit(|| ())).unwrap_err();
    assert_eq!(error.reject_reason(), Some(RejectReason::Saturated));
    assert!(wait(pool.submit(|| ())).is_ok());
    worker.open();
    caller.open();
    wait(large).unwrap();
}

#[test]
fn callers_runs_overlap_while_the_queued_tasks_would_fit_beside_them() {
    let pool = caller_runs(1);
    let (worker, _) = hold(&pool, 1);
    pool.submit(|| ());
    let callers = [(); 3].map(|()| hold_in_caller(&pool, 3));
    assert_settled(&pool, LIMIT, 1);
    worker.open();
    callers.iter().for_each(Gate::open);
}
