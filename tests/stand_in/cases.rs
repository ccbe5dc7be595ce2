// Included once for each function and flavour of runtime.

use std::sync::{Arc, Barrier, mpsc};
use std::thread;
use std::time::Duration;

use tokio::runtime::{Handle, Runtime, RuntimeFlavor};

use crate::support::*;

fn runtime() -> Runtime {
    builder().build().unwrap()
}

/// A runtime on which at most `threads` calls run at once.
fn limited(threads: usize) -> Runtime {
    limit(builder(), threads)
}

/// Gives tokio's blocking pool this many threads, and the runtime's pool too.
fn limit(mut builder: tokio::runtime::Builder, threads: usize) -> Runtime {
    let runtime = builder.max_blocking_threads(threads).build().unwrap();
    if !IS_TOKIO {
        limit_threads(&surgepool::ThreadPool::of(runtime.handle()), threads);
    }
    runtime
}

/// More threads than the default allows.
fn with_600_threads() -> Runtime {
    let mut builder = builder();
    builder.thread_stack_size(1 << 18);
    limit(builder, 600)
}

/// Fails rather than hangs, even under a paused clock.
fn drive<T: Send + 'static>(runtime: Runtime, main: impl Future<Output = T> + Send + 'static) -> T {
    within(move || runtime.block_on(main))
}

fn compute(time: Duration) {
    let start = std::time::Instant::now();
    spin_until(|| start.elapsed() > time);
}

/// Starts a task, and leaves the runtime with one blocking thread, which is busy.
fn running(runtime: &Runtime, f: impl FnOnce() + Send + 'static) -> (Gate, JoinHandle<()>) {
    let (gate, _entered) = (Gate::new(), runtime.enter());
    let pass = gate.task();
    let handle = spawn_blocking(move || {
        pass();
        f();
    });
    gate.await_arrivals(1);
    (gate, handle)
}

#[test]
fn results_and_panics_come_back() {
    drive(runtime(), async {
        assert_eq!(spawn_blocking(|| 7).await.unwrap(), 7);
        let error: JoinError = spawn_blocking(|| boom()).await.unwrap_err();
        assert!(!error.is_cancelled() && error.into_panic().is::<&str>());
    });
}

#[test]
fn it_panics_outside_a_runtime() {
    assert!(thread::spawn(|| drop(spawn_blocking(|| ()))).join().is_err());
}

#[test]
fn a_task_is_in_its_runtime_and_may_block_on_it() {
    drive(runtime(), async {
        let id = Handle::current().id();
        let task = move || {
            let runtime = Handle::current();
            let nested = tokio::task::block_in_place(|| spawn_blocking(|| 1));
            // More steps than a cooperative budget allows.
            let lock = tokio::sync::Mutex::new(());
            (0..999).for_each(|_| drop(futures::executor::block_on(lock.lock())));
            let spawned = runtime.block_on(tokio::spawn(async { 2 })).unwrap();
            (runtime.id() == id, runtime.block_on(nested).unwrap() + spawned)
        };
        assert_eq!(spawn_blocking(task).await.unwrap(), (true, 3));
    });
}

#[test]
fn dropping_the_runtime_waits_for_a_running_task() {
    let (runtime, done) = (runtime(), Count::new());
    let finish = done.task();
    let (gate, _) = running(&runtime, move || {
        let_pass(ms(20));
        finish();
    });
    gate.open();
    within(|| drop(runtime));
    assert_eq!(done.get(), 1);
}

#[test]
fn a_write_at_exit_is_whole_or_never_begun() {
    for warm in [false, true].repeat(50) {
        let (runtime, steps, dropped) = (runtime(), Count::new(), Count::new());
        let (step, token) = (steps.task(), dropped.token());
        drive(runtime, async move {
            if warm {
                spawn_blocking(|| ()).await.unwrap();
            }
            spawn_blocking(move || {
                let _token = token;
                step();
                thread::yield_now();
                step();
            });
        });
        assert!(matches!((steps.get(), dropped.get()), (0 | 2, 1)));
    }
}

#[test]
fn dropping_the_runtime_waits_for_a_flood() {
    let (runtime, done) = (runtime(), Count::new());
    let handles = {
        let _entered = runtime.enter();
        [(); 40].map(|()| {
            let finish = done.task();
            spawn_blocking(move || {
                compute(ms(3));
                finish();
            })
        })
    };
    within(|| drop(runtime));
    assert!(handles.iter().all(JoinHandle::is_finished));
    assert_eq!(done.get(), handles.into_iter().flat_map(wait).count());
    // tokio cancels its whole queue if it has only just woken a thread for a task.
    assert!(done.get() == 40 || IS_TOKIO);
}

#[test]
fn tasks_that_wait_for_each_other_finish_while_the_runtime_is_dropped() {
    let (runtime, barrier, done) = (runtime(), Arc::new(Barrier::new(40)), Count::new());
    for _ in 0..40 {
        let (barrier, finish, _entered) = (barrier.clone(), done.task(), runtime.enter());
        spawn_blocking(move || {
            barrier.wait();
            Handle::current();
            finish();
        });
    }
    within(|| drop(runtime));
    assert_eq!(done.get(), 40);
}

#[test]
fn a_task_that_comes_after_shutdown_is_dropped_and_cancelled() {
    let ends: [fn(Runtime); 2] = [drop, |runtime| runtime.shutdown_timeout(PATIENCE)];
    for (end, warm) in ends.into_iter().flat_map(|end| [(end, false), (end, true)]) {
        let (runtime, dropped) = (runtime(), Count::new());
        let handle = runtime.handle().clone();
        if warm {
            runtime.block_on(async { spawn_blocking(|| ()).await.unwrap() });
        }
        end(runtime);
        let (_entered, token) = (handle.enter(), dropped.token());
        let late = spawn_blocking(move || -> () { unreachable!("{:p}", &token) });
        assert!(wait(late).unwrap_err().is_cancelled());
        assert_eq!(dropped.get(), 1);
    }
}

#[test]
fn a_child_of_a_task_that_outlives_its_runtime_runs_where_tokio_cancels_it() {
    let (runtime, (report, child)) = (runtime(), mpsc::channel());
    let (gate, _) = running(&runtime, move || report.send(wait(spawn_blocking(|| ()))).unwrap());
    runtime.shutdown_background();
    gate.open();
    let child = child.recv_timeout(PATIENCE).unwrap();
    if IS_TOKIO {
        assert!(child.unwrap_err().is_cancelled());
    } else {
        child.unwrap();
    }
}

#[test]
fn a_destructor_may_submit_while_the_runtime_drops_its_tasks() {
    for warm in [false, true] {
        let (runtime, ran, dropped) = (runtime(), Count::new(), Count::new());
        let is_certain = runtime.handle().runtime_flavor() == RuntimeFlavor::CurrentThread;
        let gate = if warm { running(&runtime, || ()).0 } else { Gate::new() };
        let (run, token, open) = (ran.task(), dropped.token(), gate.clone());
        let closer = OnDrop::new(move || {
            spawn_blocking(move || {
                let _token = token;
                run();
            });
        });
        // Dropped after `closer`, so that tokio has no idle thread, whose task it might cancel.
        let guards = (closer, OnDrop::new(move || open.open()));
        runtime.spawn(async move {
            let _guards = guards;
            std::future::pending::<()>().await;
        });
        within(|| drop(runtime));
        assert!(dropped.get() == 1 && (ran.get() == 1 || !is_certain));
    }
}

#[test]
fn a_timed_or_background_shutdown_does_not_wait_for_a_task() {
    let ends: [fn(Runtime); 2] = [Runtime::shutdown_background, |runtime| runtime.shutdown_timeout(ms(1))];
    for end in ends {
        let runtime = runtime();
        let (gate, handle) = running(&runtime, || ());
        within(move || end(runtime));
        gate.open();
        wait(handle).unwrap();
    }
}

#[test]
fn a_task_may_shut_its_own_runtime_down() {
    let runtime = runtime();
    let handle = runtime.handle().clone();
    let _entered = handle.enter();
    wait(spawn_blocking(|| runtime.shutdown_background())).unwrap();
}

#[test]
fn an_abort_cancels_a_task_that_has_no_thread_and_leaves_a_running_one() {
    let runtime = limited(1);
    let ((gate, first), _entered) = (running(&runtime, || ()), runtime.enter());
    let second = spawn_blocking(|| unreachable!());
    first.abort();
    second.abort_handle().abort();
    gate.open();
    assert!(wait(first).is_ok() && wait(second).unwrap_err().is_cancelled());
}

#[test]
fn a_limit_on_threads_applies_above_and_below_the_default() {
    let peak = Peak::default();
    let seen = peak.clone();
    drive(limited(2), async move {
        let handles = [(); 100].map(|()| {
            let peak = seen.clone();
            spawn_blocking(move || peak.during(|| let_pass(ms(1))))
        });
        assert!(futures::future::join_all(handles).await.iter().all(Result::is_ok));
    });
    assert!(peak.get() <= 2);
    drive(with_600_threads(), async {
        let barrier = Arc::new(Barrier::new(600));
        let handles = [(); 600].map(|()| {
            let barrier = barrier.clone();
            spawn_blocking(move || barrier.wait())
        });
        assert!(futures::future::join_all(handles).await.iter().all(Result::is_ok));
    });
}

#[test]
fn under_steady_traffic_on_one_thread_tokios_own_calls_get_their_turn() {
    drive(limited(1), async {
        let (mut callers, calls) = (tokio::task::JoinSet::new(), Count::new());
        for _ in 0..16 {
            let call = calls.task();
            callers.spawn(async move {
                loop {
                    spawn_blocking(call.clone()).await.unwrap();
                }
            });
        }
        for round in 1..=20 {
            while calls.get() < 50 * round {
                tokio::task::yield_now().await;
            }
            tokio::fs::metadata(".").await.unwrap();
        }
    });
}

#[test]
fn a_task_may_wait_for_an_earlier_call_of_tokios_however_few_the_threads() {
    for (threads, callers) in [(1, 1), (1, 8), (2, 8), (5, 32)] {
        drive(limited(threads), async move {
            let caller = || async {
                for _ in 0..50 {
                    spawn_blocking(|| ()).await.unwrap();
                    let earlier = tokio::task::spawn_blocking(|| ());
                    spawn_blocking(|| Handle::current().block_on(earlier)).await.unwrap().unwrap();
                }
            };
            tokio::task::JoinSet::from_iter((0..callers).map(|_| caller())).join_all().await;
        });
    }
}

#[test]
fn one_runtimes_backlog_or_end_does_not_touch_another() {
    let (busy, heavy) = (runtime(), Treadmill::default());
    let submit = |task: Box<dyn FnOnce() + Send>| spawn_blocking(task);
    let entered = busy.enter();
    // Too many for forced starts to reach the back of, if the pool were shared.
    (0..24).for_each(|_| drop(submit(Box::new(heavy.task()))));
    drop(entered);
    for _ in 0..2 {
        drive(runtime(), async move { submit(Box::new(|| ())).await.unwrap() });
    }
    heavy.open();
}

#[test]
fn on_one_thread_tasks_of_every_kind_run_in_order_even_during_the_drop() {
    let (runtime, log) = (limited(1), Log::new());
    let (gate, _) = running(&runtime, || ());
    let entered = runtime.enter();
    for n in 0..300 {
        match n % 7 {
            0..5 => spawn_blocking(log.task(n)),
            5 => spawn_blocking(log.task(n)),
            _ => spawn_blocking(log.task(n)),
        };
    }
    drop(entered);
    gate.open();
    // When a multi-thread runtime shuts down, its workers' threads take tokio's blocking tasks too.
    if IS_TOKIO && runtime.handle().runtime_flavor() != RuntimeFlavor::CurrentThread {
        until(|| log.get().len() == 300);
    }
    within(|| drop(runtime));
    assert_eq!(log.get(), Vec::from_iter(0..300));
}

#[test]
fn a_runtime_that_is_dropped_inside_a_task_still_runs_its_clean_up() {
    let ran = Count::new();
    let run = ran.task();
    let nested = move || {
        let inner = crate::current_thread().build().unwrap();
        let (gate, _) = running(&inner, || ());
        let guards = (OnDrop::new(|| drop(spawn_blocking(run))), OnDrop::new(move || gate.open()));
        inner.spawn(async move {
            let _guards = guards;
            std::future::pending::<()>().await;
        });
    };
    drive(runtime(), async { spawn_blocking(nested).await.unwrap() });
    assert_eq!(ran.get(), 1);
}
