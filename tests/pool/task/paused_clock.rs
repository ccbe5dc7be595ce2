use std::time::Duration;

use surgepool::*;
use tokio::time::{Instant, timeout};

use crate::support::*;

const LONG: Duration = Duration::from_secs(100);

fn work() {
    let_pass(ms(50));
}

fn paused<T: Send + 'static>(test: impl Future<Output = T> + Send + 'static) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    within(move || runtime.block_on(test))
}

#[test]
fn without_the_opt_in_the_clock_jumps() {
    let (pool, gate) = (ThreadPool::single(), Gate::new());
    paused(async move {
        let result = timeout(LONG, pool.submit(gate.task())).await;
        // The runtime's drop waits for the task.
        gate.open();
        assert!(result.is_err());
    });
}

#[test]
fn with_it_the_clock_waits_for_running_queued_and_waiting_tasks() {
    let pool = bounded(1, 1).hold_paused_clock(true).build().unwrap();
    // The second runtime shows that a hold belongs to the runtime that submitted.
    for pool in [pool.clone(), pool] {
        paused(async move {
            let start = Instant::now();
            timeout(LONG, pool.submit(work)).await.unwrap().unwrap();
            (0..2).for_each(|_| pool.execute(work).unwrap());
            timeout(LONG, pool.run(work)).await.unwrap().unwrap();
            let results = timeout(LONG, pool.invoke_all([work; 3])).await.unwrap();
            assert!(results.iter().all(Result::is_ok) && start.elapsed().is_zero());
        });
    }
}

#[test]
fn the_clock_moves_again_once_nothing_is_queued_or_running() {
    let pool = sized(1, 1).hold_paused_clock(true).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    paused(async move {
        let (_delayed, cancelled) = (pool.schedule(HOUR, || ()), pool.submit(|| ()));
        let _handed_back = pool.submit(|| ());
        assert!(cancelled.cancel());
        let _unrun = pool.shutdown_now();
        let start = Instant::now();
        tokio::time::sleep(HOUR).await;
        assert!(start.elapsed() >= HOUR);
    });
    gate.open();
}

#[test]
fn a_run_that_waits_for_room_holds_the_clock_only_once_it_is_in() {
    let pool = bounded(1, 0).on_thread_start(work).hold_paused_clock(true).build().unwrap();
    paused(async move {
        let permit = pool.reserve().await.unwrap();
        let release = async move {
            tokio::time::sleep(LONG / 2).await;
            drop(permit)
        };
        assert!(tokio::join!(timeout(LONG, pool.run(work)), release).0.is_ok());
    });
}
