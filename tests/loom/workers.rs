//! The plain pool: waking, resizing, failed spawns, cancelling, interrupting and shutdown.

use super::*;

#[test]
fn submit_against_park() {
    for spin in [false, true] {
        model(2, move || {
            let pool = sized(1, 1).spin(spin).build().unwrap();
            for n in 0..2 {
                assert_eq!(pool.submit(move || n).blocking_join().unwrap(), n);
            }
            assert_eq!(pool.stats().completed, 2);
            clean_up(&pool);
        });
    }
}

#[test]
fn submit_against_keep_alive_expiry() {
    model(2, || {
        let pool = sized(0, 1).keep_alive(SOON).build().unwrap();
        pool.execute(|| ()).unwrap();
        pool.submit(|| ()).blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_woken_worker_passes_the_wake_on_before_it_blocks() {
    for spin in [false, true] {
        model(2, move || {
            let (pool, gate) = (sized(2, 2).spin(spin).build().unwrap(), Gate::default());
            warm_up(&pool);
            let blocked = pool.submit(gate.passer());
            pool.execute(gate.opener()).unwrap();
            blocked.blocking_join().unwrap();
            clean_up(&pool);
        });
    }
}

#[test]
fn a_worker_that_blocks_in_its_second_task_strands_nothing() {
    model(2, || {
        let (pool, gate) = (sized(2, 2).build().unwrap(), Gate::default());
        warm_up(&pool);
        pool.execute(|| ()).unwrap();
        let blocked = pool.submit(gate.passer());
        pool.execute(gate.opener()).unwrap();
        blocked.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_worker_that_stalls_in_a_waker_is_not_relied_on() {
    model(2, || {
        let (pool, go, gate) = (sized(2, 2).build().unwrap(), Gate::default(), Gate::default());
        warm_up(&pool);
        let (mut first, held) = (pool.submit(go.passer()), gate.clone());
        let stalls = waker(move || held.pass());
        assert!(pin!(&mut first).poll(&mut Context::from_waker(&stalls)).is_pending());
        go.open();
        first.is_finished();
        pool.submit(gate.opener()).blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_worker_that_expires_a_task_passes_the_wake_on() {
    struct Stall(Gate);
    impl Drop for Stall {
        fn drop(&mut self) {
            // On any other thread a stall would prove nothing about workers.
            if thread::current().name().is_some_and(|name| name.starts_with("surgepool")) {
                self.0.pass();
            }
        }
    }
    model(1, || {
        let (pool, gate) = (sized(2, 2).build().unwrap(), Gate::default());
        warm_up(&pool);
        let stall = Stall(gate.clone());
        pool.task().timeout(Duration::ZERO).execute(move || drop(stall)).unwrap();
        pool.submit(gate.opener()).blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_spinner_strands_no_task_behind_one_that_blocks() {
    model(2, || {
        let (pool, gate) = (sized(2, 2).spin(true).build().unwrap(), Gate::default());
        warm_up(&pool);
        let blocked = pool.submit(gate.passer());
        pool.submit(|| ()).blocking_join().unwrap();
        pool.execute(gate.opener()).unwrap();
        blocked.blocking_join().unwrap();
        clean_up(&pool);
    });
}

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

#[test]
fn a_follow_up_against_a_graceful_drain() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        let runs = Count::default();
        let (inner, step) = (pool.clone(), runs.task());
        pool.execute(move || inner.execute(step).unwrap()).unwrap();
        let report =
            interrupt::block_on(pool.shutdown_gracefully(Duration::MAX, Duration::MAX)).unwrap();
        assert!(report.is_clean() && runs.get() == 1);
    });
}
