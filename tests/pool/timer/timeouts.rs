use std::time::Instant;

use surgepool::*;

use crate::support::*;

/// Retries until the task gets to start, which a busy machine may keep it from doing in time.
fn once_started<T>(submit: impl Fn() -> JoinHandle<T>) -> T {
    let mut output = None;
    until(|| {
        output = wait(submit()).inspect_err(|error| assert!(error.is_expired())).ok();
        output.is_some()
    });
    output.unwrap()
}

#[test]
fn a_queued_task_expires_while_every_worker_is_busy() {
    let (pool, drops) = (bounded(1, 1).build().unwrap(), Count::new());
    let (gate, _) = occupy(&pool, 1);
    let start = Instant::now();
    let error = wait(pool.task().timeout(ms(20)).submit(drops.holder())).unwrap_err();
    assert!(error.is_expired() && start.elapsed() >= ms(20));
    assert_eq!(std::io::Error::from(error).kind(), std::io::ErrorKind::TimedOut);
    assert_eq!((drops.get(), pool.stats().expired), (1, 1));
    assert!(pool.try_submit(|| ()).is_ok());
    gate.open();
}

#[test]
fn a_task_with_no_time_at_all_never_starts() {
    let pool = ThreadPool::fixed(2);
    for _ in 0..200 {
        assert!(wait(pool.task().timeout(ms(0)).submit(|| ())).unwrap_err().is_expired());
    }
    let inner = pool.clone();
    let nested = pool.submit(move || inner.task().timeout(ms(0)).submit(|| ()).blocking_join());
    assert!(wait(nested).unwrap().unwrap_err().is_expired());
    assert_eq!((pool.stats().accepted, pool.stats().expired), (202, 201));
}

#[test]
fn a_running_task_is_interrupted_and_returns_its_own_result() {
    let pool = ThreadPool::single();
    let slept = once_started(|| pool.task().timeout(ms(20)).submit(|| interrupt::sleep(HOUR)));
    assert_eq!(slept, Err(Interrupted));
}

#[test]
fn a_scheduled_task_counts_its_limit_from_its_due_time() {
    let (pool, start) = (ThreadPool::single(), Instant::now());
    let (gate, _) = occupy(&pool, 1);
    assert!(wait(pool.task().timeout(ms(10)).schedule(ms(30), || ())).unwrap_err().is_expired());
    assert!(start.elapsed() >= ms(40));
    gate.open();
}

#[test]
fn the_limit_of_run_covers_its_wait_for_room() {
    let pool = bounded(1, 0).build().unwrap();
    let (gate, busy) = occupy(&pool, 1);
    assert!(wait(pool.task().timeout(ms(5)).run(|| ())).unwrap_err().is_expired());
    assert_eq!(pool.stats().expired, 1);
    gate.open();
    busy.into_iter().for_each(|handle| wait(handle).unwrap());
    assert!(pool.try_submit(|| ()).is_ok());
}

#[test]
fn a_series_has_its_limit_for_each_run_and_goes_on() {
    let (pool, seen) = (ThreadPool::single(), Log::new());
    let (gate, _) = occupy(&pool, 1);
    let log = seen.clone();
    let handle = pool.task().timeout(ms(10)).schedule_with_fixed_delay(ms(0), ms(1), move || {
        log.push((interrupt::is_requested(), interrupt::sleep(HOUR).is_err()));
    });
    until(|| pool.stats().expired >= 2);
    gate.open();
    until(|| seen.get().iter().skip(1).any(|run| *run == (false, true)));
    assert!(!handle.is_finished());
    finish(&pool);
}

#[test]
fn the_limit_follows_a_task_that_runs_outside_the_pool() {
    let pool = bounded(1, 0).rejection_policy(RejectionPolicy::CallerRuns).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    assert!(wait(pool.task().timeout(ms(0)).submit(|| ())).unwrap_err().is_expired());
    let slept = within(move || {
        once_started(|| pool.task().timeout(ms(20)).submit(|| interrupt::sleep(HOUR)))
    });
    assert_eq!(slept, Err(Interrupted));
    gate.open();
}
