//! Workloads whose cost should be in proportion to `count`. The `growth` benchmark times them too.

use std::sync::mpsc;
use std::task::{Context, Waker};

use surgepool::{
    Builder, JoinHandle, RejectionPolicy, TaskSet, ThreadPool, WorkerLocal, interrupt,
};

use crate::support::*;

/// The names of `count` kinds.
pub fn kinds(count: usize) -> Vec<&'static str> {
    (0..count).map(|n| &*format!("kind {n}").leak()).collect()
}

/// A permutation of `0..count` with no order to it.
fn scattered(count: usize) -> impl Iterator<Item = usize> {
    (0..count as u64).map(move |n| (n * 2_654_435_761 % count as u64) as usize)
}

fn limited(threads: usize) -> Builder {
    sized(threads, threads).cpu_limit(2)
}

/// Has one worker run `count` tasks that were all queued before it began.
fn queue_and_run(pool: &ThreadPool, count: usize, submit: impl Fn(usize) -> JoinHandle<()>) {
    let (gate, _) = occupy(pool, 1);
    let handles: Vec<_> = scattered(count).map(submit).collect();
    gate.open();
    wait(pool.idle());
    assert!(handles.into_iter().all(|handle| handle.blocking_join().is_ok()));
}

fn begin<F: Future>(future: F) -> std::pin::Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    future
}

pub fn plain_tasks(count: usize) {
    let pool = ThreadPool::single();
    queue_and_run(&pool, count, |_| pool.submit(|| ()));
}

pub fn priorities(count: usize) {
    let pool = ThreadPool::single();
    queue_and_run(&pool, count, |n| pool.task().priority(n as i32).submit(|| ()));
}

pub fn timeouts(count: usize) {
    let pool = ThreadPool::single();
    queue_and_run(&pool, count, |n| pool.task().timeout(HOUR + ms(n as u64)).submit(|| ()));
}

pub fn queued_kinds(count: usize) {
    let pool = limited(1).build().unwrap();
    let kinds = kinds(count / 4);
    let submit = |n| pool.task().kind(kinds[n / 4]).priority(n as i32 % 3).submit(|| ());
    queue_and_run(&pool, count, submit);
}

pub fn profile_of_kinds(count: usize) {
    let pool = sized(1, 1).profile(true).build().unwrap();
    let kinds = kinds(count);
    queue_and_run(&pool, count, |n| pool.task().kind(kinds[n]).submit(|| ()));
    assert_eq!(pool.profile().len(), count + 1);
}

pub fn cancelled_tail_behind_a_long_run(count: usize) {
    let pool = sized(2, 2).cpu_limit(2).build().unwrap();
    let task = || pool.task().kind("job");
    let treadmill = Treadmill::default();
    task().submit(treadmill.task());
    until(|| treadmill.arrived() == 1);
    // A throttled task makes the pool take samples, which find the run long.
    let gate = Gate::new();
    task().submit(gate.task());
    gate.await_arrivals(1);
    limit_threads(&pool, 3);
    reconfigure(&pool, |config| config.cpu_limit = Some(1));
    let_pass(ms(5));
    wait(task().submit(|| ())).unwrap();

    pool.pause();
    let mut handles: Vec<_> = (0..count).map(|_| task().submit(|| ())).collect();
    assert!(handles.drain(count * 2 / 3..).all(|handle| handle.cancel()));
    reconfigure(&pool, |config| config.cpu_limit = Some(2));
    pool.resume();
    gate.open();
    wait(handles.pop().unwrap()).unwrap();
}

fn discarding(builder: Builder, capacity: usize) -> ThreadPool {
    let policy = RejectionPolicy::DiscardOldest;
    builder.queue_capacity(capacity).rejection_policy(policy).build().unwrap()
}

pub fn discards_after_many_kinds(count: usize) {
    let pool = discarding(limited(1), 1);
    let (gate, _) = occupy(&pool, 1);
    for kind in kinds(count) {
        pool.task().kind(kind).submit(|| ());
    }
    assert_eq!(pool.stats().discarded as usize, count - 1);
    gate.open();
}

pub fn discards_among_queued_kinds(count: usize) {
    let pool = discarding(limited(1), count / 2);
    let (gate, _) = occupy(&pool, 1);
    for kind in kinds(count) {
        pool.task().kind(kind).submit(|| ());
    }
    assert_eq!(pool.stats().discarded as usize, count / 2);
    gate.open();
}

/// The first task is kept for a worker that is slow to start, and a lane's tasks cannot be discarded.
pub fn discards_behind_tasks_that_stay(count: usize) {
    let gate = Gate::new();
    let held = gate.clone();
    let pool = discarding(sized(1, 1).on_thread_start(move || held.pass()), count / 2);
    let first = pool.submit(|| ());
    gate.await_arrivals(1);
    // The worker is now free, and has no task of its own.
    assert!(first.cancel());
    pool.submit(|| ());
    let lanes = pool.lanes(1, 0);
    for key in 0..count / 4 {
        lanes.task(key).execute(|| ()).unwrap();
    }
    for _ in 0..count {
        pool.submit(|| ());
    }
    assert_eq!(pool.stats().discarded as usize, count - count / 4);
    gate.open();
}

pub fn keys(count: usize) {
    let pool = ThreadPool::single();
    let lanes = pool.lanes(1, 1);
    queue_and_run(&pool, count, |n| lanes.task(n / 2).submit(|| ()));
}

pub fn keys_with_shares_and_weights(count: usize) {
    let pool = sized(1, 1).weight_limit(10).build().unwrap();
    let lanes = pool.lanes(2, 2).with_shares(|key| *key as u32 % 7);
    queue_and_run(&pool, count, |n| lanes.task(n / 4).weight(n as u64 % 5).submit(|| ()));
}

fn kinds_of_two_keys(builder: Builder, count: usize) {
    let pool = builder.build().unwrap();
    let lanes = pool.lanes(count, 0).with_shares(|_| 1);
    let kinds = kinds(count);
    queue_and_run(&pool, count, |n| lanes.task(n % 2).kind(kinds[n]).submit(|| ()));
}

pub fn kinds_with_shares(count: usize) {
    kinds_of_two_keys(sized(1, 1), count);
}

pub fn kinds_with_shares_under_a_cpu_limit(count: usize) {
    kinds_of_two_keys(limited(1), count);
}

pub fn priorities_with_shares(count: usize) {
    let pool = ThreadPool::single();
    let lanes = pool.lanes(count, 0).with_shares(|_| 1);
    queue_and_run(&pool, count, |n| lanes.task(0).priority(n as i32).submit(|| ()));
}

pub fn weighted_kinds(count: usize) {
    let pool = limited(1).weight_limit(10).build().unwrap();
    let kinds = kinds(count);
    queue_and_run(&pool, count, |n| pool.task().kind(kinds[n]).weight(3).submit(|| ()));
}

pub fn kinds_queued_while_paused(count: usize) {
    let pool = limited(4).build().unwrap();
    pool.pause();
    for kind in kinds(count) {
        pool.task().kind(kind).execute(|| ()).unwrap();
    }
    pool.resume();
    wait(pool.idle());
    assert_eq!(pool.stats().completed as usize, count);
}

pub fn pauses_with_a_long_queue(count: usize) {
    let pool = ThreadPool::single();
    queue_and_run(&pool, count, |_| {
        pool.pause();
        pool.resume();
        pool.submit(|| ())
    });
}

pub fn stats_with_a_long_queue(count: usize) {
    let pool = limited(1).build().unwrap();
    let kinds = kinds(count);
    queue_and_run(&pool, count, |n| {
        assert!(pool.stats().queued < count && pool.oldest_wait() < HOUR);
        pool.task().kind(kinds[n]).submit(|| ())
    });
}

pub fn waiting_kinds(count: usize) {
    let pool = limited(1).queue_capacity(1).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let run = |kind| begin(pool.task().kind(kind).run(|| ()));
    let runs: Vec<_> = kinds(count).into_iter().map(run).collect();
    gate.open();
    assert!(runs.into_iter().all(|run| wait(run).is_ok()));
}

pub fn requests_for_permits(count: usize) {
    let pool = bounded(1, 0).build().unwrap();
    let first = wait(pool.reserve()).unwrap();
    let requests: Vec<_> = (0..count).map(|_| begin(pool.reserve())).collect();
    drop(first);
    assert!(requests.into_iter().all(|request| wait(request).is_ok()));
}

/// A task of the pool submits `count` parts to a lane that is half as wide, and joins them.
fn join_wide_lane(builder: Builder, count: usize, weight: u64) {
    let pool = builder.build().unwrap();
    let lanes = pool.lanes(count / 2, count);
    let inner = pool.clone();
    let parent = pool.submit(move || {
        inner.pause();
        let parts: Vec<_> =
            (0..count).map(|_| lanes.task(0).weight(weight).submit(|| ())).collect();
        inner.resume();
        parts.into_iter().rev().flat_map(JoinHandle::blocking_join).count()
    });
    assert_eq!(wait(parent).unwrap(), count);
}

pub fn joins_of_a_wide_lane(count: usize) {
    join_wide_lane(sized(1, 1), count, 0);
}

pub fn joins_of_a_wide_lane_under_a_cpu_limit(count: usize) {
    join_wide_lane(limited(8), count, 0);
}

pub fn joins_of_a_wide_lane_with_weights(count: usize) {
    join_wide_lane(sized(2, 2).weight_limit(1), count, 1);
}

pub fn joins_of_a_set_with_weights_and_keys(count: usize) {
    let pool = sized(2, 2).weight_limit(2).build().unwrap();
    let lanes = pool.lanes(1, 1);
    let parent = pool.task().weight(1).submit(move || {
        let part = |n| lanes.task(n / 2).weight(1).submit(|| ());
        let mut parts: TaskSet<()> = (0..count).map(part).collect();
        std::iter::from_fn(|| parts.blocking_join_next()).flatten().count()
    });
    assert_eq!(wait(parent).unwrap(), count);
}

pub fn nested_joins(count: usize) {
    let pool = ThreadPool::single();
    let (gate, _) = occupy(&pool, 1);
    let mut last = pool.submit(|| 0);
    for n in 0..count {
        last = pool.task().priority(n as i32).submit(move || last.blocking_join().unwrap() + 1);
    }
    gate.open();
    assert_eq!(wait(last).unwrap(), count);
}

pub fn worker_locals(count: usize) {
    let pool = ThreadPool::single();
    let task = pool.submit(move || {
        let locals: Vec<WorkerLocal<u8>> = (0..count).map(|_| WorkerLocal::new(|| Ok(0))).collect();
        for uses in 0..2 {
            for local in &locals {
                assert_eq!(local.with(|value| std::mem::replace(value, 1)), Ok(uses));
            }
        }
    });
    wait(task).unwrap();
    finish(&pool);
}

pub fn interrupt_callbacks(count: usize) {
    let pool = ThreadPool::single();
    let (armed, is_armed) = mpsc::channel();
    let task = pool.submit(move || {
        let fired = Count::new();
        let _guards: Vec<_> = (0..count).map(|_| interrupt::on_request(fired.task())).collect();
        armed.send(()).unwrap();
        until(|| fired.get() == count);
    });
    is_armed.recv_timeout(PATIENCE).unwrap();
    task.abort();
    wait(pool.idle());
    assert_eq!(pool.stats().panicked, 0);
}

/// The live guards leave one free place in a list that grows by doubling.
pub fn brief_callbacks_beside_live_ones(count: usize) {
    let task = ThreadPool::single().submit(move || {
        let guard = |_| interrupt::on_request(|| ());
        let _live: Vec<_> = (1..count.next_power_of_two()).map(guard).collect();
        for n in 0..count {
            drop(guard(n));
        }
    });
    wait(task).unwrap();
}

pub fn tasks_handed_back(count: usize) {
    let pool = ThreadPool::single();
    let (gate, _) = occupy(&pool, 1);
    let lanes = pool.lanes(1, 1);
    for n in 0..count / 2 {
        lanes.task(n / 2).priority(n as i32).submit(|| ());
        pool.schedule(HOUR, || ());
    }
    assert!(pool.shutdown_now().len() >= count / 2);
    gate.open();
}

pub fn threads(count: usize) {
    let pool = sized(0, count).keep_alive(ms(1)).build().unwrap();
    let (gate, _) = occupy(&pool, count);
    gate.open();
    until(|| pool.stats().threads == 0);
}

pub fn paused_pools_of_one_runtime(count: usize) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let entered = runtime.enter();
    let pools: Vec<_> = (0..count).map(|_| ThreadPool::single()).collect();
    for pool in &pools {
        pool.pause();
        pool.execute(|| ()).unwrap();
    }
    drop(entered);
    assert!(pools.iter().all(|pool| pool.shutdown_now().len() == 1));
}

pub fn runtimes_of_one_pool(count: usize) {
    let pool = ThreadPool::single();
    let new_runtime = |_| tokio::runtime::Builder::new_current_thread().build().unwrap();
    let runtimes: Vec<_> = (0..count).map(new_runtime).collect();
    for runtime in &runtimes {
        runtime.block_on(pool.run(|| ())).unwrap();
    }
}
