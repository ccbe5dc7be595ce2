//! A runtime's drop, and its paused clock. The runtime's blocking thread is one of loom's five.

use std::cell::Cell;
use std::pin::Pin;

use super::*;

#[derive(Clone, Copy, PartialEq)]
enum Flavour {
    CurrentThread,
    MultiThread,
}

const FLAVOURS: [Flavour; 2] = [Flavour::CurrentThread, Flavour::MultiThread];

fn runtime(flavour: Flavour) -> ModelRuntime {
    ModelRuntime::new(flavour == Flavour::CurrentThread, false)
}

fn paused_runtime() -> ModelRuntime {
    ModelRuntime::new(true, true)
}

// All the threads of a model share one OS thread, and so this count.
thread_local!(static STOPS: Cell<usize> = const { Cell::new(0) });

/// One worker, which counts its `on_thread_stop` in `STOPS`.
fn one_worker(builder: Builder) -> Builder {
    let on_stop = || {
        thread::yield_now();
        STOPS.set(STOPS.get() + 1);
    };
    builder.max_threads(1).keep_alive(NEVER).spin(false).on_thread_stop(on_stop)
}

/// Makes the pool that a model submits to.
type MakePool = fn(&ModelRuntime) -> ThreadPool;

fn pool_of_ones_own(_: &ModelRuntime) -> ThreadPool {
    one_worker(ThreadPool::builder()).hold_paused_clock(true).build().unwrap()
}

fn runtimes_pool(runtime: &ModelRuntime) -> ThreadPool {
    // The setting is for the whole process, so every model gives the same one.
    task::configure(one_worker).unwrap();
    let pool = runtime.inside(ThreadPool::of_model_runtime)();
    // Models run side by side, and must not affect each other through the process's CPU limit.
    reconfigure(&pool, |config| config.cpu_limit = None);
    pool
}

const POOLS: [MakePool; 2] = [pool_of_ones_own, runtimes_pool];

fn submit_from(
    runtime: &ModelRuntime,
    pool: &ThreadPool,
    task: impl FnOnce() + Send + 'static,
) -> JoinHandle<()> {
    runtime.inside(|| pool.submit(task))()
}

/// Submits from the runtime on a new thread.
fn submit_beside(
    runtime: &ModelRuntime,
    pool: &ThreadPool,
    task: impl FnOnce() + Send + 'static,
) -> thread::JoinHandle<JoinHandle<()>> {
    let pool = pool.clone();
    thread::spawn(runtime.inside(move || pool.submit(task)))
}

#[test]
fn the_drop_against_a_task_that_was_submitted_before_it() {
    for flavour in FLAVOURS {
        for make_pool in POOLS {
            model(2, move || {
                let runtime = runtime(flavour);
                let pool = make_pool(&runtime);
                let task = submit_from(&runtime, &pool, || ());
                runtime.shut_down();
                assert!(task.is_finished());
                task.blocking_join().unwrap();
                clean_up(&pool);
            });
        }
    }
}

/// The second task may be too late for the drop to wait for it, but it still runs.
#[test]
fn the_drop_against_a_submission_to_a_pool_of_ones_own() {
    for flavour in FLAVOURS {
        model(1, move || {
            let runtime = runtime(flavour);
            let pool = pool_of_ones_own(&runtime);
            let first = submit_from(&runtime, &pool, || ());
            let submitter = submit_beside(&runtime, &pool, || ());
            runtime.shut_down();
            assert!(first.is_finished());
            submitter.join().unwrap().blocking_join().unwrap();
            clean_up(&pool);
        });
    }
}

/// After an earlier task there is a guard, and the submitter only counts its hold.
#[test]
fn the_drop_against_a_submission_to_the_runtimes_pool() {
    for flavour in FLAVOURS {
        for has_earlier_task in [false, true] {
            model(1, move || {
                let runtime = runtime(flavour);
                let pool = runtimes_pool(&runtime);
                let ran = Count::default();
                if has_earlier_task {
                    drop(submit_from(&runtime, &pool, || ()));
                }
                let submitter = submit_beside(&runtime, &pool, ran.task());
                runtime.shut_down();
                let ran_in_time = ran.get();
                let result = submitter.join().unwrap().blocking_join();
                assert_eq!(ran.get(), ran_in_time, "the task ran after the drop");
                match result {
                    Ok(()) => assert_eq!(ran_in_time, 1),
                    Err(error) => assert!(error.is_cancelled() && ran_in_time == 0, "{error}"),
                }
                clean_up(&pool);
            });
        }
    }
}

#[test]
fn the_drop_against_a_follow_up() {
    for flavour in FLAVOURS {
        for make_pool in POOLS {
            model(1, move || {
                let runtime = runtime(flavour);
                let pool = make_pool(&runtime);
                let ran = Count::default();
                let same_pool = pool.clone();
                let follow_up = ran.task();
                drop(submit_from(&runtime, &pool, move || drop(same_pool.submit(follow_up))));
                runtime.shut_down();
                assert_eq!(ran.get(), 1);
                clean_up(&pool);
            });
        }
    }
}

/// The first task's end lets the guard go, just as the second task needs it.
#[test]
fn a_submission_against_the_guard_ending_under_a_paused_clock() {
    for make_pool in POOLS {
        model(1, move || {
            let runtime = paused_runtime();
            let pool = make_pool(&runtime);
            submit_from(&runtime, &pool, || ()).blocking_join().unwrap();
            let mut second = submit_from(&runtime, &pool, || ());
            let woken = Count::default();
            let count_wake = woken.task();
            let waker = waker(move || {
                thread::yield_now();
                count_wake();
            });
            let poll = Pin::new(&mut second).poll(&mut Context::from_waker(&waker));
            runtime.await_free_clock();
            assert!(poll.is_ready() || woken.get() == 1, "the clock was free before the wake");
            loom::skip_branch();
            runtime.shut_down();
            finish(&pool);
        });
    }
}

/// The task has no guard, which would hold the clock, so the drop must queue one.
#[test]
fn the_drop_against_a_task_that_leaves_a_paused_clock_free() {
    model(2, || {
        let runtime = paused_runtime();
        let pool = one_worker(ThreadPool::builder()).build().unwrap();
        let gate = Gate::default();
        let task = submit_from(&runtime, &pool, gate.passer());
        runtime.await_free_clock();
        gate.open();
        runtime.shut_down();
        assert!(task.is_finished());
        clean_up(&pool);
    });
}

/// The worker may be starting, in its task, idle or leaving when the drop begins.
#[test]
fn the_drop_against_the_leaving_worker_of_a_pool_that_is_shut_down() {
    for flavour in FLAVOURS {
        model(2, move || {
            STOPS.set(0);
            let runtime = runtime(flavour);
            let pool = pool_of_ones_own(&runtime);
            drop(submit_from(&runtime, &pool, || ()));
            pool.shutdown();
            runtime.shut_down();
            assert_eq!(STOPS.get(), 1);
            assert!(pool.is_terminated());
        });
    }
}

/// Without a task there is no guard when the drop begins.
#[test]
fn the_drop_against_the_leaving_worker_of_the_runtimes_pool() {
    for flavour in FLAVOURS {
        for has_task in [false, true] {
            model(1, move || {
                STOPS.set(0);
                let runtime = runtime(flavour);
                let pool = runtimes_pool(&runtime);
                if has_task {
                    drop(submit_from(&runtime, &pool, || ()));
                } else {
                    reconfigure(&pool, |config| config.core_threads = 1);
                    assert!(pool.prestart_core_thread());
                }
                runtime.shut_down();
                assert_eq!(STOPS.get(), 1);
                assert!(pool.is_terminated());
            });
        }
    }
}

struct OnDrop<F: Fn()>(F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// The worker and a timer thread race to drop the aborted closure, which the last task waits for.
#[test]
fn an_abort_on_the_runtimes_pool_against_a_worker() {
    model(1, || {
        let runtime = runtime(Flavour::MultiThread);
        let pool = runtimes_pool(&runtime);
        let gate = Gate::default();
        let ran = Count::default();
        let dropped = Count::default();
        let run = ran.task();
        let count_drop = dropped.task();
        let same_gate = gate.clone();
        let capture = OnDrop(move || {
            count_drop();
            same_gate.open();
        });
        let aborted = submit_from(&runtime, &pool, move || {
            drop(capture);
            run();
        });
        let last = submit_from(&runtime, &pool, gate.passer());
        aborted.abort();
        runtime.shut_down();
        assert!(aborted.is_finished() && last.is_finished());
        assert_eq!(aborted.blocking_join().is_ok(), ran.get() == 1);
        assert_eq!(dropped.get(), 1);
        clean_up(&pool);
    });
}
