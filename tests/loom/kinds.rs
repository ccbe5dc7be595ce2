//! The CPU limit. In a model, every thread that it reads is blocked, unless the model says otherwise.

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
            // So that the inbox has a kind to take, and the limit has yet to be watched.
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
fn clearing_a_parked_task_against_a_cancel_and_the_limits_removal() {
    model(2, || {
        let pool = sized(1, 1).cpu_limit(1).build().unwrap();
        warm_up(&pool);
        let ran = Count::default();
        let [first, second, third] = [(); 3].map(|()| of_one_kind(&pool, ran.task()));
        let is_cancelled = second.cancel();
        reconfigure(&pool, |config| config.cpu_limit = None);
        [first, third].into_iter().for_each(|handle| handle.blocking_join().unwrap());
        assert_eq!(second.blocking_join().is_err(), is_cancelled);
        assert_eq!(ran.get(), 3 - usize::from(is_cancelled));
        clean_up(&pool);
    });
}

/// The first task is found long. The others start on its kind's credit, and a reading may come at
/// any point of either.
#[test]
fn credit_beside_a_long_run_against_the_readings() {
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
