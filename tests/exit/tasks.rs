//! Which tasks the drop waits for.

use std::sync::mpsc;
use std::thread;

use surgepool::*;

use crate::case::*;
use crate::support::*;

#[test]
fn it_waits_for_running_and_queued_tasks() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let log = Log::new();
        let (gate, _) = inside(&runtime, || occupy(&pool, 1));
        inside(&runtime, || (0..20).for_each(|n| pool.execute(log.task(n)).unwrap()));
        let dropping = Dropping::begin(runtime);
        gate.open();
        dropping.finish();
        assert_eq!(log.get(), Vec::from_iter(0..20));
    });
}

#[test]
fn it_waits_for_a_task_that_has_run_for_long_or_that_follows_a_quiet_time() {
    each_case(|case| {
        for is_quiet_first in [false, true] {
            let (runtime, pool) = case.start(1);
            wait(inside(&runtime, || pool.submit(|| ()))).unwrap();
            if is_quiet_first {
                go_quiet();
            }
            let (gate, tasks) = inside(&runtime, || occupy(&pool, 1));
            if !is_quiet_first {
                go_quiet();
            }
            let dropping = Dropping::begin(runtime);
            gate.open();
            dropping.finish();
            assert!(tasks[0].is_finished());
        }
    });
}

#[test]
fn it_waits_for_every_pool() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let pools = [ThreadPool::of(runtime.handle()), ThreadPool::single(), ThreadPool::cached()];
        let gates = inside(&runtime, || pools.each_ref().map(|pool| occupy(pool, 1).0));
        let dropping = Dropping::begin(runtime);
        for gate in gates {
            dropping.assert_waits();
            gate.open();
        }
        dropping.finish();
    });
}

#[test]
fn it_waits_for_the_tasks_of_a_pool_that_has_been_dropped() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let ran = Count::new();
        let gate = runtime.block_on(async {
            let pool = ThreadPool::single();
            let (gate, _) = occupy(&pool, 1);
            pool.execute(ran.task()).unwrap();
            gate
        });
        let dropping = Dropping::begin(runtime);
        gate.open();
        dropping.finish();
        assert_eq!(ran.get(), 1);
    });
}

#[test]
fn it_waits_for_the_destructor_of_a_detached_tasks_result() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let start = Gate::new();
        let destructor = Gate::new();
        let pass = start.task();
        let result = OnDrop::new(destructor.task());
        drop(inside(&runtime, || {
            pool.submit(move || {
                pass();
                result
            })
        }));
        start.open();
        destructor.await_arrivals(1);
        let dropping = Dropping::begin(runtime);
        destructor.open();
        dropping.finish();
    });
}

#[test]
fn it_waits_for_tasks_in_lanes_which_keep_their_limit_and_order() {
    each_case(|case| {
        let (runtime, pool) = case.start(8);
        let lanes = pool.lanes(1, 100);
        let gate = Gate::new();
        let log = Log::new();
        inside(&runtime, || {
            lanes.task("key").execute(gate.task()).unwrap();
            (0..50).for_each(|n| lanes.task("key").execute(log.task(n)).unwrap());
        });
        let dropping = Dropping::begin(runtime);
        assert_eq!(log.get(), []);
        gate.open();
        dropping.finish();
        assert_eq!(log.get(), Vec::from_iter(0..50));
    });
}

#[test]
fn it_waits_for_a_periodic_run_in_progress_but_not_for_later_runs() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let second = Gate::new();
        let later = Gate::new();
        let gates = [second.clone(), later.clone()];
        let runs = Count::new();
        let run = move || match runs.add() {
            1 => {}
            2 => gates[0].pass(),
            _ => gates[1].pass(),
        };
        let series = inside(&runtime, || pool.schedule_with_fixed_delay(ms(0), ms(1), run));
        second.await_arrivals(1);
        let dropping = Dropping::begin(runtime);
        second.open();
        dropping.finish();
        if case.is_runtimes_pool {
            assert!(wait(series).unwrap_err().is_cancelled());
            assert_eq!(later.arrived(), 0);
        } else {
            later.await_arrivals(1);
            series.abort();
        }
        later.open();
    });
}

#[test]
fn it_waits_for_a_delayed_task_that_came_due_in_a_quiet_time() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let gate = Gate::new();
        let task = inside(&runtime, || pool.schedule(ms(300), gate.task()));
        gate.await_arrivals(1);
        let dropping = Dropping::begin(runtime);
        gate.open();
        dropping.finish();
        assert!(task.is_finished());
    });
}

#[test]
fn it_does_not_wait_for_tasks_that_are_not_yet_due() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let delayed = inside(&runtime, || pool.schedule(HOUR, || ()));
        let series = inside(&runtime, || pool.schedule_at_fixed_rate(ms(0), HOUR, || ()));
        until(|| pool.stats().completed == 1);
        end(runtime);
        if case.is_runtimes_pool {
            assert!(wait(delayed).unwrap_err().is_cancelled());
            assert!(wait(series).unwrap_err().is_cancelled());
        } else {
            assert!(delayed.cancel() && !series.is_finished());
        }
    });
}

#[test]
fn it_does_not_wait_for_tasks_from_another_runtime_or_from_none() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let other = flavour.runtime();
        let pool = ThreadPool::fixed(3);
        let (others, _) = inside(&other, || occupy(&pool, 1));
        let (nobodys, _) = occupy(&pool, 1);
        let ours = inside(&runtime, || pool.submit(|| ()));
        end(runtime);
        assert!(ours.is_finished());
        let dropping = Dropping::begin(other);
        others.open();
        dropping.finish();
        nobodys.open();
    });
}

#[test]
fn a_task_on_a_runtimes_pool_counts_for_that_runtime_whoever_submits_it() {
    for_each(FLAVOURS, |flavour| {
        let owner = flavour.runtime();
        let submitter = flavour.runtime();
        let (gate, _) = inside(&submitter, || occupy(&ThreadPool::of(owner.handle()), 1));
        end(submitter);
        let dropping = Dropping::begin(owner);
        gate.open();
        dropping.finish();
    });
}

#[test]
fn it_does_not_wait_for_anything_on_a_daemon_pool() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let stop = Gate::new();
        let hook = stop.clone();
        let pool = sized(2, 2).daemon(true).on_thread_stop(move || hook.pass()).build().unwrap();
        let (gate, running) = inside(&runtime, || occupy(&pool, 1));
        wait(inside(&runtime, || pool.submit(|| ()))).unwrap();
        inside(&runtime, || pool.shutdown());
        stop.await_arrivals(1);
        end(runtime);
        assert!(!running[0].is_finished());
        gate.open();
        stop.open();
        wait(pool.terminated());
    });
}

#[test]
fn it_does_not_wait_for_a_runtimes_pool_that_is_configured_as_a_daemon() {
    alone(|| {
        task::configure(|pool| pool.daemon(true)).unwrap();
        for_each(FLAVOURS, |flavour| {
            let runtime = flavour.runtime();
            let pool = ThreadPool::of(runtime.handle());
            let (gate, running) = occupy(&pool, 1);
            end(runtime);
            assert!(pool.is_shutdown() && !running[0].is_finished());
            gate.open();
            wait(pool.terminated());
        });
    });
}

#[test]
fn a_task_on_a_daemon_pool_may_drop_the_runtime_that_submitted_it() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let pool = sized(1, 1).daemon(true).build().unwrap();
        let handle = runtime.handle().clone();
        let _entered = handle.enter();
        wait(pool.submit(|| drop(runtime))).unwrap();
    });
}

#[test]
fn it_does_not_wait_for_a_task_that_shutdown_gracefully_reported_as_stuck() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let (gate, stuck) = inside(&runtime, || occupy(&pool, 1));
        inside(&runtime, || pool.execute(|| ()).unwrap());
        let report = runtime.block_on(pool.shutdown_gracefully(ms(1), ms(1)));
        assert_eq!((report.stuck.len(), report.unrun.len()), (1, 1));
        let start = std::time::Instant::now();
        end(runtime);
        // Any interrupted task on a pool of one's own is given up after 5 s.
        assert!(start.elapsed() < ms(4_000) && !stuck[0].is_finished());
        gate.open();
    });
}

#[test]
fn it_does_not_wait_for_tasks_that_the_pool_did_not_keep() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let pool = bounded(1, 1).build().unwrap();
        let (gate, _) = occupy(&pool, 1);
        let entered = runtime.enter();
        let cancelled = pool.submit(|| ());
        assert!(cancelled.cancel());
        let expired = pool.task().timeout(ms(1)).submit(|| ());
        until(|| expired.is_finished());
        let mut handles = vec![cancelled, expired, pool.submit(|| ())];
        let (keep, kept) = mpsc::channel();
        let policies = [
            RejectionPolicy::Abort,
            RejectionPolicy::Discard,
            RejectionPolicy::DiscardOldest,
            RejectionPolicy::CallerRuns,
            RejectionPolicy::custom(move |task, _| keep.send(task).unwrap()),
        ];
        for policy in policies {
            pool.set_rejection_policy(policy);
            handles.push(pool.submit(|| ()));
        }
        let refused = pool.try_submit(|| ());
        let handed_back = pool.shutdown_now();
        drop(entered);
        end(runtime);
        assert!(refused.is_err());
        assert_eq!((handed_back.len(), kept.try_iter().count()), (1, 1));
        gate.open();
    });
}

#[test]
fn the_limit_on_threads_holds_during_the_wait() {
    each_case(|case| {
        let (runtime, pool) = case.start(4);
        let gate = Gate::new();
        let peak = Peak::default();
        for _ in 0..100 {
            let gate = gate.clone();
            let peak = peak.clone();
            let task = move || {
                peak.during(|| {
                    gate.pass();
                    thread::sleep(ms(1));
                });
            };
            inside(&runtime, || pool.execute(task).unwrap());
        }
        gate.await_arrivals(4);
        let dropping = Dropping::begin(runtime);
        gate.open();
        dropping.finish();
        assert_eq!((gate.arrived(), peak.get(), pool.stats().largest_threads), (100, 4, 4));
    });
}

#[test]
#[cfg(target_os = "linux")]
fn the_cpu_limit_holds_during_the_wait() {
    each_case(|case| {
        let (runtime, pool) = case.start(100);
        reconfigure(&pool, |config| config.cpu_limit = Some(1));
        let heavy = Treadmill::default();
        let start = std::time::Instant::now();
        inside(&runtime, || (0..100).for_each(|_| pool.execute(heavy.task()).unwrap()));
        let dropping = Dropping::begin(runtime);
        let started = heavy.arrived();
        let forced = start.elapsed().as_millis() as usize / 250;
        heavy.open();
        dropping.finish();
        assert!(started <= 3 + forced, "{started}");
        assert_eq!(heavy.arrived(), 100);
    });
}

#[test]
fn a_tasks_timeout_holds_during_the_wait() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let (gate, _) = inside(&runtime, || occupy(&pool, 1));
        let queued = inside(&runtime, || pool.task().timeout(ms(300)).submit(|| ()));
        let dropping = Dropping::begin(runtime);
        assert!(wait(queued).unwrap_err().is_expired());
        gate.open();
        dropping.finish();
    });
}

#[test]
fn with_no_runtime_dropping_a_pool_does_not_block_and_its_owner_waits_for_termination() {
    let pool = ThreadPool::single();
    let (gate, running) = occupy(&pool, 1);
    within(|| drop(pool));
    assert!(!running[0].is_finished());
    gate.open();

    let pool = ThreadPool::single();
    let ran = Count::new();
    (0..20).for_each(|_| pool.execute(ran.task()).unwrap());
    pool.shutdown();
    assert!(pool.blocking_await_termination(PATIENCE));
    assert_eq!(ran.get(), 20);
}
