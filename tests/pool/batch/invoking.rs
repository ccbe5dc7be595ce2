use surgepool::*;
use tokio_test::task::spawn;

use crate::support::*;

type Attempt<T> = Box<dyn FnOnce() -> T + Send>;

#[test]
fn invoke_all_keeps_input_order_and_waits_for_room() {
    let pool = bounded(3, 1).build().unwrap();
    let results = wait(pool.invoke_all((0..500).map(|n| move || if n == 7 { boom() } else { n })));
    let seen: Vec<_> = results.into_iter().map(|result| result.map_err(|e| e.is_panic())).collect();
    assert_eq!(seen, (0..500).map(|n| if n == 7 { Err(true) } else { Ok(n) }).collect::<Vec<_>>());
    assert_eq!(pool.stats().rejected, 0);
    assert!(wait(pool.invoke_all(Vec::<Attempt<()>>::new())).is_empty());
}

#[test]
fn invoke_all_reports_the_rest_as_rejected_after_shutdown() {
    let (pool, gate) = (bounded(1, 0).build().unwrap(), Gate::new());
    let mut all = spawn(pool.invoke_all([(); 3].map(|()| gate.task())));
    assert!(all.poll().is_pending());
    pool.shutdown();
    gate.open();
    let reasons: Vec<_> = wait(all).iter().map(|r| r.as_ref().err()?.reject_reason()).collect();
    assert_eq!(reasons, [None, Some(RejectReason::Shutdown), Some(RejectReason::Shutdown)]);
}

#[test]
fn dropping_a_batch_aborts_what_is_outstanding() {
    let (pool, started) = (bounded(1, 2).build().unwrap(), Count::new());
    let sleeper = |_| {
        let start = started.task();
        move || {
            start();
            interrupt::sleep(HOUR)
        }
    };
    let mut all = spawn(pool.invoke_all((0..9).map(sleeper)));
    assert!(all.poll().is_pending());
    until(|| started.get() == 1);
    drop(all);
    let mut any = spawn(pool.invoke_any((0..9).map(sleeper)));
    wait(pool.idle());
    assert!(any.poll().is_pending());
    until(|| started.get() == 2);
    drop(any);
    wait(pool.idle());
    assert_eq!((started.get(), pool.stats().accepted, pool.stats().cancelled), (2, 6, 4));
}

#[test]
fn the_timed_form_returns_at_its_limit_while_tasks_still_wait_for_room() {
    let (pool, gate) = (bounded(1, 1).build().unwrap(), Gate::new());
    let tasks: [Attempt<()>; 5] = std::array::from_fn(|n| -> Attempt<()> {
        if n == 0 { Box::new(|| ()) } else { Box::new(gate.task()) }
    });
    // Every task must be submitted within the limit, so starting a thread is kept out of that.
    pool.prestart_core_thread();
    let mut all = spawn(pool.invoke_all_timeout(tasks, ms(1_000)));
    let _ = all.poll();
    gate.await_arrivals(1);
    let results = wait(all);
    assert!(
        results[0].is_ok() && results[1..].iter().all(|r| r.as_ref().unwrap_err().is_expired())
    );
    assert_eq!((results.len(), pool.stats().queued), (5, 0));
    gate.open();
    finish(&pool);
    assert_eq!(gate.arrived(), 1);
}

#[test]
fn the_timed_form_starts_nothing_after_its_limit() {
    let pool = ThreadPool::single();
    let results = wait(pool.invoke_all_timeout([|| (); 3], ms(0)));
    assert!(results.iter().all(|result| result.as_ref().unwrap_err().is_expired()));
    assert_eq!((results.len(), pool.stats().accepted), (3, 0));
}

#[test]
fn invoke_any_sees_a_winner_while_later_tasks_wait_for_room_and_aborts_the_rest() {
    let (pool, gate, late) = (bounded(2, 0).build().unwrap(), Gate::new(), Count::new());
    let (pass, count) = (gate.task(), late.task());
    let tasks: [Attempt<Result<i32, Interrupted>>; 3] = [
        Box::new(|| interrupt::sleep(HOUR).map(|()| 0)),
        Box::new(move || {
            pass();
            Ok(1)
        }),
        Box::new(move || {
            count();
            Ok(2)
        }),
    ];

    let mut any = spawn(pool.invoke_any(tasks));
    assert!(any.poll().is_pending());
    // So the winner leaves no room behind.
    reconfigure(&pool, |config| (config.core_threads, config.max_threads) = (1, 1));
    gate.open();
    until(|| any.is_woken());
    assert_eq!(tokio_test::assert_ready_ok!(any.poll()), 1);
    wait(pool.idle());
    assert_eq!(late.get(), 0);
}

#[test]
fn invoke_any_gives_every_failure_in_input_order() {
    let pool = ThreadPool::fixed(3);
    let task = |n| move || if n == 1 { boom() } else { Err::<(), _>(n) };
    let error = wait(pool.invoke_any((0..3).map(task))).unwrap_err();
    assert_eq!(error.to_string(), "all 3 tasks failed, the first with: 0");
    use TaskFailure::{Join, Returned};
    assert!(matches!(error.failures(), [Returned(0), Join(e), Returned(2)] if e.is_panic()));
    assert!(wait(pool.invoke_any((0..0).map(task))).unwrap_err().into_failures().is_empty());
}
