//! The CPU limit. In a model, every thread that it samples is blocked, unless the model says otherwise.

use super::*;

/// Tasks that are submitted through this are of one kind.
fn of_one_kind(pool: &ThreadPool, f: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    pool.submit(Box::new(f) as Box<dyn FnOnce() + Send>)
}

#[test]
fn a_task_behind_the_cpu_limit_against_the_task_that_waits_for_it() {
    for then_shut_down in [false, true] {
        model(1, move || {
            let (pool, gate) = (sized(0, 2).cpu_limit(1).build().unwrap(), Gate::default());
            // So that the pool knows the kind, and the limit has yet to be watched.
            loom::stop_exploring();
            reconfigure(&pool, |config| config.max_threads = 1);
            let first = of_one_kind(&pool, gate.passer());
            assert!(of_one_kind(&pool, || ()).cancel());
            reconfigure(&pool, |config| config.max_threads = 2);
            loom::explore();
            drop(of_one_kind(&pool, gate.opener()));
            if then_shut_down {
                pool.shutdown();
            }
            first.blocking_join().unwrap();
            clean_up(&pool);
        });
    }
}

#[test]
fn another_kind_against_the_task_that_waits_for_it() {
    model(2, || {
        let (pool, gate) = (sized(2, 2).cpu_limit(1).build().unwrap(), Gate::default());
        warm_up(&pool);
        let first = pool.submit(gate.passer());
        pool.execute(gate.opener()).unwrap();
        first.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn starting_a_throttled_task_against_a_cancel_and_the_limits_removal() {
    model(2, || {
        let pool = sized(1, 1).cpu_limit(1).build().unwrap();
        warm_up(&pool);
        let ran = Count::default();
        let [first, second, third] = [(); 3].map(|()| of_one_kind(&pool, ran.task()));
        let is_cancelled = second.cancel();
        reconfigure(&pool, |config| config.cpu_limit = None);
        assert_eq!(pool.stats().throttled, 0);
        [first, third].into_iter().for_each(|handle| handle.blocking_join().unwrap());
        assert_eq!(second.blocking_join().is_err(), is_cancelled);
        assert_eq!(ran.get(), 3 - usize::from(is_cancelled));
        clean_up(&pool);
    });
}

/// The first task is found long. The second starts because its kind is new, and the third because
/// the second was short. A sample may come at any point of either.
#[test]
fn short_runs_beside_a_long_run_against_the_samples() {
    model(1, || {
        let (pool, gate) =
            (sized(2, 2).cpu_limit(1).as_if_computing().build().unwrap(), Gate::default());
        warm_up(&pool);
        let long = of_one_kind(&pool, gate.passer());
        drop((of_one_kind(&pool, || ()), of_one_kind(&pool, gate.opener())));
        long.blocking_join().unwrap();
        clean_up(&pool);
        assert!(pool.profile()[0].longest_wait < 200 * SOON, "a start was forced");
    });
}

/// The last task arrives after a short run, so it is an express task unless its kind may start anyway.
#[test]
fn an_arrival_after_a_short_run_against_the_samples() {
    model(1, || {
        let [builder] = Builder::as_if_sharing([sized(2, 2).as_if_computing()]);
        let (pool, gate) = (builder.build().unwrap(), Gate::default());
        warm_up(&pool);
        let long = of_one_kind(&pool, gate.passer());
        of_one_kind(&pool, || ()).blocking_join().unwrap();
        drop((of_one_kind(&pool, || ()), of_one_kind(&pool, gate.opener())));
        long.blocking_join().unwrap();
        clean_up(&pool);
        assert_eq!(pool.stats().completed, 4);
        assert!(pool.profile()[0].longest_wait < 200 * SOON, "a start was forced");
    });
}

/// Each pool's task waits for the other's, so neither may be held by the limit that they share.
#[test]
fn two_pools_that_share_a_limit_against_each_other() {
    model(2, || {
        let pools = Builder::as_if_sharing([sized(1, 1), sized(1, 1)]).map(|b| b.build().unwrap());
        let gates = [Gate::default(), Gate::default()];
        let handles = [0, 1].map(|n| {
            let (own, other) = (gates[n].clone(), gates[1 - n].clone());
            of_one_kind(&pools[n], move || (own.open(), other.pass()).0)
        });
        handles.into_iter().for_each(|handle| handle.blocking_join().unwrap());
        loom::skip_branch();
        pools.iter().for_each(finish);
    });
}

/// Returns a pool of two workers whose one kind has had two long runs.
fn with_a_heavy_kind() -> ThreadPool {
    let pool = sized(2, 2).cpu_limit(1).as_if_computing().build().unwrap();
    let gate = Gate::default();
    warm_up(&pool);
    loom::stop_exploring();
    let (first, opener) = (of_one_kind(&pool, gate.passer()), gate.opener());
    let second = of_one_kind(&pool, || (interrupt::sleep(3 * SOON).unwrap(), opener()).0);
    [first, second].into_iter().for_each(|handle| handle.blocking_join().unwrap());
    loom::explore();
    pool
}

/// The task is handed to a warm worker, which may be in a waker, returning or idle.
#[test]
fn a_hand_over_to_a_warm_worker_against_a_cancel() {
    model(1, || {
        let pool = with_a_heavy_kind();
        let ran = Count::default();
        of_one_kind(&pool, || interrupt::sleep(3 * SOON).unwrap()).blocking_join().unwrap();
        let task = of_one_kind(&pool, ran.task());
        let is_cancelled = task.cancel();
        assert_eq!(
            (task.blocking_join().is_err(), ran.get()),
            (is_cancelled, (!is_cancelled).into())
        );
        clean_up(&pool);
    });
}
