//! `task::configure` and `task::pools`. They are process-wide, so each test has a process to itself.

use std::cell::Cell;
use std::hint::black_box;
use std::sync::Barrier;
use std::thread;

use surgepool::*;
use tokio::runtime::Runtime;

use crate::events::events;
use crate::support::*;

fn runtime() -> (Runtime, ThreadPool) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let pool = ThreadPool::of(runtime.handle());
    (runtime, pool)
}

#[test]
fn configure_shapes_the_pools_that_are_made_from_then_on() {
    alone(|| {
        let (before, seen, stuck) = (runtime(), Log::new(), Count::new());
        let (log, count) = (seen.clone(), stuck.clone());
        task::configure(move |pool| {
            let (log, count) = (log.clone(), count.clone());
            pool.name("api")
                .queue_capacity(9)
                .spin(false)
                .before_task(move |task| log.push(task.kind()))
                .on_stuck_task(ms(1), move |_| _ = count.add())
        })
        .unwrap();
        let ((_runtime, pool), gate) = (runtime(), Gate::new());
        let task = pool.task().kind("held").submit(gate.task());
        until(|| stuck.get() == 1);
        gate.open();
        wait(task).unwrap();
        assert_eq!((before.1.name(), pool.name(), seen.get()), ("runtime", "api", vec!["held"]));
        let mut expected = before.1.config();
        expected.queue_capacity = Some(9);
        assert_eq!((pool.config(), global().name()), (expected, "surgepool"));
    });
}

#[test]
fn a_setting_that_cannot_apply_is_an_error_that_says_where_to_set_it() {
    alone(|| {
        task::configure(|pool| pool.name("kept")).unwrap();
        let cases: [(fn(_) -> _, _); 4] = [
            (
                |pool: Builder| pool.run_delayed_after_shutdown(true),
                ["run_delayed", "pool of your own"],
            ),
            (|pool| pool.run_periodic_after_shutdown(true), ["run_periodic", "pool of your own"]),
            (|pool| pool.cpu_limit(0), ["cpu_limit is 0", "above zero"]),
            (|pool| pool.cpu_limit(77).name("a\0"), ["name is", "NUL"]),
        ];
        for (shape, parts) in cases {
            let error = task::configure(shape).unwrap_err().to_string();
            assert!(parts.iter().all(|part| error.contains(part)), "{error}");
        }
        let (_runtime, pool) = runtime();
        assert_eq!((pool.name(), pool.config().cpu_limit), ("kept", Some(cpus())));
    });
}

#[test]
fn configure_fails_and_changes_nothing_inside_a_runtime_whose_pool_exists() {
    alone(|| {
        let first = Runtime::new().unwrap();
        let entered = first.enter();
        task::configure(|pool| pool.name("early")).unwrap();
        assert_eq!(ThreadPool::current().name(), "early");
        let error = task::configure(|pool| pool.name("late").cpu_limit(77)).unwrap_err();
        assert!(error.to_string().contains("already"), "{error}");
        drop(entered);
        let (_runtime, pool) = runtime();
        assert_eq!((pool.name(), pool.config().cpu_limit), ("early", Some(cpus())));
    });
}

#[test]
fn a_runtimes_pool_has_the_settings_of_an_adaptive_pool() {
    alone(|| assert_eq!(runtime().1.config(), ThreadPool::adaptive().config()));
}

#[test]
fn the_configured_factory_stack_size_and_hooks_replace_the_runtimes() {
    thread_local!(static SET_UP_BY: Cell<&'static str> = const { Cell::new("nobody") });
    alone(|| {
        let sizes = Log::new();
        let stops = Count::new();
        let log = sizes.clone();
        let stop = stops.task();
        task::configure(move |pool| {
            let log = log.clone();
            let factory = move |worker: WorkerThread| {
                log.push(worker.stack_size());
                thread::Builder::new().name("made".to_owned()).spawn(|| worker.run())
            };
            pool.stack_size(1 << 20)
                .thread_factory(factory)
                .on_thread_start(|| SET_UP_BY.set("the pool"))
                .on_thread_stop(stop.clone())
        })
        .unwrap();
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.thread_name("tokio's").on_thread_start(|| SET_UP_BY.set("tokio"));
        let runtime = builder.build().unwrap();
        let task = ThreadPool::of(runtime.handle()).submit(|| (thread::current(), SET_UP_BY.get()));
        let (thread, set_up_by) = wait(task).unwrap();
        assert_eq!((thread.name(), set_up_by), (Some("made"), "the pool"));
        within(|| drop(runtime));
        assert_eq!((sizes.get(), stops.get()), (vec![Some(1 << 20)], 1));
    });
}

#[test]
fn a_runtimes_pool_has_stacks_of_8_mib_or_rust_min_stack_if_that_is_more() {
    /// Returns once the stack has grown by `bytes` from the address `top`.
    fn descend(top: usize, bytes: usize) {
        let frame = [0u8; 1 << 14];
        if top.abs_diff(black_box(&frame).as_ptr().addr()) < bytes {
            descend(top, bytes);
        }
        black_box(&frame);
    }

    let Ok(mib) = std::env::var("EXPECTED_MIB") else {
        for (variable, mib) in [("", "8"), ("1048576", "8"), ("lots", "8"), ("25165824", "24")] {
            alone_with(&[("RUST_MIN_STACK", variable), ("EXPECTED_MIB", mib)]);
        }
        return;
    };
    let expected = mib.parse::<usize>().unwrap() << 20;
    let (_runtime, pool) = runtime();
    let deep = pool.submit(move || {
        let top = 0u8;
        descend(std::ptr::from_ref(&top).addr(), expected - (1 << 20));
    });
    wait(deep).unwrap();

    let sizes = Log::new();
    let log = sizes.clone();
    task::configure(move |pool| {
        let log = log.clone();
        pool.thread_factory(move |worker| {
            log.push(worker.stack_size());
            spawn(worker)
        })
    })
    .unwrap();
    let (_runtime, pool) = runtime();
    wait(pool.submit(|| ())).unwrap();
    assert_eq!(sizes.get(), [Some(expected)]);
}

#[test]
fn a_function_that_later_fails_leaves_a_working_pool_and_an_error_in_the_log() {
    alone(|| {
        let (events, calls) = (events(), Count::new());
        task::configure(move |pool| match calls.add() {
            1 => ThreadPool::builder(),
            2 => pool.max_threads(0),
            _ => boom(),
        })
        .unwrap();
        for (_runtime, pool) in [runtime(), runtime()] {
            assert_eq!((wait(pool.submit(|| 7)).unwrap(), pool.name()), (7, "runtime"));
        }
        assert_eq!(events("ERROR").len(), 2);
    });
}

#[test]
fn a_pool_that_loses_the_race_to_be_its_runtimes_calls_no_hook() {
    alone(|| {
        let (calls, ended, both) = (Count::new(), Count::new(), Barrier::new(2));
        let count = ended.clone();
        task::configure(move |pool| {
            (calls.add() > 1).then(|| both.wait());
            pool.on_shutdown(count.task()).on_terminated(count.task())
        })
        .unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        thread::scope(|scope| {
            (0..2).for_each(|_| drop(scope.spawn(|| ThreadPool::of(runtime.handle()))));
        });
        assert_eq!((task::pools().len(), ended.get()), (1, 0));
        drop(runtime);
        until(|| ended.get() == 2);
    });
}

#[test]
fn a_shutdown_hook_runs_once_though_it_and_later_callers_use_the_runtimes_pool() {
    alone(|| {
        let ended = Count::new();
        let count = ended.task();
        task::configure(move |pool| {
            let count = count.clone();
            pool.on_shutdown(move || (count(), drop(ThreadPool::current())).0)
        })
        .unwrap();
        let runtime = Runtime::new().unwrap();
        let handle = runtime.handle().clone();
        ThreadPool::of(&handle);
        within(|| drop(runtime));
        assert!(within(move || wait(ThreadPool::of(&handle).submit(|| ()))).is_err());
        assert_eq!((ended.get(), task::pools().len()), (1, 0));
    });
}

#[test]
fn pools_lists_the_live_runtimes_that_have_one() {
    alone(|| {
        let numbers = Count::new();
        task::configure(move |pool| pool.name(numbers.add().to_string())).unwrap();
        let _unused = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let ([_a, b, _c], _) = ([runtime(), runtime(), runtime()], global());
        drop(b);
        assert_eq!(task::pools().iter().map(ThreadPool::name).collect::<Vec<_>>(), ["2", "4"]);
    });
}
