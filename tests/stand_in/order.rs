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
fn at_the_limit_on_threads_a_free_thread_goes_to_the_oldest_task_though_it_is_throttled() {
    // Other tests' tasks must not count against the CPU limit.
    alone(|| {
        let computing = thread::available_parallelism().unwrap().get() + 1;
        let runtime = limited(computing + 1);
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
        surgepool::task::configure(|pool| pool.stack_size(64 << 20)).unwrap();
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

/// A multi-thread runtime's own threads take blocking tasks too as it shuts down.
#[test]
fn a_limit_on_threads_still_applies_while_a_current_thread_runtime_is_dropped() {
    let runtime = limit(crate::current_thread(), 3);
    let (peak, gate, entered) = (Peak::default(), Gate::new(), runtime.enter());
    for (peak, pass) in (0..100).map(|_| (peak.clone(), gate.task())) {
        spawn_blocking(move || peak.during(|| (pass(), thread::sleep(ms(1)))));
    }
    drop(entered);
    gate.await_arrivals(3);
    on_shutdown(&runtime, move || gate.open());
    within(|| drop(runtime));
    assert_eq!(peak.get(), 3);
}

#[test]
fn a_task_may_wait_for_an_earlier_call_of_tokios_while_the_runtime_is_dropped() {
    // With enough tasks ahead of it, the waiter is throttled.
    for ahead in [0, 200] {
        let (runtime, done) = (limited(1), Count::new());
        let ((gate, _), entered) = (running(&runtime, || let_pass(ms(5))), runtime.enter());
        let submit = |task: Box<dyn FnOnce() + Send>| drop(spawn_blocking(task));
        (0..ahead).for_each(|_| submit(Box::new(|| ())));
        let (earlier, finish) = (tokio::task::spawn_blocking(|| ()), done.task());
        submit(Box::new(move || (wait(earlier), finish()).1));
        drop(entered);
        on_shutdown(&runtime, move || gate.open());
        within(|| drop(runtime));
        assert_eq!(done.get(), 1);
    }
}

#[test]
fn after_a_burst_a_task_may_wait_for_an_earlier_call_of_tokios_that_needs_the_last_thread() {
    let runtime = limited(4);
    let _entered = runtime.enter();
    let burst = [(); 40].map(|()| spawn_blocking(|| compute(ms(2))));
    burst.into_iter().for_each(|call| wait(call).unwrap());
    let long_calls = Gate::new();
    for _ in 0..3 {
        tokio::task::spawn_blocking(long_calls.task());
    }
    long_calls.await_arrivals(3);
    for _ in 0..5 {
        wait(spawn_blocking(|| ())).unwrap();
        let earlier = tokio::task::spawn_blocking(|| 7);
        assert_eq!(wait(spawn_blocking(|| wait(earlier))).unwrap().unwrap(), 7);
    }
    long_calls.open();
}

#[test]
fn on_three_threads_later_calls_of_one_site_may_compute_and_then_wait_for_a_throttled_one() {
    alone(|| {
        surgepool::task::configure(|pool| pool.cpu_limit(1)).unwrap();
        // The last earlier call ends just before the second later call comes, or the third.
        for second_ends_at in [2, 3] {
            let runtime = limited(3);
            let _entered = runtime.enter();
            let call = |task: Box<dyn FnOnce() + Send>| spawn_blocking(task);
            // The pool learns that the call site is heavy.
            for _ in 0..2 {
                let lessons = [(); 6].map(|()| call(Box::new(|| compute(ms(20)))));
                wait(futures::future::try_join_all(lessons)).unwrap();
            }
            let mut calls = Vec::new();
            let mut submit = |task| calls.push(call(task));
            let [first, second, later] = [(); 3].map(|()| Treadmill::default());
            let awaited = Gate::new();
            let opener = awaited.clone();
            submit(Box::new(first.task()));
            let_pass(ms(30));
            // A short run lets the next arrivals overtake the throttled call.
            submit(Box::new(|| ()));
            submit(Box::new(second.task()));
            submit(Box::new(move || opener.open()));
            first.open();
            until(|| second.arrived() == 1);
            for count in 1..=3 {
                if count == second_ends_at {
                    second.open();
                }
                // Long enough for the pool to sample the running calls.
                let_pass(ms(30));
                let run = later.task();
                let pass = awaited.task();
                submit(Box::new(move || {
                    run();
                    pass();
                }));
                until(|| later.arrived() == count);
            }
            later.open();
            let results = futures::future::try_join_all(calls);
            // A failure must not leave the runtime's drop waiting.
            let _release = OnDrop::new(move || awaited.open());
            wait(results).unwrap();
        }
    });
}
