//! The CPU limit's promises, over random mixes of kinds that compute and kinds that block.

#![cfg(target_os = "linux")]

use proptest::prelude::*;
use proptest::sample::select;
use surgepool::*;

use crate::support::*;

/// A task of one of four kinds.
fn submit(
    pool: &ThreadPool,
    kind: usize,
    priority: i32,
    f: impl FnOnce() + Send + 'static,
) -> JoinHandle<()> {
    [pool.task(), pool.task(), pool.task(), pool.task()]
        .into_iter()
        .nth(kind)
        .unwrap()
        .priority(priority)
        .submit(f)
}

fn boxed(f: impl FnOnce() + Send + 'static) -> Box<dyn FnOnce() + Send> {
    Box::new(f)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: crate::settings().cases / 8, ..crate::settings() })]

    #[test]
    fn no_kind_waits_for_another_and_none_is_lost(
        limit in select(vec![None, Some(1), Some(2)]),
        is_runtimes_pool in any::<bool>(),
        capacity in select(vec![None, Some(0), Some(3)]),
        tasks in prop::collection::vec((0..4usize, -1..=1, any::<bool>()), 1..60),
        brief in prop::collection::vec(0..4usize, 0..6),
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let pool = if is_runtimes_pool { ThreadPool::of(runtime.handle()) } else { ThreadPool::adaptive() };
        // With no limit of its own the pool stays automatic.
        reconfigure(&pool, |config| (config.cpu_limit, config.queue_capacity) = (limit.or(config.cpu_limit), capacity));
        let (heavy, gate) = ([(); 4].map(|()| Treadmill::default()), Gate::new());
        let (mut handles, mut blockers) = (Vec::new(), 0);
        for &(kind, priority, computes) in &tasks {
            if computes {
                handles.push(submit(&pool, kind, priority, boxed(heavy[kind].task())));
                // Its kind has a task computing, whether that is this one or an earlier one.
                until(|| heavy[kind].arrived() > 0);
            } else {
                let handle = submit(&pool, kind, priority, gate.task());
                blockers += usize::from(!handle.is_finished());
                handles.push(handle);
            }
            let stats = pool.stats();
            prop_assert!(stats.throttled <= stats.queued && stats.queued <= capacity.unwrap_or(usize::MAX));
        }
        // Of the same kinds as the endless ones, and long enough to be found computing.
        handles.extend(brief.iter().map(|&kind| submit(&pool, kind, 2, boxed(|| spin_for(ms(3))))));
        wait(pool.run(|| ())).unwrap();
        // Light steps of one key, which must not bring a waiting kind in beyond the capacity.
        let mut waiters = [(); 9].map(|()| tokio_test::task::spawn(pool.run(heavy[0].task())));
        waiters.iter_mut().for_each(|run| drop(run.poll()));
        let lanes = pool.lanes(1, 9);
        let mut steps = [(); 9].map(|()| tokio_test::task::spawn(lanes.task(()).run(|| ())));
        let early = steps.each_mut().map(|step| step.poll().is_ready());
        steps.into_iter().zip(early).filter(|(_, is_ready)| !is_ready).for_each(|(step, _)| wait(step).unwrap());
        prop_assert!(pool.stats().queued <= capacity.unwrap_or(usize::MAX));
        gate.await_arrivals(blockers);
        heavy.iter().for_each(Treadmill::open);
        gate.open();
        waiters.into_iter().for_each(|run| wait(run).unwrap());
        let refused = handles.into_iter().filter_map(|handle| wait(handle).err()).count();
        let stats = pool.stats();
        prop_assert_eq!((stats.rejected, stats.completed), (refused as u64, (tasks.len() + brief.len() + 19 - refused) as u64));
        prop_assert!(stats.throttled == 0 && (capacity.is_some() || refused == 0));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: crate::settings().cases / 32, ..crate::settings() })]

    /// The large jobs never end, and forced starts would take minutes to get through them.
    #[test]
    fn a_mixed_kind_is_never_held_and_a_heavy_kind_keeps_up_with_it(
        is_runtimes_pool in any::<bool>(),
        large_after_each_small in prop::collection::vec(1..4usize, 10..14),
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let pool = if is_runtimes_pool { ThreadPool::of(runtime.handle()) } else { ThreadPool::adaptive() };
        let (large, heavy) = (Treadmill::default(), Treadmill::default());
        let small = || wait(submit(&pool, 0, 0, boxed(|| ()))).is_ok();
        for &count in &large_after_each_small {
            prop_assert!(small());
            (0..count).for_each(|_| drop(submit(&pool, 0, 0, boxed(large.task()))));
        }
        let crowd: usize = large_after_each_small.iter().sum();
        until(|| small() && large.arrived() == crowd);
        (0..crowd).for_each(|_| drop(submit(&pool, 1, 0, heavy.task())));
        until(|| small() && heavy.arrived() == crowd);
    }
}
