//! `run_timeout`, the timeouts of periodic runs, and the reason for an interrupt.

use std::time::Duration;

use surgepool::interrupt::Reason;
use surgepool::*;

use crate::support::*;

fn until_interrupted() -> Option<Reason> {
    interrupt::sleep(HOUR).unwrap_err();
    interrupt::reason()
}

#[test]
fn no_kind_of_waiting_counts() {
    let pool = bounded(1, 1).build().unwrap();
    let lanes = pool.lanes(1, 1);
    let (gate, _) = occupy(&pool, 1);
    let limit = ms(5);
    let queued = lanes.task(()).run_timeout(limit).submit(until_interrupted);
    let in_lane = lanes.task(()).run_timeout(limit).submit(until_interrupted);
    let mut waiting =
        tokio_test::task::spawn(pool.task().run_timeout(limit).run(until_interrupted));
    assert!(waiting.poll().is_pending());
    let_pass(4 * limit);
    assert_eq!((pool.stats().expired, pool.stats().timed_out), (0, 0));
    gate.open();
    for result in [wait(queued), wait(in_lane), wait(waiting)] {
        assert_eq!(result.unwrap(), Some(Reason::TimedOut));
    }
    assert_eq!(pool.stats().timed_out, 3);
}

#[test]
fn a_run_within_its_limit_is_left_alone_and_leaves_no_timer() {
    let pool = ThreadPool::single();
    for limit in [HOUR, Duration::MAX] {
        assert_eq!(wait(pool.task().run_timeout(limit).submit(interrupt::reason)).unwrap(), None);
    }
    finish(&pool);
    assert_eq!(pool.stats().timed_out, 0);
}

#[test]
fn the_earlier_of_the_two_limits_fires() {
    let pool = ThreadPool::single();
    let task = pool.task().timeout(HOUR).run_timeout(ms(1)).submit(until_interrupted);
    assert_eq!(wait(task).unwrap(), Some(Reason::TimedOut));
    let task = pool.task().timeout(ms(20)).run_timeout(HOUR).submit(until_interrupted);
    match wait(task) {
        Ok(reason) => assert_eq!(reason, Some(Reason::TimedOut)),
        Err(error) => assert!(error.is_expired()),
    }
    assert_eq!(pool.stats().timed_out + pool.stats().expired, 2);
}

#[test]
fn it_applies_to_a_task_that_its_caller_or_its_parent_runs() {
    let pool = bounded(1, 0).rejection_policy(RejectionPolicy::CallerRuns).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let task = within(move || pool.task().run_timeout(ms(1)).submit(until_interrupted));
    assert_eq!(wait(task).unwrap(), Some(Reason::TimedOut));
    gate.open();

    let pool = ThreadPool::single();
    let inner = pool.clone();
    let parent = pool.submit(move || {
        let child = inner.task().run_timeout(ms(1)).submit(until_interrupted);
        (child.blocking_join().unwrap(), interrupt::reason())
    });
    assert_eq!(wait(parent).unwrap(), (Some(Reason::TimedOut), None));
}

#[test]
fn it_applies_to_each_run_of_a_periodic_task() {
    let pool = ThreadPool::single();
    let reasons = Log::new();
    let log = reasons.clone();
    let run = move || log.push(until_interrupted());
    pool.task().run_timeout(ms(1)).schedule_with_fixed_delay(ms(0), ms(1), run);
    until(|| reasons.get().len() >= 3);
    finish(&pool);
    assert!(reasons.get().iter().all(|reason| *reason == Some(Reason::TimedOut)));
    assert_eq!(pool.stats().timed_out, pool.stats().completed);
}

#[test]
fn the_first_cause_of_an_interrupt_is_its_reason() {
    assert_eq!(interrupt::reason(), None);
    for (aborts_first, reason) in [(true, Reason::Aborted), (false, Reason::Shutdown)] {
        let pool = ThreadPool::single();
        let gate = Gate::new();
        let pass = gate.task();
        let task = pool.submit(move || (pass(), interrupt::reason()).1);
        gate.await_arrivals(1);
        if aborts_first {
            task.abort();
        }
        pool.shutdown_now();
        task.abort();
        gate.open();
        assert_eq!(wait(task).unwrap(), Some(reason));
    }
}

#[test]
fn a_periodic_task_that_cannot_keep_up_starves_no_other_timer() {
    for limit in [Duration::ZERO, ms(1)] {
        let pool = ThreadPool::fixed(2);
        pool.task().timeout(limit).schedule_at_fixed_rate(ms(0), Duration::from_nanos(100), || ());
        for _ in 0..3 {
            wait(pool.schedule(ms(10), || ())).unwrap();
        }
        finish(&pool);
    }
}
