use std::thread;

use futures::future::FusedFuture;
use surgepool::*;
use tokio_test::task::spawn;
use tokio_test::{assert_pending, assert_ready_ok};

use crate::support::*;

#[test]
fn a_handle_is_woken_once_the_result_is_there_and_is_cancel_safe() {
    let (pool, gate) = (ThreadPool::single(), Gate::new());
    let pass = gate.task();
    let mut handle = pool.submit(move || {
        pass();
        7
    });
    assert_pending!(spawn(&mut handle).poll());
    assert!(!handle.is_finished() && !handle.is_terminated());

    let mut moved = spawn(&mut handle);
    assert_pending!(moved.poll());
    assert!(!moved.is_woken());
    gate.open();
    until(|| moved.is_woken());
    assert_eq!(assert_ready_ok!(moved.poll()), 7);
    drop(moved);
    assert!(handle.is_finished() && handle.is_terminated());
}

#[test]
#[should_panic(expected = "used after it returned its result")]
fn polling_a_spent_handle_panics() {
    let mut handle = ThreadPool::single().submit(|| ());
    wait(&mut handle).unwrap();
    let _ = wait(handle);
}

#[test]
fn dropping_a_handle_detaches_and_the_result_is_dropped_once() {
    let (pool, drops) = (ThreadPool::single(), Count::new());
    let (gate, _) = occupy(&pool, 1);
    let [early, late] = [drops.token(), drops.token()].map(|token| pool.submit(move || token));
    let observers = [early.abort_handle(), late.abort_handle()];
    drop(early);
    gate.open();
    until(|| observers.iter().all(AbortHandle::is_finished));
    assert_eq!(drops.get(), 1);
    drop(late);
    assert_eq!((drops.get(), pool.stats().completed), (2, 3));
}

#[test]
fn a_dropped_handle_lets_go_of_its_waker() {
    let pool = ThreadPool::single();
    let (gate, mut busy) = occupy(&pool, 1);
    let mut task = spawn(());
    assert!(task.enter(|cx, _| std::pin::Pin::new(&mut busy[0]).poll(cx)).is_pending());
    assert_eq!(task.waker_ref_count(), 2);
    drop(busy);
    assert_eq!(task.waker_ref_count(), 1);
    gate.open();
}

#[test]
fn a_panic_comes_back_with_its_payload_and_message() {
    let pool = ThreadPool::single();
    let handle = pool.submit(|| std::panic::resume_unwind(Box::new(format!("code {}", 7))));
    let id = handle.id();
    let error = wait(handle).unwrap_err();
    assert!(error.is_panic() && !error.is_cancelled() && !error.is_rejected());
    assert!(!error.is_discarded() && !error.is_expired());
    assert_eq!(
        (error.id(), error.to_string()),
        (id, format!("task {id} panicked with message \"code 7\""))
    );
    assert_eq!(error.into_panic().downcast_ref::<String>().unwrap(), "code 7");
}

#[test]
fn an_error_that_is_no_panic_comes_back_from_try_into_panic() {
    let handle = ThreadPool::single().schedule(HOUR, || ());
    handle.abort();
    let error = wait(handle).unwrap_err().try_into_panic().unwrap_err();
    assert!(error.is_cancelled() && error.to_string().ends_with("was cancelled"));
}

#[test]
fn ids_are_unique_across_threads_and_pools() {
    let ids = || {
        let pool = ThreadPool::single();
        (0..2500).map(|_| pool.submit(|| ()).id()).collect::<Vec<_>>()
    };
    let threads = [(); 3].map(|()| thread::spawn(ids));
    let all: std::collections::HashSet<_> =
        threads.into_iter().flat_map(|t| t.join().unwrap()).collect();
    assert_eq!(all.len(), 7500);
}

/// How many finished handles an async task can await before it has to yield.
async fn longest_turn(pool: ThreadPool) -> usize {
    let handles: Vec<_> = (0..5000).map(|_| pool.submit(|| ())).collect();
    until(|| handles.iter().all(JoinHandle::is_finished));
    let (mut handles, mut longest) = (handles.into_iter().peekable(), 0);
    std::future::poll_fn(|cx| {
        for turn in 1.. {
            let Some(handle) = handles.peek_mut() else { break };
            std::task::ready!(std::pin::Pin::new(handle).poll(cx)).unwrap();
            handles.next();
            longest = longest.max(turn);
        }
        std::task::Poll::Ready(longest)
    })
    .await
}

#[test]
fn finished_handles_take_part_in_the_cooperative_budget() {
    for (workers, limit) in [(1, 128), (2, 128)] {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(workers).build().unwrap();
        assert_eq!(wait(runtime.spawn(longest_turn(ThreadPool::fixed(2)))).unwrap(), limit);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_combinator_gets_more_than_a_turn_of_results_in_one_poll() {
    use futures::StreamExt;
    let pool = ThreadPool::fixed(2);
    let handles: futures::stream::FuturesUnordered<_> =
        (0..20_000).map(|_| pool.submit(|| ())).collect();
    pool.idle().await;
    let (results, most) = (Count::new(), Count::new());
    let count = results.task();
    let mut drain = Box::pin(handles.for_each(move |_| {
        count();
        std::future::ready(())
    }));
    let watched = std::future::poll_fn(move |cx| {
        let (before, poll) = (results.get(), drain.as_mut().poll(cx));
        assert!(results.get() - before <= 128, "{} in poll {}", results.get() - before, most.add());
        poll
    });
    tokio::spawn(watched).await.unwrap();
}
