//! Cancelling, interrupting and shutdown, against tasks that start and finish.

use super::*;

#[test]
fn submit_against_shutdown() {
    model(2, || {
        let (pool, ran) = (sized(1, 1).build().unwrap(), Count::default());
        pool.execute(|| ()).unwrap();
        let task = ran.task();
        let submitter = beside(&pool, |pool| pool.execute(task).is_ok());
        pool.shutdown();
        assert!(pool.execute(|| ()).is_err());
        finish(&pool);
        let at_the_end = ran.get();
        assert_eq!(at_the_end, usize::from(submitter.join().unwrap()));
    });
}

#[test]
fn submit_against_shutdown_now() {
    model(2, || {
        let (pool, ran) = (sized(1, 1).build().unwrap(), Count::default());
        pool.prestart_core_thread();
        let task = ran.task();
        let submitter = beside(&pool, |pool| pool.submit(task).blocking_join());
        let unrun = pool.shutdown_now().len();
        let refused = submitter.join().unwrap().is_err_and(|error| error.is_rejected());
        finish(&pool);
        assert_eq!(ran.get() + unrun + usize::from(refused), 1);
    });
}

#[test]
fn cancel_against_start_and_finish() {
    for prestart in [false, true] {
        model(3, move || {
            let (pool, ran) = (sized(1, 1).build().unwrap(), Count::default());
            if prestart {
                pool.prestart_core_thread();
            }
            let handle = pool.submit(ran.task());
            let cancelled = handle.cancel();
            assert_eq!(handle.blocking_join().is_err(), cancelled);
            let s = pool.stats();
            assert_eq!((s.cancelled, s.completed), (u64::from(cancelled), u64::from(!cancelled)));
            clean_up(&pool);
            assert_eq!(ran.get(), usize::from(!cancelled));
        });
    }
}

#[test]
fn dropping_a_handle_against_finish() {
    struct Output(Count);
    impl Drop for Output {
        fn drop(&mut self) {
            self.0.task()();
        }
    }
    model(3, || {
        let (pool, drops) = (sized(1, 1).build().unwrap(), Count::default());
        let output = Output(drops.clone());
        let handle = pool.submit(move || output).abort_on_drop();
        let _keeps_the_cell = handle.abort_handle();
        drop(handle);
        finish(&pool);
        assert_eq!(drops.get(), 1);
    });
}

#[test]
fn interrupt_against_on_request() {
    model(3, || {
        let (pool, started) = (sized(1, 1).build().unwrap(), Gate::default());
        let start = started.opener();
        let handle = pool.submit(move || {
            start();
            interrupt::sleep(NEVER)
        });
        started.pass();
        handle.abort();
        assert_eq!(handle.blocking_join().unwrap(), Err(Interrupted));
        clean_up(&pool);
    });
}

#[test]
fn interrupt_against_the_guard() {
    model(3, || {
        let pool = sized(1, 1).build().unwrap();
        let [dropped, late] =
            [(); 2].map(|()| Arc::new(loom::sync::atomic::AtomicBool::new(false)));
        let seen = late.clone();
        let handle = pool.submit(move || {
            let flag = dropped.clone();
            drop(interrupt::on_request(move || seen.store(flag.load(SeqCst), SeqCst)));
            dropped.store(true, SeqCst);
        });
        handle.abort();
        finish(&pool);
        assert!(!late.load(SeqCst));
    });
}

#[test]
fn the_last_exit_against_a_termination_waiter() {
    model(2, || {
        let (stops, hooks) = (Count::default(), Count::default());
        let builder = sized(2, 2).on_thread_stop(stops.task()).on_terminated(hooks.task());
        let pool = builder.build().unwrap();
        pool.prestart_all_core_threads();
        finish(&pool);
        assert_eq!((stops.get(), hooks.get()), (2, 1));
    });
}

#[test]
fn a_cancelled_tasks_drop_against_termination() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        let handle = pool.submit(|| ());
        let remote = handle.abort_handle();
        let canceller = thread::spawn(move || remote.cancel());
        finish(&pool);
        assert!(handle.is_finished());
        canceller.join().unwrap();
    });
}
