use futures::StreamExt;
use surgepool::*;
use tokio_test::task::spawn;

use crate::support::*;

#[test]
fn results_come_in_completion_order_even_if_read_later() {
    let (pool, mut set) = (ThreadPool::fixed(4), TaskSet::new());
    let gates = [(); 4].map(|()| Gate::new());
    for (n, gate) in gates.iter().enumerate() {
        let pass = gate.task();
        set.submit(&pool, move || {
            pass();
            n
        });
    }
    assert!(set.try_join_next().is_none() && set.len() == 4);
    for (n, left) in [(2, 3), (0, 2), (3, 1), (1, 0)] {
        // A thread leaves only after it has delivered its result.
        reconfigure(&pool, |config| (config.core_threads, config.keep_alive) = (0, ms(0)));
        gates[n].open();
        until(|| pool.stats().threads == left);
    }
    assert_eq!(set.try_join_next().unwrap().unwrap(), 2);
    assert_eq!(set.blocking_join_next().unwrap().unwrap(), 0);
    assert_eq!(wait(set.by_ref().map(Result::unwrap).collect::<Vec<_>>()), [3, 1]);
    assert!(
        set.is_empty() && wait(set.join_next()).is_none() && set.blocking_join_next().is_none()
    );
}

#[test]
fn join_next_is_woken_by_a_result_and_is_cancel_safe() {
    let (pool, gate, mut set) = (ThreadPool::single(), Gate::new(), TaskSet::new());
    let id = set.submit(&pool, gate.task()).id();
    let mut next = spawn(set.join_next());
    assert!(next.poll().is_pending() && !next.is_woken());
    gate.open();
    until(|| next.is_woken());
    drop(next);
    assert!(matches!(wait(set.join_next_with_id()), Some((seen, Ok(()))) if seen == id));
}

#[test]
fn tasks_that_never_run_appear_too() {
    let pool = bounded(1, 1).build().unwrap();
    let ((gate, _), mut set) = (occupy(&pool, 1), TaskSet::new());
    set.submit(&pool, || ()).cancel();
    set.submit(&pool, || ());
    set.submit(&pool, || ());
    pool.set_rejection_policy(RejectionPolicy::DiscardOldest);
    set.insert(pool.task().timeout(ms(1)).submit(|| ()));
    let errors: Vec<_> = wait(set.map(Result::unwrap_err).collect());
    assert!(errors[0].is_cancelled() && errors[1].is_rejected());
    assert!(
        errors[2..].iter().any(JoinError::is_discarded)
            && errors[2..].iter().any(JoinError::is_expired)
    );
    gate.open();
}

#[test]
fn abort_all_and_drop_stop_every_member() {
    let pool = ThreadPool::single();
    let sleepers = || {
        let set: TaskSet<_> = (0..5).map(|_| pool.submit(|| interrupt::sleep(HOUR))).collect();
        until(|| pool.stats().active == 1);
        set
    };
    let mut set = sleepers();
    set.abort_all();
    let results: Vec<_> = wait(set.collect());
    assert_eq!(results.iter().filter(|r| matches!(r, Ok(Err(Interrupted)))).count(), 1);
    drop(sleepers());
    wait(pool.idle());
    assert_eq!((results.len(), pool.stats().completed, pool.stats().cancelled), (5, 2, 8));
}

#[test]
fn a_dropped_set_drops_unread_results_and_reports_unread_panics() {
    let (panics, drops) = (Count::new(), Count::new());
    let report = panics.task();
    let pool = sized(1, 1).on_unobserved_panic(move |_, _| report()).build().unwrap();
    let (mut set, gate, token) = (TaskSet::new(), Gate::new(), drops.token());
    let pass = gate.task();
    set.submit(&pool, move || token);
    set.submit(&pool, || boom());
    set.submit(&pool, move || {
        pass();
        boom()
    });
    gate.await_arrivals(1);
    drop(set);
    assert_eq!((drops.get(), panics.get()), (1, 1));
    gate.open();
    until(|| panics.get() == 2);
}

#[test]
fn a_worker_that_joins_a_set_runs_its_members_inline() {
    let pool = ThreadPool::single();
    let inner = pool.clone();
    let parent = pool.submit(move || {
        let mut set: TaskSet<_> = (1..=10).map(|n| inner.submit(move || n)).collect();
        set.insert(inner.schedule(ms(10), || 100));
        std::iter::from_fn(|| set.blocking_join_next()).map(Result::unwrap).sum::<i32>()
    });
    assert_eq!(wait(parent).unwrap(), 155);
}

#[test]
#[should_panic(expected = "already returned its result")]
fn inserting_a_spent_handle_panics() {
    let mut handle = ThreadPool::single().submit(|| ());
    wait(&mut handle).unwrap();
    TaskSet::new().insert(handle);
}

#[test]
fn join_all_gives_every_result_or_resumes_a_panic() {
    let pool = ThreadPool::single();
    let set: TaskSet<_> = (0..5).map(|n| pool.submit(move || n)).collect();
    let mut all = wait(set.join_all());
    all.sort();
    assert_eq!(all, [0, 1, 2, 3, 4]);
    let set: TaskSet<()> = [pool.submit(|| boom())].into_iter().collect();
    let payload = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| wait(set.join_all())));
    assert_eq!(payload.unwrap_err().downcast_ref(), Some(&"boom"));
}

#[test]
fn detached_members_run_on_and_never_come_out() {
    let (pool, ran) = (ThreadPool::single(), Count::new());
    let ((gate, _), mut set) = (occupy(&pool, 1), TaskSet::new());
    let count = ran.task();
    set.submit(&pool, move || (count(), "detached").1);
    set.detach_all();
    assert!(set.is_empty());
    set.submit(&pool, || "kept");
    gate.open();
    assert_eq!((wait(set.join_all()), ran.get()), (vec!["kept"], 1));
}

#[test]
fn shutting_a_set_down_waits_for_its_running_members() {
    let (pool, stopped, mut set) = (ThreadPool::single(), Count::new(), TaskSet::new());
    for _ in 0..3 {
        let stop = stopped.task();
        set.submit(&pool, move || interrupt::sleep(HOUR).map_err(|_| stop()));
    }
    until(|| pool.stats().active == 1);
    wait(set.shutdown());
    assert_eq!((set.len(), stopped.get(), pool.stats().cancelled), (0, 1, 2));
}

#[test]
fn dropping_the_run_of_a_task_that_waits_on_a_set_stops_it_and_its_parts() {
    // With one thread, the first part runs on its parent's stack.
    for threads in [1, 3, 8] {
        let pool = ThreadPool::fixed(threads);
        let started = Count::new();
        let joined = Count::new();
        let start = started.task();
        let join = joined.task();
        let inner = pool.clone();
        let mut run = spawn(pool.run(move || {
            let part = move || {
                start();
                interrupt::sleep(HOUR)
            };
            let mut set: TaskSet<_> = (0..6).map(|_| inner.submit(part.clone())).collect();
            while set.blocking_join_next().is_some() {
                join();
            }
        }));
        assert!(run.poll().is_pending());
        until(|| started.get() == threads.min(6));
        drop(run);
        wait(pool.idle());
        assert_eq!(joined.get(), 6);
    }
}

#[test]
fn an_interrupted_task_gets_the_results_of_its_finished_parts_and_aborts_later_ones() {
    let pool = ThreadPool::single();
    let parts = ThreadPool::single();
    let gate = Gate::new();
    let held = gate.clone();
    let parent = pool.submit(move || {
        let mut set = TaskSet::new();
        set.submit(&parts, || 7);
        wait(parts.idle());
        held.pass();
        let finished = set.blocking_join_next().unwrap().unwrap();
        set.insert(parts.schedule(HOUR, || 8));
        (finished, set.blocking_join_next().unwrap().unwrap_err().is_cancelled())
    });
    gate.await_arrivals(1);
    parent.abort();
    gate.open();
    assert_eq!(wait(parent).unwrap(), (7, true));
}
