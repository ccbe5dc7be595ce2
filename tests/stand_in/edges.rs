// Aborts, large closures and a runtime's last moments. Included after `cases.rs`, whose helpers it
// uses.

/// Aborts a task that has no thread, first behind blocked tasks and then behind computing ones.
fn abort_queued(capture: impl Fn() -> OnDrop, abort: impl Fn(JoinHandle<()>) -> JoinHandle<()>) {
    let threads = thread::available_parallelism().unwrap().get() + 1;
    for computes in [false, true] {
        let runtime = limited(threads);
        let (gate, heavy, entered) = (Gate::new(), Treadmill::default(), runtime.enter());
        // One call site, so that the last task is throttled like the others.
        let submit = |task: Box<dyn FnOnce() + Send>| spawn_blocking(task);
        for _ in 0..threads {
            submit(if computes { Box::new(heavy.task()) } else { Box::new(gate.task()) });
        }
        until(|| gate.arrived() + heavy.arrived() == threads);
        let capture = capture();
        let queued = abort(submit(Box::new(move || drop(capture))));
        gate.open();
        heavy.open();
        assert!(wait(queued).unwrap_err().is_cancelled());
        drop(entered);
        within(|| drop(runtime));
    }
}

/// Leaves an async task that runs `f` when the runtime drops it.
fn on_shutdown(runtime: &Runtime, f: impl FnOnce() + Send + 'static) {
    let guard = OnDrop::new(f);
    runtime.spawn(async move {
        let _guard = guard;
        std::future::pending::<()>().await;
    });
}

fn call_once(runtime: &Runtime) {
    let _entered = runtime.enter();
    wait(spawn_blocking(|| ())).unwrap();
}

#[test]
fn a_task_may_be_aborted_under_a_mutex_that_its_capture_takes_in_drop() {
    alone(|| {
        let drops = Arc::new(std::sync::Mutex::new(0));
        let capture = || {
            let drops = drops.clone();
            OnDrop::new(move || *drops.lock().unwrap() += 1)
        };
        abort_queued(capture, |task| {
            let (drops, runtime) = (drops.clone(), Handle::current());
            within(move || {
                let (_entered, _held) = (runtime.enter(), drops.lock().unwrap());
                task.abort();
                task
            })
        });
        assert_eq!(*drops.lock().unwrap(), 2);
    });
}

#[test]
fn a_capture_may_spawn_in_drop_when_a_plain_thread_aborts_its_task() {
    alone(|| {
        let in_own_runtime = Log::new();
        let capture = || {
            let (log, id) = (in_own_runtime.clone(), Handle::current().id());
            OnDrop::new(move || {
                tokio::spawn(async {});
                log.push(Handle::current().id() == id);
            })
        };
        abort_queued(capture, |task| {
            within(move || {
                task.abort_handle().abort();
                task
            })
        });
        assert_eq!(in_own_runtime.get(), [true; 2]);
    });
}

fn pass_large_closure<const SIZE: usize>() {
    let runtime = runtime();
    let (bytes, _entered) = ([7u8; SIZE], runtime.enter());
    assert!(wait(spawn_blocking(move || bytes.iter().all(|byte| *byte == 7))).unwrap());
}

/// Stacks are this many times a result's size, which for 64 KiB is the default of 2 MiB.
const RESULT_COPIES: usize = 32;

fn return_large_result<const SIZE: usize>() {
    let runtime = builder().thread_stack_size(RESULT_COPIES * SIZE).build().unwrap();
    let call = move || {
        let _entered = runtime.enter();
        assert!(wait(spawn_blocking(|| [7u8; SIZE])).unwrap().iter().all(|byte| *byte == 7));
    };
    thread::Builder::new().stack_size(RESULT_COPIES * SIZE).spawn(call).unwrap().join().unwrap();
}

// A stack overflow aborts the process, so each of these has its own.

#[test]
fn a_closure_may_own_64_kib() {
    alone(|| within(pass_large_closure::<{ 64 << 10 }>));
}

#[test]
fn a_closure_may_own_256_kib() {
    // In a debug build tokio's own copies overflow a caller's default stack of 2 MiB.
    let stack = if IS_TOKIO { 4 << 20 } else { 2 << 20 };
    alone(|| {
        let caller = thread::Builder::new().stack_size(stack);
        caller.spawn(pass_large_closure::<{ 256 << 10 }>).unwrap().join().unwrap();
    });
}

#[test]
fn a_result_may_be_64_kib() {
    alone(return_large_result::<{ 64 << 10 }>);
}

#[test]
fn a_result_may_be_256_kib() {
    alone(return_large_result::<{ 256 << 10 }>);
}

#[test]
fn a_running_task_may_make_nested_calls_while_the_runtime_drops_its_async_tasks() {
    let (runtime, ran) = (runtime(), Log::new());
    // A multi-thread runtime closes its blocking pool without waiting for its async tasks.
    let is_certain = runtime.handle().runtime_flavor() == RuntimeFlavor::CurrentThread;
    let (ask, requests) = mpsc::channel::<mpsc::Sender<bool>>();
    let ask_on_shutdown = || {
        let (ask, ran) = (ask.clone(), ran.clone());
        on_shutdown(&runtime, move || {
            let (reply, answer) = mpsc::channel();
            ask.send(reply).unwrap();
            ran.push(answer.recv_timeout(PATIENCE).unwrap());
        });
    };
    // Tasks on both sides of the first call, so that some are dropped after the pool learns of the end.
    (0..20).for_each(|_| ask_on_shutdown());
    let (gate, parent) = running(&runtime, move || {
        for reply in requests.iter().take(40) {
            let nested = wait(spawn_blocking(|| ()));
            assert!(nested.as_ref().err().is_none_or(JoinError::is_cancelled));
            reply.send(nested.is_ok()).unwrap();
        }
    });
    (0..20).for_each(|_| ask_on_shutdown());
    gate.open();
    within(|| drop(runtime));
    wait(parent).unwrap();
    let ran = ran.get();
    assert!(ran.len() == 40 && (!is_certain || !ran.contains(&false)), "{ran:?}");
}

#[test]
fn ten_thousand_destructors_may_each_make_a_call_as_the_runtime_is_dropped() {
    for warm in [false, true] {
        let runtime = builder().thread_stack_size(1 << 19).build().unwrap();
        let (ran, dropped, (keep, handles)) = (Count::new(), Count::new(), mpsc::channel());
        if warm {
            call_once(&runtime);
        }
        for _ in 0..10_000 {
            let (run, token, keep) = (ran.task(), dropped.token(), keep.clone());
            let task = move || {
                let _token = token;
                run();
            };
            on_shutdown(&runtime, move || keep.send(spawn_blocking(task)).unwrap());
        }
        within(|| drop(runtime));
        assert_eq!(dropped.get(), 10_000);
        let results: Vec<_> = handles.try_iter().map(wait).collect();
        let cancelled = results.iter().filter(|r| r.as_ref().is_err_and(JoinError::is_cancelled));
        assert_eq!((results.len(), ran.get() + cancelled.count()), (10_000, 10_000));
    }
}

#[test]
fn calls_after_shutdown_start_no_thread() {
    /// Thread ids count up, so they also reveal threads that have already ended.
    fn next_thread_id() -> u64 {
        let id = format!("{:?}", within(|| thread::current().id()));
        id.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap()
    }
    alone(|| {
        for warm in [false, true] {
            let runtime = runtime();
            let handle = runtime.handle().clone();
            if warm {
                call_once(&runtime);
            }
            within(|| drop(runtime));
            let (_entered, dropped, before) = (handle.enter(), Count::new(), next_thread_id());
            for _ in 0..100 {
                assert!(wait(spawn_blocking(dropped.holder())).unwrap_err().is_cancelled());
            }
            assert_eq!((dropped.get(), next_thread_id() - before - 1), (100, 0));
        }
    });
}

#[test]
fn a_thread_local_destructor_may_make_a_call() {
    thread_local!(static LAST_WORDS: std::cell::Cell<Option<OnDrop>> = const { std::cell::Cell::new(None) });
    // A panic in such a destructor aborts the process.
    alone(|| {
        for warm in [false, true] {
            let (runtime, (keep, late)) = (runtime(), mpsc::channel());
            let handle = runtime.handle().clone();
            thread::spawn(move || {
                // Thread-locals are destroyed newest first, so tokio's outlive this one and those
                // that the first call makes do not.
                let (_entered, again) = (handle.enter(), handle.clone());
                LAST_WORDS.set(Some(OnDrop::new(move || {
                    let _entered = again.enter();
                    keep.send(spawn_blocking(|| 7)).unwrap();
                })));
                if warm {
                    wait(spawn_blocking(|| ())).unwrap();
                }
            });
            assert_eq!(wait(late.recv_timeout(PATIENCE).unwrap()).unwrap(), 7);
            within(|| drop(runtime));
        }
    });
}

#[test]
fn more_tasks_than_the_default_threads_meet_at_a_barrier_while_the_runtime_is_dropped() {
    let runtime = with_600_threads();
    let (barrier, done) = (Arc::new(Barrier::new(600)), Count::new());
    for _ in 0..600 {
        let (barrier, finish, _entered) = (barrier.clone(), done.task(), runtime.enter());
        spawn_blocking(move || {
            barrier.wait();
            finish();
        });
    }
    within(|| drop(runtime));
    assert_eq!(done.get(), 600);
}

#[test]
#[cfg(target_os = "linux")]
#[cfg_attr(surgepool_emulated, ignore = "qemu still lists a joined thread, with tokio too")]
fn no_worker_is_left_just_after_the_runtime_is_dropped_and_soon_no_thread() {
    alone(|| {
        within(|| {
            let before = crate::process::live_threads();
            let own_name = std::fs::read_to_string("/proc/thread-self/comm").unwrap();
            let tasks = 2 * thread::available_parallelism().unwrap().get() + 2;
            for round in 0..100 {
                let runtime = runtime();
                let entered = runtime.enter();
                // More computing tasks than CPUs, so that the pool needs its timer.
                let handles = Vec::from_iter((0..tasks).map(|_| spawn_blocking(|| compute(ms(1)))));
                if round % 2 == 0 {
                    handles.into_iter().for_each(|handle| wait(handle).unwrap());
                }
                drop(entered);
                drop(runtime);
                let mut left = crate::process::live_threads();
                left.retain(|thread| !before.contains(thread));
                // The drop does not join the pool's helper threads. Until one first runs, it has the
                // name of the thread that started it.
                let helpers = ["timer", "reaper", own_name.trim()];
                left.retain(|thread| !helpers.iter().any(|name| thread.contains(name)));
                assert!(left.is_empty(), "round {round} left {left:?}");
                until(|| crate::process::live_threads() == before);
            }
        });
    });
}

#[test]
fn a_call_made_as_the_runtime_is_dropped_may_be_aborted_under_its_captures_mutex() {
    let runtime = limited(1);
    let (gate, _first) = running(&runtime, || ());
    let (drops, left) = (Arc::new(std::sync::Mutex::new(0)), Arc::new(std::sync::Mutex::new(40)));
    // Some are dropped after the pool has learnt of the shutdown.
    for _ in 0..40 {
        let (drops, left, gate) = (drops.clone(), left.clone(), gate.clone());
        on_shutdown(&runtime, move || {
            let counted = drops.clone();
            let capture = OnDrop::new(move || *counted.lock().unwrap() += 1);
            let task = spawn_blocking(move || drop(capture));
            let _held = drops.lock().unwrap();
            task.abort();
            let mut left = left.lock().unwrap();
            *left -= 1;
            if *left == 0 {
                gate.open();
            }
        });
    }
    within(|| drop(runtime));
    assert_eq!(*drops.lock().unwrap(), 40);
}

#[test]
fn a_throttled_task_may_wait_for_a_call_that_is_made_as_the_runtime_is_dropped() {
    let cpus = thread::available_parallelism().unwrap().get();
    let runtime = limited(cpus + 1);
    let (heavy, late, ran) = (Treadmill::default(), Gate::new(), Count::new());
    let submit = |task: Box<dyn FnOnce() + Send>| spawn_blocking(task);
    let entered = runtime.enter();
    (0..=cpus).for_each(|_| drop(submit(Box::new(heavy.task()))));
    until(|| heavy.arrived() > cpus);
    let (waits, counts) = (late.task(), ran.task());
    submit(Box::new(move || (waits(), counts()).0));
    drop(entered);
    on_shutdown(&runtime, move || {
        // A multi-thread runtime may refuse the call, which drops the guard.
        let opens = OnDrop::new(move || late.open());
        spawn_blocking(move || drop(opens));
        heavy.open();
    });
    within(|| drop(runtime));
    assert_eq!(ran.get(), 1);
}

#[test]
fn a_task_on_the_last_thread_may_wait_for_an_earlier_one_that_is_aborted() {
    let runtime = limited(1);
    let ((gate, _first), dropped) = (running(&runtime, || ()), Gate::new());
    let (entered, waits) = (runtime.enter(), dropped.task());
    let capture = OnDrop::new(move || dropped.open());
    let aborted = spawn_blocking(move || drop(capture));
    let waiter = spawn_blocking(waits);
    aborted.abort();
    gate.open();
    wait(waiter).unwrap();
    assert!(wait(aborted).unwrap_err().is_cancelled());
    drop(entered);
}
