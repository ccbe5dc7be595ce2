// Which task gets a thread when threads are short. Included after `cases.rs`, whose helpers it uses.

#[test]
fn waiters_that_outnumber_the_default_threads_do_not_starve_the_earlier_tasks_they_wait_for() {
    // Whether the waiters overtake is a race, so there are several rounds and each must finish.
    for _ in 0..4 {
        drive(builder().thread_stack_size(1 << 18).build().unwrap(), async {
            let (computed, result) = (Count::new(), Arc::new(std::sync::OnceLock::new()));
            let producers = [(); 300].map(|()| {
                let (computed, result) = (computed.clone(), result.clone());
                spawn_blocking(move || {
                    compute(ms(1));
                    if computed.add() == 300 {
                        result.set(7).unwrap();
                    }
                })
            });
            let waiters = [(); 515].map(|()| {
                let result = result.clone();
                spawn_blocking(move || assert_eq!(*result.wait(), 7))
            });
            futures::future::try_join_all(producers.into_iter().chain(waiters)).await.unwrap();
        });
    }
}

#[test]
fn at_max_blocking_threads_a_free_thread_goes_to_the_oldest_task_though_it_is_throttled() {
    // Other tests' tasks must not count against the CPU limit.
    alone(|| {
        let computing = thread::available_parallelism().unwrap().get() + 1;
        let runtime = builder().max_blocking_threads(computing + 1).build().unwrap();
        let ((gate, _), _entered) = (running(&runtime, || ()), runtime.enter());
        let (heavy, started) = (Treadmill::default(), Log::new());
        let submit_heavy = |name| {
            let (start, run) = (started.task(name), heavy.task());
            spawn_blocking(move || {
                start();
                run();
            })
        };
        (0..computing).for_each(|_| drop(submit_heavy("running")));
        until(|| heavy.arrived() == computing);
        let queued = [
            submit_heavy("oldest"),
            submit_heavy("second"),
            spawn_blocking(started.task("later")),
        ];
        // tokio does not tell its limit. The pool infers it from a worker that stays queued there.
        let_pass(ms(200));
        gate.open();
        until(|| started.get().len() > computing);
        assert_eq!(started.get()[computing], "oldest");
        heavy.open();
        queued.into_iter().for_each(|handle| wait(handle).unwrap());
    });
}

/// The OS refuses a thread whose stack does not fit in the address space.
#[test]
#[cfg(target_os = "linux")]
#[cfg_attr(surgepool_emulated, ignore = "qemu ignores a limit on the address space")]
fn calls_made_while_the_os_refuses_threads_run_once_it_allows_them_again() {
    alone(|| {
        // With 1 MiB to spare no thread fits. With 32 MiB the pool's helper threads do.
        for spare in [1 << 20, 32 << 20] {
            let runtime = builder().thread_stack_size(64 << 20).build().unwrap();
            let ((gate, long_lived), _entered) = (running(&runtime, || ()), runtime.enter());
            let release = OnDrop::new(move || gate.open());
            let ran = Count::new();
            let call = || spawn_blocking(ran.task());
            let refusal = crate::process::limit_address_space(spare);
            let refused = [(); 100].map(|()| call());
            assert_eq!(ran.get(), 0, "the OS gave a thread");
            drop(refusal);
            // tokio asks the OS again only when it is given another task.
            wait(call()).unwrap();
            refused.into_iter().for_each(|handle| wait(handle).unwrap());
            assert_eq!((ran.get(), long_lived.is_finished()), (101, false));
            drop(release);
        }
    });
}
