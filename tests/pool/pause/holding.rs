//! What a paused pool accepts, and what it starts.

use futures::{StreamExt, stream};
use surgepool::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_test::assert_pending;
use tokio_test::task::spawn;

use super::{assert_holds, paused};
use crate::support::*;

const GROWTHS: [Growth; 2] = [Growth::QueueFirst, Growth::Eager];

#[test]
fn one_resume_undoes_any_number_of_pauses_on_any_clone() {
    let pool = ThreadPool::single();
    pool.resume();
    assert!(!pool.is_paused());
    pool.pause();
    pool.clone().pause();
    assert!(pool.is_paused());
    assert_eq!(pool.state(), State::Running);
    pool.clone().resume();
    assert!(!pool.is_paused());
    assert_eq!(wait(pool.submit(|| 7)).unwrap(), 7);
}

#[test]
fn no_thread_starts_for_a_queued_task_even_if_the_limits_are_raised() {
    for growth in GROWTHS {
        let pool = paused(sized(2, 4).queue_capacity(5).growth(growth));
        let handles = [(); 5].map(|()| pool.submit(|| ()));
        assert!(pool.try_submit(|| ()).is_err());
        reconfigure(&pool, |config| {
            config.core_threads = 6;
            config.max_threads = 8;
        });
        assert_holds(&pool, 5);
        assert_eq!(pool.stats().largest_threads, 0);
        pool.resume();
        assert!(handles.into_iter().all(|handle| wait(handle).is_ok()));
    }
}

#[test]
fn running_tasks_finish_and_their_workers_take_nothing_more() {
    for growth in GROWTHS {
        let pool = sized(2, 2).growth(growth).build().unwrap();
        let (gate, running) = occupy(&pool, 2);
        let ran = Count::new();
        pool.submit(ran.task());
        pool.pause();
        gate.open();
        assert!(running.into_iter().all(|handle| wait(handle).is_ok()));
        until(|| pool.stats().idle == 2);
        pool.submit(ran.task());
        assert_holds(&pool, 2);
        assert_eq!(ran.get(), 0);
        pool.resume();
        until(|| ran.get() == 2);
    }
}

#[test]
fn no_task_leaves_the_queue_once_pause_has_returned() {
    let pool = ThreadPool::fixed(3);
    for _ in 0..200 {
        for _ in 0..30 {
            pool.submit(|| ());
        }
        pool.pause();
        let queued = pool.stats().queued;
        until(|| pool.stats().active == 0);
        assert_eq!(pool.stats().queued, queued);
        pool.resume();
    }
    wait(pool.idle());
    assert_eq!(pool.stats().completed, 6_000);
}

#[test]
fn tasks_outlast_the_workers_that_leave_during_a_pause() {
    let pool = sized(0, 2).keep_alive(ms(1)).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    pool.pause();
    let queued = pool.submit(|| 7);
    gate.open();
    until(|| pool.stats().active == 0);
    assert_holds(&pool, 1);
    pool.resume();
    assert_eq!(wait(queued).unwrap(), 7);
}

#[test]
fn queued_tasks_can_be_cancelled_and_the_rest_start_by_priority_and_arrival() {
    let pool = paused(sized(1, 1));
    let log = Log::new();
    let submit = |(name, priority)| pool.task().priority(priority).submit(log.task(name));
    let handles = [('a', 0), ('b', 1), ('c', 0), ('d', 1), ('e', 2)].map(submit);
    assert!(handles[4].cancel());
    assert_holds(&pool, 4);
    pool.resume();
    wait(pool.idle());
    assert_eq!(log.get(), ['b', 'd', 'a', 'c']);
}

#[test]
fn it_accepts_up_to_the_queues_capacity_and_then_callers_wait() {
    for growth in GROWTHS {
        for capacity in [0, 1, 4] {
            let pool = paused(sized(1, 3).queue_capacity(capacity).growth(growth));
            // An idle worker adds no room.
            pool.prestart_all_core_threads();
            for _ in 0..capacity {
                pool.execute(|| ()).unwrap();
            }
            assert_eq!(pool.try_submit(|| ()).unwrap_err().reason(), RejectReason::Saturated);
            let mut run = spawn(pool.run(|| 1));
            let mut enqueue = spawn(pool.enqueue(|| 2));
            let mut reserve = spawn(pool.reserve());
            assert_pending!(run.poll());
            assert_pending!(enqueue.poll());
            assert_pending!(reserve.poll());
            assert_holds(&pool, capacity);
            assert_eq!(pool.stats().waiting, 3);

            pool.resume();
            assert_eq!(wait(run).unwrap(), 1);
            assert_eq!(wait(wait(enqueue).unwrap()).unwrap(), 2);
            assert_eq!(wait(wait(reserve).unwrap().submit(|| 3)).unwrap(), 3);
        }
    }
}

#[test]
fn a_waiter_takes_the_room_that_a_cancelled_task_leaves() {
    let pool = paused(bounded(1, 1));
    let queued = pool.submit(|| ());
    let mut enqueue = spawn(pool.enqueue(|| 7));
    assert_pending!(enqueue.poll());
    assert!(queued.cancel());
    let handle = wait(enqueue).unwrap();
    assert_holds(&pool, 1);
    pool.resume();
    assert_eq!(wait(handle).unwrap(), 7);
}

#[test]
fn a_permit_from_before_the_pause_is_honoured_but_its_task_waits() {
    for growth in GROWTHS {
        for capacity in [0, 1] {
            let pool = sized(1, 2).queue_capacity(capacity).growth(growth).build().unwrap();
            let permits = [(); 2].map(|()| wait(pool.reserve()).unwrap());
            pool.pause();
            let gate = Gate::new();
            for permit in permits {
                permit.submit(gate.task());
            }
            assert_holds(&pool, 2);
            gate.open();
            pool.resume();
            gate.await_arrivals(2);
        }
    }
}

#[test]
fn caller_runs_refuses_as_abort_does_until_the_pool_resumes() {
    for capacity in [0, 1] {
        let pool = paused(bounded(1, capacity).rejection_policy(RejectionPolicy::CallerRuns));
        let gate = Gate::new();
        for _ in 0..capacity {
            pool.submit(gate.task());
        }
        let ran = Count::new();
        let error = wait(pool.submit(ran.task())).unwrap_err();
        assert_eq!(error.reject_reason(), Some(RejectReason::Saturated));
        assert_eq!(pool.execute(ran.task()).unwrap_err().reason(), RejectReason::Saturated);
        assert_eq!((ran.get(), pool.stats().rejected), (0, 2));

        pool.resume();
        until(|| pool.stats().queued == 0);
        pool.submit(gate.task());
        pool.submit(ran.task());
        assert_eq!(ran.get(), 1);
        gate.open();
    }
}

#[test]
fn the_other_policies_apply_as_in_any_full_pool() {
    let custom = RejectionPolicy::custom(|task, _| task.run());
    for (policy, expected) in [
        (RejectionPolicy::Abort, "a"),
        (RejectionPolicy::Discard, "a"),
        (RejectionPolicy::DiscardOldest, "b"),
        (custom, "ba"),
    ] {
        let pool = paused(bounded(1, 1).rejection_policy(policy));
        pool.prestart_all_core_threads();
        let log = Log::new();
        pool.submit(log.task('a'));
        pool.submit(log.task('b'));
        assert_holds(&pool, 1);
        finish(&pool);
        assert_eq!(String::from_iter(log.get()), expected);
    }
}

#[test]
fn resuming_keeps_to_the_growth_rule_and_max_threads() {
    for (growth, threads) in [(Growth::QueueFirst, 2), (Growth::Eager, 4)] {
        let pool = paused(sized(2, 4).growth(growth));
        let gate = Gate::new();
        for _ in 0..10 {
            pool.submit(gate.task());
        }
        pool.resume();
        gate.await_arrivals(threads);
        let stats = pool.stats();
        assert_eq!((stats.threads, stats.queued), (threads, 10 - threads));
        gate.open();
    }
}

#[test]
fn resuming_keeps_to_the_weight_limit() {
    let pool = paused(sized(8, 8).weight_limit(10));
    let gate = Gate::new();
    for _ in 0..6 {
        pool.task().weight(4).submit(gate.task());
    }
    assert_holds(&pool, 6);
    assert_eq!(pool.stats().running_weight, 0);
    pool.resume();
    gate.await_arrivals(2);
    let stats = pool.stats();
    assert_eq!((stats.running_weight, stats.queued), (8, 4));
    gate.open();
    wait(pool.idle());
}

#[test]
fn a_lane_stops_between_two_tasks_and_goes_on_in_order() {
    let pool = ThreadPool::fixed(4);
    let lanes = pool.lanes(1, 9);
    let gate = Gate::new();
    let first = lanes.task(()).submit(gate.task());
    gate.await_arrivals(1);
    let log = Log::new();
    for n in 0..9 {
        lanes.task(()).submit(log.task(n));
    }
    pool.pause();
    gate.open();
    wait(first).unwrap();
    until(|| pool.stats().active == 0);
    assert_holds(&pool, 9);
    pool.resume();
    wait(pool.idle());
    assert_eq!(log.get(), Vec::from_iter(0..9));
}

#[test]
fn streams_maps_readers_and_writers_wait_and_lose_nothing() {
    for capacity in [0, 1, 9] {
        let pool = paused(bounded(2, capacity));
        let mut items = spawn(pool.stream(2, 0..20).map(Result::unwrap).collect::<Vec<_>>());
        let mapped = pool.map(stream::iter(0..20), 2, |n| n);
        let mut mapped = spawn(mapped.map(Result::unwrap).collect::<Vec<_>>());
        let mut read = spawn(async {
            let mut text = String::new();
            pool.reader(2, &b"text"[..]).read_to_string(&mut text).await.unwrap();
            text
        });
        let mut written = spawn(async {
            let mut writer = pool.writer(2, Vec::new());
            writer.write_all(b"text").await.unwrap();
            writer.into_inner().await.unwrap()
        });
        assert_pending!(items.poll());
        assert_pending!(mapped.poll());
        assert_pending!(read.poll());
        assert_pending!(written.poll());
        assert_eq!(pool.stats().largest_threads, 0);

        pool.resume();
        let (items, mapped, read, written) =
            wait(futures::future::join4(items, mapped, read, written));
        assert_eq!(items, Vec::from_iter(0..20));
        assert_eq!(mapped, items);
        assert_eq!(read, "text");
        assert_eq!(written, b"text");
    }
}
