//! `task::configure`, `task::pools` and the `SURGEPOOL_CPU_LIMIT` switch. They are process-wide, so
//! each test has a process to itself.

#[path = "support/events.rs"]
mod events;
mod support;

use std::cell::Cell;
use std::hint::black_box;
use std::sync::Barrier;
use std::thread;

use events::events;
use support::*;
use surgepool::*;
use tokio::runtime::Runtime;
use tracing::Level;

const HAS_LIMITS: bool = cfg!(target_os = "linux");

fn cpus() -> usize {
    thread::available_parallelism().unwrap().get()
}

fn runtime() -> (Runtime, ThreadPool) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let pool = ThreadPool::of(runtime.handle());
    (runtime, pool)
}

/// Runs `body` once for each value of the variable, in a new process, with that value's index.
#[track_caller]
fn with_each_switch(values: &[&str], body: impl Fn(usize)) {
    if let Ok(index) = std::env::var("CASE") {
        return body(index.parse().unwrap());
    }
    for (index, value) in values.iter().enumerate() {
        alone_with(&[("SURGEPOOL_CPU_LIMIT", value), ("CASE", &index.to_string())]);
    }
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

#[test]
#[cfg(target_os = "linux")]
fn a_number_fixes_the_limit_that_the_pools_share_until_a_later_configure() {
    alone(|| {
        let (n, before) = (cpus() + 5, runtime());
        task::configure(move |pool| pool.cpu_limit(n)).unwrap();
        let after = runtime();
        let limits = || [&before.1, &after.1, global()].map(|pool| pool.config().cpu_limit);
        assert_eq!(limits(), [Some(n); 3]);
        let_pass(ms(1100));
        assert_eq!(limits(), [Some(n); 3], "the CPUs have been counted again");

        let heavy = Treadmill::default();
        let flood = |pool: &ThreadPool| (0..9 * n).for_each(|_| drop(pool.submit(heavy.task())));
        flood(&before.1);
        until(|| heavy.arrived() >= n);
        flood(&after.1);
        // With a limit of its own, the second pool would start `n` at once.
        until(|| after.1.stats().active > 0);
        assert!(after.1.stats().active < n);
        heavy.open();

        task::configure(|pool| pool).unwrap();
        assert_eq!(limits(), [Some(cpus()); 3]);
    });
}

#[test]
fn the_variable_is_read_in_any_case_and_spacing_and_wins_over_configure() {
    let configured = Some(77);
    let cases = [
        ("off", None),
        (" OFF\t", None),
        ("Auto ", Some(cpus())),
        (" 31 ", Some(31)),
        ("", configured),
        ("  ", configured),
    ];
    with_each_switch(&cases.map(|(value, _)| value), |index| {
        let (events, expected) = (events(), cases[index].1);
        task::configure(|pool| pool.cpu_limit(77)).unwrap();
        for pool in [&runtime().1, global()] {
            let is_active = expected.is_some() && HAS_LIMITS;
            assert_eq!(
                (pool.config().cpu_limit, pool.stats().cpu_limit_active),
                (expected, is_active)
            );
        }
        assert_eq!(ThreadPool::adaptive().config().cpu_limit, Some(cpus()));
        assert_eq!(events("SURGEPOOL_CPU_LIMIT"), [""; 0]);
    });
}

#[test]
fn the_variable_turns_on_a_limit_that_configure_turned_off() {
    with_each_switch(&["", "auto"], |index| {
        task::configure(|pool| pool.config(ThreadPool::new().config())).unwrap();
        assert_eq!(runtime().1.config().cpu_limit, [None, Some(cpus())][index]);
    });
}

#[test]
fn a_bad_value_is_named_in_one_warning_and_ignored() {
    let values = ["0", "-1", "2.5", "fast", "99999999999999999999999"];
    with_each_switch(&values, |index| {
        task::configure(|pool| pool).unwrap();
        let events = events();
        for pool in [&runtime().1, &runtime().1, global()] {
            assert_eq!(pool.config().cpu_limit, Some(cpus()));
        }
        let [warning] = &events("SURGEPOOL_CPU_LIMIT")[..] else { panic!("{:?}", events("")) };
        assert!(warning.starts_with("WARN") && warning.contains(values[index]), "{warning}");
    });
}

#[test]
fn with_the_limit_off_every_task_starts_and_the_profile_is_kept() {
    with_each_switch(&["off"], |_| {
        task::configure(|pool| pool.queue_capacity(1_000)).unwrap();
        for pool in [&runtime().1, global()] {
            let (heavy, count) = (Treadmill::default(), 4 * cpus() + 20);
            (0..count).for_each(|_| drop(pool.task().kind("heavy").submit(heavy.task())));
            assert_eq!((pool.stats().throttled, pool.config().growth), (0, Growth::Eager));
            until(|| heavy.arrived() == count);
            let [kind] = &pool.profile()[..] else { panic!("{:?}", pool.profile()) };
            assert_eq!((kind.name, kind.running), ("heavy", count));
        }
    });
}

#[test]
fn a_running_pool_keeps_its_profile_with_the_limit_off_and_shares_the_limit_again_after() {
    alone(|| {
        let (_runtime, pool) = runtime();
        wait(pool.submit(|| ())).unwrap();
        reconfigure(&pool, |config| config.cpu_limit = None);
        assert!(!pool.stats().cpu_limit_active && pool.profile()[0].completed == 1);
        reconfigure(&pool, |config| config.cpu_limit = Some(cpus()));
        task::configure(|pool| pool.cpu_limit(77)).unwrap();
        assert_eq!(pool.config().cpu_limit, Some(if HAS_LIMITS { 77 } else { cpus() }));
    });
}

#[test]
fn a_task_that_waited_logs_its_kind_and_its_wait_in_its_own_span() {
    alone(|| {
        let (events, pool) = (events(), ThreadPool::single());
        let (gate, _) = occupy(&pool, 1);
        let span = tracing::span!(Level::INFO, "request");
        let task = span.in_scope(|| pool.task().kind("thumbnail").submit(|| ()));
        let_pass(ms(5));
        gate.open();
        wait(task).unwrap();
        let [event] = &events("thumbnail")[..] else { panic!("{:?}", events("")) };
        let start =
            r#"DEBUG request message=task waited pool="surgepool" kind="thumbnail" waited="#;
        assert!(event.starts_with(start) && event.ends_with('s'), "{event}");
    });
}
