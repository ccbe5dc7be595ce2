//! The workers of a pool that has shut down: their `WorkerLocal` values, and the hooks.

use std::thread;

use surgepool::*;

use crate::case::*;
use crate::support::*;

/// Gives a worker of `pool` a value whose destructor stops at the returned gate. The `WorkerLocal`
/// is returned too, so that the value lives as long as the worker.
fn plant(pool: &ThreadPool) -> (Gate, WorkerLocal<OnDrop>) {
    let gate = Gate::new();
    let destructor = gate.clone();
    let local: WorkerLocal<OnDrop> = WorkerLocal::new(move || Ok(OnDrop::new(destructor.task())));
    wait(pool.submit(local.lend(|_| ()))).unwrap().unwrap();
    (gate, local)
}

/// A hook that stops at the gate.
fn hook(gate: &Gate) -> impl Fn() + Send + Sync + use<> {
    let gate = gate.clone();
    move || gate.pass()
}

/// Checks that the drop waits at each of the gates in turn.
#[track_caller]
fn waits_at(dropping: Dropping, gates: &[&Gate]) {
    for gate in gates {
        gate.await_arrivals(1);
        dropping.assert_waits();
        gate.open();
    }
    dropping.finish();
}

#[test]
fn it_waits_for_the_values_and_hooks_of_a_dropped_pools_workers() {
    for_each(FLAVOURS, |flavour| {
        for_each([false, true], |is_quiet| {
            let runtime = flavour.runtime();
            let stop = Gate::new();
            let terminated = Gate::new();
            let builder = sized(1, 1).on_thread_stop(hook(&stop)).on_terminated(terminated.task());
            let pool = builder.build().unwrap();
            let (value, _local) = inside(&runtime, || plant(&pool));
            if is_quiet {
                go_quiet();
            }
            inside(&runtime, || drop(pool));
            waits_at(Dropping::begin(runtime), &[&value, &stop, &terminated]);
        });
    });
}

#[test]
fn it_waits_for_the_values_and_hooks_of_its_own_pools_workers() {
    let Ok(index) = std::env::var("CASE") else {
        let test = thread::current().name().unwrap().to_owned();
        return for_each(["0", "1", "2", "3"], |index| alone_as(&test, &[("CASE", index)]));
    };
    let index: usize = index.parse().unwrap();
    let stop = Gate::new();
    let terminated = Gate::new();
    let gates = [stop.clone(), terminated.clone()];
    task::configure(move |pool| {
        pool.on_thread_stop(hook(&gates[0])).on_terminated(gates[1].task())
    })
    .unwrap();
    let runtime = FLAVOURS[index % 2].runtime();
    let (value, _local) = plant(&ThreadPool::of(runtime.handle()));
    if index >= 2 {
        go_quiet();
    }
    waits_at(Dropping::begin(runtime), &[&value, &stop, &terminated]);
}

#[test]
fn it_waits_for_a_worker_that_leaves_after_its_last_task() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let (value, _local) = inside(&runtime, || plant(&pool));
        let (task, _) = inside(&runtime, || occupy(&pool, 1));
        inside(&runtime, || drop(pool));
        waits_at(Dropping::begin(runtime), &[&task, &value]);
    });
}

#[test]
fn it_waits_for_the_workers_of_a_pool_that_it_shut_down_but_never_used() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let pool = ThreadPool::single();
        let (value, _local) = plant(&pool);
        inside(&runtime, || pool.shutdown());
        waits_at(Dropping::begin(runtime), &[&value]);
    });
}

#[test]
fn it_waits_for_the_workers_of_a_pool_that_it_used_and_a_plain_thread_dropped() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let pool = ThreadPool::single();
        let (value, _local) = inside(&runtime, || plant(&pool));
        go_quiet();
        drop(pool);
        waits_at(Dropping::begin(runtime), &[&value]);
    });
}

#[test]
fn it_waits_for_the_free_workers_of_a_pool_and_not_for_one_that_another_task_keeps() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let pool = ThreadPool::fixed(2);
        let (busy, running) = occupy(&pool, 1);
        let (value, _local) = inside(&runtime, || plant(&pool));
        inside(&runtime, || pool.shutdown());
        waits_at(Dropping::begin(runtime), &[&value]);
        assert!(!running[0].is_finished());
        busy.open();
    });
}

#[test]
fn it_leaves_the_idle_workers_of_a_running_pool_alone() {
    for_each(FLAVOURS, |flavour| {
        let runtime = flavour.runtime();
        let pool = ThreadPool::single();
        let (value, _local) = inside(&runtime, || plant(&pool));
        end(runtime);
        assert_eq!((pool.state(), pool.stats().threads, value.arrived()), (State::Running, 1, 0));
        value.open();
    });
}

#[test]
fn a_runtimes_pool_reports_shutdown_when_the_drop_begins_and_has_terminated_when_it_ends() {
    alone(|| {
        let shutdowns = Count::new();
        let count = shutdowns.task();
        task::configure(move |pool| pool.on_shutdown(count.clone())).unwrap();
        for (earlier, flavour) in FLAVOURS.into_iter().enumerate() {
            let runtime = flavour.runtime();
            let pool = ThreadPool::of(runtime.handle());
            let (gate, _) = occupy(&pool, 1);
            let dropping = Dropping::begin(runtime);
            until(|| shutdowns.get() == earlier + 1);
            assert_eq!(pool.state(), State::Shutdown);
            gate.open();
            dropping.finish();
            assert_eq!((pool.state(), shutdowns.get()), (State::Terminated, earlier + 1));
        }
    });
}
