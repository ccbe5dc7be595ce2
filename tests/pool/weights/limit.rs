//! When a task takes and returns its weight, and which task goes next.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use futures::future::join_all;
use surgepool::*;
use tokio::io::AsyncWriteExt;

use super::*;

#[test]
fn a_limit_of_zero_is_an_error() {
    let error = ThreadPool::builder().weight_limit(0).build().unwrap_err();
    assert!(error.to_string().contains("weight_limit"), "{error}");
}

#[test]
fn the_limit_outlasts_a_new_config() {
    let pool = limited(2).config(ThreadPool::fixed(3).config()).build().unwrap();
    pool.set_config(ThreadPool::fixed(4).config()).unwrap();
    let (gate, _) = hold(&pool, LIMIT);
    pool.task().weight(1).submit(|| ());
    assert_settled(&pool, LIMIT, 1);
    gate.open();
}

#[test]
fn without_a_limit_any_weight_runs_and_is_counted() {
    let pool = ThreadPool::fixed(3);
    let (small, _) = hold(&pool, 7);
    let large = [(); 2].map(|()| hold(&pool, u64::MAX).0);
    assert_eq!(pool.stats().running_weight, u64::MAX);
    large.iter().for_each(Gate::open);
    until(|| pool.stats().running_weight == 7);
    small.open();
}

#[test]
fn weights_near_the_largest_limit_do_not_overflow() {
    let pool = sized(2, 2).weight_limit(u64::MAX).build().unwrap();
    let (gate, _) = hold(&pool, u64::MAX - 1);
    let next = pool.task().weight(u64::MAX).submit(|| ());
    assert_settled(&pool, u64::MAX - 1, 1);
    gate.open();
    wait(next).unwrap();
}

#[test]
fn the_running_weights_never_exceed_the_limit_and_every_task_runs() {
    for builder in
        [each_growth(), each_growth().map(|builder| builder.cpu_limit(2))].into_iter().flatten()
    {
        let pool = builder.build().unwrap();
        for capacity in [None, Some(0), Some(1), Some(5)] {
            reconfigure(&pool, |config| config.queue_capacity = capacity);
            let lanes = pool.lanes(2, 3).with_shares(|key| *key as u32);
            let in_use = Arc::new(AtomicU64::new(0));
            let run = |n: u64| {
                let weight = n * 7 % (LIMIT + 1);
                let in_use = in_use.clone();
                let task = if n % 2 == 0 { pool.task() } else { lanes.task(n % 5) };
                task.weight(weight).priority(n as i32 % 3).run(move || {
                    let total = in_use.fetch_add(weight, SeqCst) + weight;
                    std::thread::yield_now();
                    in_use.fetch_sub(weight, SeqCst);
                    total
                })
            };
            for total in wait(join_all((0..300).map(run))) {
                assert!(total.unwrap() <= LIMIT);
            }
            wait(pool.idle());
            assert_eq!(pool.stats().running_weight, 0);
        }
    }
}

#[test]
fn a_task_that_waits_for_weight_is_an_ordinary_queued_task_with_no_thread() {
    for builder in each_growth() {
        let pool = builder.build().unwrap();
        let (gate, _) = hold(&pool, 6);
        let handles = [(); 3].map(|()| pool.task().weight(5).submit(|| ()));
        assert_settled(&pool, 6, 3);
        assert_eq!(pool.stats().largest_threads, 1);
        assert_eq!(pool.queued_tasks().len(), 3);
        assert!(pool.oldest_wait() >= ms(20));
        gate.open();
        assert!(handles.into_iter().all(|handle| wait(handle).is_ok()));
    }
}

#[test]
fn weight_that_comes_free_starts_as_many_tasks_as_fit_exactly() {
    for builder in each_growth() {
        let pool = builder.build().unwrap();
        let (first, _) = hold(&pool, LIMIT);
        let gate = Gate::new();
        for _ in 0..7 {
            pool.task().weight(2).submit(gate.task());
        }
        first.open();
        gate.await_arrivals(5);
        assert_settled(&pool, LIMIT, 2);
        gate.open();
    }
}

#[test]
fn weight_is_back_by_the_time_a_result_or_a_panic_arrives() {
    let pool = limited(2).build().unwrap();
    for _ in 0..100 {
        wait(pool.task().weight(LIMIT).submit(|| ())).unwrap();
        assert_eq!(pool.stats().running_weight, 0);
        assert!(wait(pool.task().weight(LIMIT).submit(|| boom())).unwrap_err().is_panic());
        assert_eq!(pool.stats().running_weight, 0);
    }
}

#[test]
fn a_task_whose_before_task_panics_gives_its_weight_back() {
    let pool = limited(1).before_task(|_| boom()).build().unwrap();
    for _ in 0..2 {
        assert!(wait(pool.task().weight(LIMIT).submit(|| ())).unwrap_err().is_panic());
    }
}

#[test]
fn an_interrupted_task_keeps_its_weight_until_it_returns() {
    let pool = limited(2).build().unwrap();
    let (gate, running) = hold(&pool, 6);
    let next = pool.task().weight(6).submit(|| ());
    running.abort();
    assert_settled(&pool, 6, 1);
    gate.open();
    wait(next).unwrap();
}

#[test]
fn only_weightless_and_more_urgent_tasks_pass_one_that_does_not_fit() {
    for builder in each_growth() {
        let pool = builder.build().unwrap();
        let (gate, _) = hold(&pool, 5);
        let log = Log::new();
        let submit = |name, weight, priority| {
            pool.task().weight(weight).priority(priority).submit(log.task(name))
        };
        submit("large", LIMIT, 0);
        submit("small", 1, 0);
        submit("lowly", LIMIT, -1);
        wait(submit("weightless", 0, -9)).unwrap();
        wait(submit("urgent", 5, 1)).unwrap();
        assert_settled(&pool, 5, 3);
        gate.open();
        wait(pool.idle());
        assert_eq!(log.get(), ["weightless", "urgent", "large", "small", "lowly"]);
    }
}

#[test]
fn tasks_that_all_fit_start_by_priority_and_arrival_whatever_they_weigh() {
    let pool = limited(1).build().unwrap();
    let (gate, _) = hold(&pool, 1);
    let log = Log::new();
    let tasks = [(3, 0), (0, 0), (9, 1), (0, 1), (10, 0), (0, 0), (1, 2), (2, 0)];
    for (n, (weight, priority)) in tasks.into_iter().enumerate() {
        pool.task().weight(weight).priority(priority).submit(log.task(n));
    }
    gate.open();
    wait(pool.idle());
    assert_eq!(log.get(), [6, 2, 3, 0, 1, 4, 5, 7]);
}

#[test]
fn small_tasks_start_once_the_large_one_ahead_is_cancelled_or_expires() {
    for builder in each_growth() {
        let pool = builder.build().unwrap();
        let (gate, _) = hold(&pool, 5);
        let large = pool.task().weight(6).submit(|| ());
        let small = pool.task().weight(1).submit(|| ());
        assert!(large.cancel());
        wait(small).unwrap();

        let large = pool.task().weight(6).timeout(ms(20)).submit(|| ());
        wait(pool.task().weight(1).submit(|| ())).unwrap();
        assert!(wait(large).unwrap_err().is_expired());
        gate.open();
    }
}

#[test]
fn a_task_that_waits_for_weight_can_be_shed() {
    let pool = limited(2).build().unwrap();
    let (gate, _) = hold(&pool, 6);
    reconfigure(&pool, |config| config.target_delay = Some(ms(1)));
    let error = wait(pool.task().weight(6).submit(|| ())).unwrap_err();
    assert_eq!(error.reject_reason(), Some(RejectReason::Saturated));
    assert_eq!(pool.stats().shed, 1);
    gate.open();
}

#[test]
fn a_task_in_a_lane_takes_no_weight_and_blocks_nobody_before_its_turn() {
    let pool = limited(4).build().unwrap();
    let lanes = pool.lanes(1, 9);
    let gate = Gate::new();
    let log = Log::new();
    lanes.task(()).weight(1).submit(gate.task());
    lanes.task(()).weight(LIMIT).submit(log.task(1));
    lanes.task(()).submit(log.task(2));
    gate.await_arrivals(1);
    let (other, _) = hold(&pool, 9);
    gate.open();
    until(|| pool.stats().active == 1);
    // The weightless task keeps its place in the lane.
    assert_settled(&pool, 9, 2);
    other.open();
    wait(pool.idle());
    assert_eq!(log.get(), [1, 2]);
}

#[test]
fn delayed_and_periodic_tasks_need_their_weight_for_each_run_and_only_then() {
    let pool = limited(4).build().unwrap();
    pool.task().weight(LIMIT).schedule(HOUR, || ());
    let runs = Count::new();
    let periodic = pool.task().weight(6).schedule_at_fixed_rate(ms(0), ms(1), runs.task());
    until(|| runs.get() >= 3);
    let (gate, _) = hold(&pool, 6);
    let before = runs.get();
    let delayed = pool.task().weight(6).schedule(ms(1), || ());
    until(|| pool.stats().queued == 2);
    assert_settled(&pool, 6, 2);
    assert_eq!(runs.get(), before);
    gate.open();
    wait(delayed).unwrap();
    until(|| runs.get() >= before + 3);
    periodic.abort();
}

#[test]
fn streams_and_writers_go_on_while_tasks_wait_for_weight() {
    let pool = limited(2).queue_capacity(1).build().unwrap();
    let (gate, _) = hold(&pool, LIMIT);
    pool.task().weight(1).submit(|| ());
    assert_eq!(wait(futures::StreamExt::count(pool.stream(2, 0..20))), 20);
    let mut writer = pool.writer(2, Vec::new());
    wait(writer.write_all(b"text")).unwrap();
    assert_eq!(wait(writer.into_inner()).unwrap(), b"text");
    gate.open();
}

#[test]
fn shutdown_runs_the_tasks_that_wait_for_weight_within_the_limit() {
    for builder in each_growth() {
        let pool = builder.build().unwrap();
        pool.prestart_all_core_threads();
        let (first, _) = hold(&pool, LIMIT);
        let gate = Gate::new();
        for _ in 0..3 {
            pool.task().weight(5).submit(gate.task());
        }
        pool.shutdown();
        assert_settled(&pool, LIMIT, 3);
        first.open();
        gate.await_arrivals(2);
        assert_settled(&pool, LIMIT, 1);
        gate.open();
        wait(pool.terminated());
        assert_eq!(pool.stats().completed, 4);
    }
}

#[test]
fn shutdown_now_hands_back_tasks_that_are_then_outside_the_limit() {
    let pool = limited(2).build().unwrap();
    let (gate, _) = hold(&pool, LIMIT);
    let own = pool.clone();
    let handle = pool.task().weight(5).submit(move || own.stats().running_weight);
    pool.shutdown_now().into_iter().for_each(Task::run);
    assert_eq!(wait(handle).unwrap(), LIMIT);
    gate.open();
    wait(pool.terminated());
    assert_eq!(pool.stats().running_weight, 0);
}

#[test]
fn a_graceful_shutdown_lists_the_tasks_that_never_got_their_weight() {
    let pool = limited(2).build().unwrap();
    let (gate, _) = hold(&pool, LIMIT);
    let queued = pool.task().weight(1).submit(|| ());
    let report = wait(pool.shutdown_gracefully(ms(1), ms(1)));
    assert_eq!(Vec::from_iter(report.unrun.iter().map(TaskInfo::id)), [queued.id()]);
    assert_eq!(report.stuck.len(), 1);
    gate.open();
    wait(pool.terminated());
}

#[test]
fn a_task_whose_thread_cannot_start_leaves_no_weight_behind() {
    let pool = flaky(limited(1), |call| call == 1);
    let first = wait(pool.task().weight(LIMIT).submit(|| ()));
    assert_eq!(first.unwrap_err().reject_reason(), Some(RejectReason::SpawnFailed));
    assert_eq!(pool.stats().running_weight, 0);
    wait(pool.task().weight(LIMIT).submit(|| ())).unwrap();
}
