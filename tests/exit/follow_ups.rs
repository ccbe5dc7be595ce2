//! Tasks that other tasks submit, and submissions that come during the drop.

use surgepool::*;
use tokio::runtime::Handle;

use crate::case::*;
use crate::events::events;
use crate::support::*;

/// Submits `next` from a task that is running now, once the returned gate is opened.
fn after_gate(pool: &ThreadPool, next: impl FnOnce() + Send + 'static) -> Gate {
    let gate = Gate::new();
    let pass = gate.task();
    pool.submit(move || {
        pass();
        next();
    });
    gate.await_arrivals(1);
    gate
}

#[test]
fn it_waits_for_a_follow_up_on_the_same_pool_or_any_other() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let gates = [(); 3].map(|()| Gate::new());
        let [on_same, on_other, on_runtimes] = gates.each_ref().map(Gate::task);
        let same = pool.clone();
        let last = || drop(task::spawn_blocking(on_runtimes));
        let second = || {
            on_other();
            last();
        };
        let first = || {
            on_same();
            ThreadPool::single().submit(second);
        };
        let parent = inside(&runtime, || after_gate(&pool, move || drop(same.submit(first))));
        let dropping = Dropping::begin(runtime);
        parent.open();
        for gate in gates {
            gate.await_arrivals(1);
            dropping.assert_waits();
            gate.open();
        }
        dropping.finish();
    });
}

#[test]
fn the_capacity_of_the_queue_holds_for_follow_ups() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        reconfigure(&pool, |config| config.queue_capacity = Some(2));
        let refusals = Log::new();
        let log = refusals.clone();
        let same = pool.clone();
        let submit_three = move || {
            for _ in 0..3 {
                log.push(same.execute(|| ()).err().map(|error| error.reason()));
            }
        };
        let parent = inside(&runtime, || after_gate(&pool, submit_three));
        let dropping = Dropping::begin(runtime);
        parent.open();
        dropping.finish();
        assert_eq!(refusals.get(), [None, None, Some(RejectReason::Saturated)]);
    });
}

/// A chain of tasks that each submit the next. The 16th and 17th stop at gates.
#[derive(Clone)]
struct Chain {
    pool: ThreadPool,
    sixteenth: Gate,
    seventeenth: Gate,
    last: std::sync::mpsc::Sender<JoinHandle<()>>,
}

impl Chain {
    fn submit(self, generation: usize) {
        let Chain { pool, last, .. } = self.clone();
        let task = pool.task().name(format!("link-{generation}"));
        if generation == 17 {
            last.send(task.submit(self.seventeenth.task())).unwrap();
            return;
        }
        task.submit(move || {
            if generation == 16 {
                self.sixteenth.pass();
            }
            self.submit(generation + 1);
        });
    }
}

#[test]
fn it_waits_for_16_generations_and_names_the_next_in_a_warning() {
    alone(|| {
        let events = events();
        each_case(|case| {
            let (runtime, pool) = case.start(2);
            let sixteenth = Gate::new();
            let seventeenth = Gate::new();
            let (last, beyond) = std::sync::mpsc::channel();
            let chain = Chain {
                pool: pool.clone(),
                sixteenth: sixteenth.clone(),
                seventeenth: seventeenth.clone(),
                last,
            };
            let parent = inside(&runtime, || after_gate(&pool, || chain.submit(1)));
            let dropping = Dropping::begin(runtime);
            parent.open();
            sixteenth.await_arrivals(1);
            dropping.assert_waits();
            sixteenth.open();
            dropping.finish();
            seventeenth.open();
            let result = wait(beyond.recv_timeout(PATIENCE).unwrap());
            if case.is_runtimes_pool {
                assert!(result.unwrap_err().is_cancelled());
            } else {
                result.unwrap();
            }
        });
        let warnings = events("WARN");
        assert_eq!(warnings.len(), 4, "{warnings:?}");
        assert!(warnings.iter().all(|warning| warning.contains("link-17")), "{warnings:?}");
    });
}

#[test]
fn generations_before_the_drop_do_not_count() {
    fn descend(pool: ThreadPool, left: usize, last: Box<dyn FnOnce() + Send>) {
        if left == 0 {
            return last();
        }
        pool.clone().submit(move || descend(pool, left - 1, last));
    }

    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let gate = Gate::new();
        let ran = Count::new();
        let pass = gate.task();
        let finish = Box::new(ran.task());
        let same = pool.clone();
        let middle = Box::new(move || {
            pass();
            descend(same, 16, finish);
        });
        inside(&runtime, || descend(pool.clone(), 300, middle));
        gate.await_arrivals(1);
        let dropping = Dropping::begin(runtime);
        gate.open();
        dropping.finish();
        assert_eq!(ran.get(), 1);
    });
}

#[test]
fn a_late_submission_from_outside_is_cancelled_by_a_runtimes_pool_and_run_by_any_other() {
    each_case(|case| {
        let (runtime, pool) = case.start(2);
        let handle = runtime.handle().clone();
        let (gate, _) = inside(&runtime, || occupy(&pool, 1));
        let dropping = Dropping::begin(runtime);
        let late_gate = Gate::new();
        let _entered = handle.enter();
        let late = pool.submit(late_gate.task());
        gate.open();
        dropping.finish();
        late_gate.open();
        if case.is_runtimes_pool {
            assert!(wait(late).unwrap_err().is_cancelled());
        } else {
            wait(late).unwrap();
        }
    });
}

#[test]
fn a_current_thread_runtime_waits_for_what_its_async_tasks_submit_as_they_are_dropped() {
    for_each([false, true], |is_runtimes_pool| {
        let (runtime, pool) = Case { flavour: Flavour::CurrentThread, is_runtimes_pool }.start(1);
        let gate = Gate::new();
        for _ in 0..20 {
            let pool = pool.clone();
            let pass = gate.task();
            keep_in_async_task(runtime.handle(), OnDrop::new(move || drop(pool.submit(pass))));
        }
        let dropping = Dropping::begin(runtime);
        gate.open();
        dropping.finish();
        assert_eq!(gate.arrived(), 20);
    });
}

#[test]
fn a_task_may_build_a_runtime_submit_from_it_and_drop_it() {
    each_case(|case| {
        for inner_flavour in FLAVOURS {
            let (runtime, pool) = case.start(1);
            let gate = Gate::new();
            let pass = gate.task();
            let same = pool.clone();
            let parent = move || {
                let inner = inner_flavour.runtime();
                // The only thread is this one, so the child cannot run before `inner` has gone.
                inner.block_on(async { same.execute(pass).unwrap() });
                drop(inner);
            };
            wait(inside(&runtime, || pool.submit(parent))).unwrap();
            let dropping = Dropping::begin(runtime);
            gate.open();
            dropping.finish();
            assert_eq!(gate.arrived(), 1);
        }
    });
}

#[test]
fn a_task_that_is_submitted_from_a_tasks_own_runtime_runs_in_that_runtime() {
    let pool = ThreadPool::fixed(2);
    let same = pool.clone();
    let parent = pool.submit(move || {
        let inner = Flavour::CurrentThread.runtime();
        let seen = inner.block_on(async { same.submit(|| Handle::current().id()).await });
        seen.unwrap() == inner.handle().id()
    });
    assert!(wait(parent).unwrap());
}

#[test]
fn a_runtime_that_a_task_builds_waits_for_what_it_submits_to_another_pool() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let gate = Gate::new();
        let pass = gate.task();
        let parent = move || {
            let inner = case.flavour.runtime();
            let child = inside(&inner, || ThreadPool::single().submit(pass));
            let dropping = Dropping::begin(inner);
            gate.open();
            dropping.finish();
            child.is_finished()
        };
        assert!(wait(inside(&runtime, || pool.submit(parent))).unwrap());
    });
}
