//! Resizing, failed spawns and nested joins.

use super::*;

#[test]
fn shrinking_against_submit() {
    model(2, || {
        let pool = sized(2, 2).build().unwrap();
        warm_up(&pool);
        let handle = pool.submit(|| ());
        let mut config = pool.config();
        (config.core_threads, config.max_threads) = (1, 1);
        pool.set_config(config).unwrap();
        handle.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_worker_that_retires_passes_the_wake_on() {
    model(1, || {
        let pool = sized(3, 3).build().unwrap();
        let mut config = pool.config();
        (config.core_threads, config.max_threads) = (1, 1);
        warm_up(&pool);
        pool.set_config(config).unwrap();
        pool.submit(|| ()).blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn growing_against_submit() {
    model(1, || {
        let (pool, gate) = (sized(1, 1).build().unwrap(), Gate::default());
        let mut config = pool.config();
        (config.core_threads, config.max_threads) = (2, 2);
        let resizer = beside(&pool, move |pool| pool.set_config(config).unwrap());
        let blocked = pool.submit(gate.passer());
        pool.execute(gate.opener()).unwrap();
        blocked.blocking_join().unwrap();
        resizer.join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_worker_that_stats_show_as_idle_takes_the_next_task() {
    model(2, || {
        let pool = sized(1, 2).growth(Growth::Eager).build().unwrap();
        warm_up(&pool);
        pool.execute(|| ()).unwrap();
        if pool.stats().completed == 1 {
            pool.execute(|| ()).unwrap();
            assert_eq!(pool.stats().threads, 1);
        }
        clean_up(&pool);
    });
}

#[test]
fn a_nested_join_against_another_worker() {
    model(2, || {
        let (pool, ran) = (sized(2, 2).build().unwrap(), Count::default());
        warm_up(&pool);
        let (inner, child) = (pool.clone(), ran.task());
        pool.submit(move || inner.submit(child).blocking_join().unwrap()).blocking_join().unwrap();
        assert_eq!((ran.get(), pool.stats().completed), (1, 2));
        clean_up(&pool);
    });
}

#[test]
fn a_nested_join_against_a_task_that_takes_its_worker() {
    model(2, || {
        let (pool, gate) = (sized(2, 2).build().unwrap(), Gate::default());
        warm_up(&pool);
        let (inner, child) = (pool.clone(), gate.opener());
        let parent = pool.submit(move || inner.submit(child).blocking_join().unwrap());
        let rival = pool.task().priority(1).submit(gate.passer());
        parent.blocking_join().unwrap();
        rival.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_leaving_worker_against_submit() {
    struct Value(Count);
    impl Drop for Value {
        fn drop(&mut self) {
            thread::yield_now();
            self.0.0.fetch_sub(1, SeqCst);
        }
    }
    model(2, || {
        let (pool, alive) = (sized(0, 1).keep_alive(SOON).build().unwrap(), Count::default());
        let local: WorkerLocal<Value> = WorkerLocal::new(move || {
            assert_eq!(alive.0.fetch_add(1, SeqCst), 0);
            Ok(Value(alive.clone()))
        });
        pool.submit(local.lend(|_| ()));
        pool.submit(local.lend(|_| ())).blocking_join().unwrap().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn spawn_failure_against_submit() {
    for max in [1, 2] {
        model(2, move || {
            let (failed, ran) = (AtomicBool::new(false), Count::default());
            let builder =
                sized(max, max).thread_factory(move |worker| match failed.swap(true, SeqCst) {
                    false => Err(std::io::Error::other("no threads")),
                    true => Ok(thread::spawn(|| worker.run())),
                });
            let pool = builder.build().unwrap();
            let submit = |task| {
                move |pool: ThreadPool| pool.try_submit(task).map(JoinHandle::blocking_join).ok()
            };
            let other = beside(&pool, submit(ran.task()));
            let results = [submit(ran.task())(pool.clone()), other.join().unwrap()];
            let accepted = results.into_iter().flatten().map(Result::unwrap).count();
            clean_up(&pool);
            assert!(
                accepted > 0 && ran.get() == accepted && pool.stats().accepted == accepted as u64
            );
        });
    }
}

#[test]
fn a_dropped_worker_against_its_starter() {
    model(4, || {
        let builder = sized(1, 1).thread_factory(|worker| Ok(thread::spawn(|| drop(worker))));
        let pool = builder.build().unwrap();
        let error = pool.submit(|| ()).blocking_join().unwrap_err();
        assert_eq!(error.reject_reason(), Some(RejectReason::SpawnFailed));
        finish(&pool);
        assert_eq!((pool.stats().spawn_failures, pool.stats().rejected), (1, 1));
    });
}
