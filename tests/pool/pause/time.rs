//! Timeouts, shedding, timers and tokio's clock during a pause.

use std::time::Instant;

use surgepool::*;
use tokio::time::MissedTickBehavior;

use super::{assert_holds, paused};
use crate::support::*;

#[test]
fn timeouts_run_in_the_queue_in_a_lane_and_among_the_waiters() {
    let pool = paused(bounded(1, 2));
    let lanes = pool.lanes(1, 1);
    lanes.task(()).submit(|| ());
    let in_lane = lanes.task(()).timeout(ms(5)).submit(|| ());
    assert!(wait(in_lane).unwrap_err().is_expired());
    let queued = pool.task().timeout(ms(5)).submit(|| ());
    assert!(wait(queued).unwrap_err().is_expired());
    pool.submit(|| ());
    assert!(wait(pool.task().timeout(ms(5)).run(|| ())).unwrap_err().is_expired());
    assert_holds(&pool, 2);
}

#[test]
fn a_run_timeout_does_not_count_the_pause() {
    let pool = paused(sized(1, 1));
    let handle = pool.task().run_timeout(ms(1)).submit(|| 7);
    assert_holds(&pool, 1);
    pool.resume();
    assert_eq!(wait(handle).unwrap(), 7);
}

#[test]
fn the_oldest_wait_includes_the_pause() {
    let pool = paused(sized(1, 1));
    pool.submit(|| ());
    let_pass(ms(20));
    assert!(pool.oldest_wait() >= ms(20));
}

#[test]
fn paused_time_does_not_count_towards_shedding() {
    let pool = paused(sized(1, 1).target_delay(ms(50)));
    let handles = [(); 20].map(|()| pool.submit(|| ()));
    // More than the 20 targets after which the pool would be overloaded.
    let_pass(ms(1_300));
    assert!(!pool.stats().overloaded);
    pool.resume();
    assert!(handles.into_iter().all(|handle| wait(handle).is_ok()));
}

#[test]
fn an_overloaded_pool_stops_shedding_while_it_is_paused_and_sheds_again_afterwards() {
    let pool = sized(1, 1).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    pool.execute(|| ()).unwrap();
    reconfigure(&pool, |config| config.target_delay = Some(ms(1)));
    until(|| pool.stats().overloaded);
    pool.pause();
    let handle = pool.submit(|| ());
    let_pass(ms(60));
    assert!(!handle.is_finished());
    pool.resume();
    assert_eq!(wait(handle).unwrap_err().reject_reason(), Some(RejectReason::Saturated));
    gate.open();
}

#[test]
fn a_delayed_task_that_falls_due_waits_even_if_the_queue_has_no_room() {
    for capacity in [0, 1] {
        let pool = paused(bounded(1, capacity));
        let handle = pool.schedule(ms(1), || 7);
        let_pass(ms(40));
        assert!(!handle.is_finished());
        assert_eq!(pool.stats().largest_threads, 0);
        pool.resume();
        assert_eq!(wait(handle).unwrap(), 7);
    }
}

#[test]
fn the_ticks_that_a_periodic_task_misses_become_one_run() {
    for missed in [MissedTickBehavior::Burst, MissedTickBehavior::Skip, MissedTickBehavior::Delay] {
        for is_running_at_pause in [false, true] {
            let pool = ThreadPool::fixed(2);
            let gate = Gate::new();
            let tick = gate.clone();
            if !is_running_at_pause {
                pool.pause();
            }
            let task = pool.task().missed_ticks(missed);
            task.schedule_at_fixed_rate(ms(0), ms(20), move || tick.pass());
            let before = usize::from(is_running_at_pause);
            gate.await_arrivals(before);
            pool.pause();
            gate.open();
            let_pass(ms(300));
            assert_eq!(gate.arrived(), before);

            let resumed = Instant::now();
            pool.resume();
            gate.await_arrivals(before + 5);
            let runs = gate.arrived() - before;
            // One run for the missed ticks, and one for a tick that comes at once.
            assert!(runs <= 2 + resumed.elapsed().as_millis() as usize / 20, "{missed:?}");
            finish(&pool);
        }
    }
}

#[test]
fn tokios_clock_moves_during_a_pause_and_is_held_again_afterwards() {
    let pool = bounded(1, 2).hold_paused_clock(true).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    let test = async move {
        let work = || let_pass(ms(30));
        let before = pool.submit(work);
        pool.pause();
        let during = pool.submit(work);
        let mut waiter = Box::pin(pool.run(work));
        assert!(futures::FutureExt::now_or_never(&mut waiter).is_none());
        gate.open();
        tokio::time::sleep(HOUR).await;

        pool.resume();
        let all = futures::future::try_join3(before, during, waiter);
        tokio::time::timeout(HOUR, all).await.unwrap().unwrap();
        tokio::time::sleep(HOUR).await;
    };
    within(move || runtime.block_on(test));
}
