//! What happens after 5 s. Each test runs all its cases at once.

use std::thread;
use std::time::{Duration, Instant};

use surgepool::*;

use crate::case::*;
use crate::events::events;
use crate::support::*;

const FIVE_SECONDS: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug)]
enum Interrupt {
    Abort,
    Timeout,
    ShutdownNow,
    /// The task's thread is still starting.
    ShutdownNowBeforeItStarts,
}

/// Leaves a task on a pool of one's own that ignores its interrupt until `gate` is opened.
fn leave_interrupted(how: Interrupt, name: String, gate: &Gate) -> ThreadPool {
    let start = Gate::new();
    let hook = start.clone();
    let pool = sized(1, 1).on_thread_start(move || hook.pass()).build().unwrap();
    let task = pool.task().name(name);
    match how {
        Interrupt::Abort | Interrupt::ShutdownNow => {
            start.open();
            let handle = task.submit(gate.task());
            gate.await_arrivals(1);
            if let Interrupt::Abort = how {
                handle.abort();
            } else {
                pool.shutdown_now();
            }
        }
        Interrupt::Timeout => {
            start.open();
            task.timeout(ms(1_000)).submit(gate.task());
        }
        Interrupt::ShutdownNowBeforeItStarts => {
            task.submit(gate.task());
            start.await_arrivals(1);
            pool.shutdown_now();
            start.open();
        }
    }
    gate.await_arrivals(1);
    pool
}

#[test]
fn it_gives_up_on_a_task_5_s_after_its_interrupt_and_names_it_in_a_warning() {
    alone(|| {
        let events = events();
        let ways = [
            Interrupt::Abort,
            Interrupt::Timeout,
            Interrupt::ShutdownNow,
            Interrupt::ShutdownNowBeforeItStarts,
        ];
        for_each(FLAVOURS.into_iter().flat_map(|f| ways.map(|how| (f, how))), |(flavour, how)| {
            let runtime = flavour.runtime();
            let gate = Gate::new();
            let name = format!("{flavour:?}-{how:?}-task");
            let start = Instant::now();
            let _pool = inside(&runtime, || leave_interrupted(how, name.clone(), &gate));
            end(runtime);
            assert!(start.elapsed() >= FIVE_SECONDS);
            let mut warnings = events("no longer waits");
            warnings.retain(|line| line.starts_with("WARN") && line.contains(&name));
            assert_eq!(warnings.len(), 1, "{:?}", events("WARN"));
            gate.open();
        });
    });
}

#[test]
fn it_does_not_wait_for_a_task_whose_interrupt_is_more_than_5_s_old() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let gate = Gate::new();
        let pool = inside(&runtime, || leave_interrupted(Interrupt::Abort, String::new(), &gate));
        thread::sleep(FIVE_SECONDS);
        let start = Instant::now();
        end(runtime);
        assert!(start.elapsed() < FIVE_SECONDS);
        assert_eq!(pool.stats().active, 1);
        gate.open();
    });
}

/// On a runtime's pool the task has been interrupted, which makes no difference there.
#[test]
fn after_5_s_one_warning_names_the_tasks_and_the_wait_goes_on() {
    alone(|| {
        let events = events();
        each_case(|case| {
            let (runtime, pool) = case.start(1);
            let gate = Gate::new();
            let name = |role| format!("{:?}-{}-{role}", case.flavour, case.is_runtimes_pool);
            let submit =
                |role| inside(&runtime, || pool.task().name(name(role)).submit(gate.task()));
            let running = submit("running");
            let queued = submit("queued");
            gate.await_arrivals(1);
            if case.is_runtimes_pool {
                running.abort();
            }
            let start = Instant::now();
            let dropping = Dropping::begin(runtime);
            let warnings = || {
                let mut warnings = events("WARN");
                warnings.retain(|line| line.contains(&name("running")));
                warnings
            };
            while warnings().is_empty() {
                assert!(start.elapsed() < PATIENCE, "there was no warning");
                dropping.assert_waits();
            }
            assert!(start.elapsed() >= FIVE_SECONDS);
            dropping.assert_waits();
            gate.open();
            dropping.finish();
            assert!(running.is_finished() && queued.is_finished());
            let [warning] = &warnings()[..] else { panic!("{:?}", warnings()) };
            assert!(warning.contains("still waiting"), "{warning}");
            assert!(warning.contains(&name("queued")), "{warning}");
        });
        assert_eq!(events("WARN").len(), 4);
    });
}

#[test]
fn it_waits_for_an_interrupted_task_that_returns_in_time_and_does_not_warn() {
    alone(|| {
        let events = events();
        each_case(|case| {
            let (runtime, pool) = case.start(1);
            let (gate, tasks) = inside(&runtime, || occupy(&pool, 1));
            tasks[0].abort();
            let dropping = Dropping::begin(runtime);
            gate.open();
            dropping.finish();
            assert!(tasks[0].is_finished());
        });
        assert_eq!(events("WARN"), [""; 0]);
    });
}
