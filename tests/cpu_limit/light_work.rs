//! Light work beside heavy work, under a CPU limit.
//!
//! Forced starts would take minutes to get through these backlogs, so a light task that waited for
//! its turn would fail by running out of patience.

use futures::{StreamExt, stream};
use surgepool::*;

use crate::load::*;
use crate::support::*;

const BACKLOG: usize = 100;

/// The one place that submits, as in a program with a helper.
fn helper<T: Send + 'static>(
    pool: &ThreadPool,
    f: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    pool.submit(f)
}

fn light_work_by_every_way_in(pool: &ThreadPool) {
    assert_eq!(wait(helper(pool, || 1)).unwrap(), 1);
    assert_eq!(wait(pool.try_submit(|| 2).unwrap()).unwrap(), 2);
    assert_eq!(wait(pool.task().priority(-9).run(|| 3)).unwrap(), 3);
    assert_eq!(wait(wait(pool.reserve()).unwrap().submit(|| 4)).unwrap(), 4);
    assert_eq!(wait(pool.schedule(ms(1), || 5)).unwrap(), 5);
    let lanes = pool.lanes(1, 9);
    assert_eq!(wait(lanes.task(()).submit(|| 6)).unwrap(), 6);
    let steps = futures::future::join_all([(); 5].map(|()| lanes.task(()).run(|| ())));
    assert!(wait(steps).iter().all(Result::is_ok));
    let count = |results: Vec<Result<u32, JoinError>>| results.into_iter().flatten().count();
    assert_eq!(count(wait(pool.map(stream::iter(0..50), 8, |n| n).collect())), 50);
    assert_eq!(count(wait(pool.stream(4, 0..50).collect())), 50);
    assert_eq!(count(wait(pool.invoke_all([|| 7; 9]))), 9);
    assert_eq!(wait(pool.invoke_any([|| Ok::<_, ()>(8)])).unwrap(), 8);
    assert_eq!(wait(pool.produce(1, |out| out.send(9)).count()), 1);
    let local: WorkerLocal<u8> = WorkerLocal::new(|| Ok(10));
    assert_eq!(wait(helper(pool, local.lend(|n| *n))).unwrap(), Ok(10));
}

#[test]
fn light_work_passes_a_backlog() {
    let (pool, heavy) = (limited(1).build().unwrap(), Treadmill::default());
    (0..BACKLOG).for_each(|_| drop(helper(&pool, heavy.task())));
    light_work_by_every_way_in(&pool);
    assert!(heavy.arrived() < 16);
}

#[test]
fn light_work_passes_a_full_queue_and_a_line() {
    for capacity in [0, 4] {
        let (pool, heavy) =
            (limited(1).queue_capacity(capacity).build().unwrap(), Treadmill::default());
        let mut runs = [(); BACKLOG].map(|()| tokio_test::task::spawn(pool.run(heavy.task())));
        assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
        light_work_by_every_way_in(&pool);
        let stats = pool.stats();
        assert!(stats.queued <= capacity && stats.waiting > BACKLOG - 20, "{stats}");
    }
}

#[test]
fn a_busy_lane_of_light_work_does_not_let_heavy_work_overfill_the_queue() {
    let (pool, heavy) = (limited(1).queue_capacity(2).build().unwrap(), Treadmill::default());
    let mut runs = [(); BACKLOG].map(|()| tokio_test::task::spawn(pool.run(heavy.task())));
    assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
    let (lanes, gate) = (pool.lanes(1, 50), Gate::new());
    let first = lanes.task(()).submit(gate.task());
    let steps = [(); 50].map(|()| lanes.task(()).submit(|| ()));
    gate.open();
    [first].into_iter().chain(steps).for_each(|step| wait(step).unwrap());
    assert_eq!(pool.stats().queued, 2);
}

#[test]
fn permits_for_heavy_work_do_not_pass_a_full_queue_without_end() {
    let (pool, heavy) = (limited(1).queue_capacity(2).build().unwrap(), Treadmill::default());
    let granted = (0..BACKLOG).map_while(|_| {
        let permit = futures::FutureExt::now_or_never(pool.reserve())?;
        Some(permit.unwrap().submit(heavy.task()))
    });
    assert!((3..16).contains(&granted.count()));
}

#[test]
fn discarding_takes_the_oldest_heavy_task_and_spares_light_work() {
    let builder = limited(1).queue_capacity(1).rejection_policy(RejectionPolicy::DiscardOldest);
    let (pool, heavy) = (builder.build().unwrap(), Treadmill::default());
    let mut handles = Vec::from([(); BACKLOG].map(|()| pool.submit(heavy.task())));
    wait(pool.submit(|| ())).unwrap();
    heavy.open();
    wait(handles.pop().unwrap()).unwrap();
    assert!(pool.stats().discarded > BACKLOG as u64 - 20);
}

#[test]
fn long_runs_do_not_close_a_kind_whose_other_tasks_are_quick() {
    let (pool, heavy) = (limited(1).build().unwrap(), Treadmill::default());
    let boxed = |f: Box<dyn FnOnce() + Send>| helper(&pool, f);
    drop(boxed(Box::new(heavy.task())));
    // Forced starts alone would need longer than this test's patience.
    let quick = futures::future::join_all([(); 500].map(|()| boxed(Box::new(|| ()))));
    let start = std::time::Instant::now();
    assert!(wait(quick).iter().all(Result::is_ok) && start.elapsed() < PATIENCE);
    assert_eq!(pool.profile().len(), 1);
}

#[test]
fn long_runs_do_not_close_a_kind_whose_other_tasks_compute_for_far_less() {
    let (pool, heavy) = (limited(1).build().unwrap(), Treadmill::default());
    let boxed = |f: Box<dyn FnOnce() + Send>| helper(&pool, f);
    drop(boxed(Box::new(heavy.task())));
    // Each is found computing. Forced starts alone would need longer than this test's patience.
    let brief = [(); 150].map(|()| boxed(Box::new(|| compute(ms(8)))));
    let (start, brief) = (std::time::Instant::now(), futures::future::join_all(brief));
    assert!(wait(brief).iter().all(Result::is_ok) && start.elapsed() < PATIENCE);
}

#[test]
fn a_kind_that_turns_heavy_is_throttled_and_one_that_turns_light_again_grows() {
    let pool = limited(1).build().unwrap();
    let submit = |f: Box<dyn FnOnce() + Send>| helper(&pool, f);
    for _ in 0..2 {
        let gate = Gate::new();
        let blocked = [(); 60].map(|()| submit(Box::new(gate.task())));
        gate.await_arrivals(60);
        gate.open();
        blocked.into_iter().for_each(|handle| wait(handle).unwrap());
        let heavy = Treadmill::default();
        // A kind that blocks is not throttled until the pool has found it computing.
        let first = [(); 8].map(|()| submit(Box::new(heavy.task())));
        until(|| heavy.arrived() > 0 && pool.stats().blocked == 0);
        let computing = [(); 60].map(|()| submit(Box::new(heavy.task())));
        wait(pool.submit(|| ())).unwrap();
        assert!(heavy.arrived() < 16, "{}", heavy.arrived());
        heavy.open();
        first.into_iter().chain(computing).for_each(|handle| wait(handle).unwrap());
    }
}

#[test]
fn a_parent_at_max_threads_runs_its_parked_child_itself() {
    let pool = limited(1).max_threads(2).build().unwrap();
    let parents = [(); 2].map(|()| {
        let inner = pool.clone();
        pool.submit(move || {
            let children = [(); 20].map(|()| inner.submit(|| 1));
            children.into_iter().rev().map(|child| child.blocking_join().unwrap()).sum::<u32>()
        })
    });
    assert_eq!(parents.map(|parent| wait(parent).unwrap()), [20, 20]);
}
