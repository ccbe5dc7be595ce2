//! Children that need weight while their parents join them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;

use surgepool::*;

use super::*;

/// Starts a task of this weight, which calls `body` once `go` is opened.
fn parent<T: Send + 'static>(
    pool: &ThreadPool,
    weight: u64,
    go: &Gate,
    body: impl FnOnce(&ThreadPool) -> T + Send + 'static,
) -> JoinHandle<T> {
    let own = pool.clone();
    let pass = go.task();
    let arrived = go.arrived();
    let handle = pool.task().weight(weight).submit(move || {
        pass();
        body(&own)
    });
    go.await_arrivals(arrived + 1);
    handle
}

fn open_gate() -> Gate {
    let gate = Gate::new();
    gate.open();
    gate
}

/// Submits a child of this weight and joins it. Gives the running weight that the child saw.
type Join = fn(&ThreadPool, u64) -> u64;

fn child(pool: &ThreadPool, weight: u64) -> JoinHandle<u64> {
    let own = pool.clone();
    pool.task().weight(weight).submit(move || own.stats().running_weight)
}

fn by_handle(pool: &ThreadPool, weight: u64) -> u64 {
    child(pool, weight).blocking_join().unwrap()
}

fn by_set(pool: &ThreadPool, weight: u64) -> u64 {
    let mut set = TaskSet::new();
    set.insert(child(pool, weight));
    set.blocking_join_next().unwrap().unwrap()
}

/// The weight is needed by the task ahead of the joined one.
fn by_lane(pool: &ThreadPool, weight: u64) -> u64 {
    let lanes = pool.lanes(1, 1);
    let own = pool.clone();
    let ahead = lanes.task(()).weight(weight).submit(move || own.stats().running_weight);
    lanes.task(()).submit(|| ()).blocking_join().unwrap();
    ahead.blocking_join().unwrap()
}

fn by_weightless_go_between(pool: &ThreadPool, weight: u64) -> u64 {
    let own = pool.clone();
    let between = pool.submit(move || by_handle(&own, weight));
    between.blocking_join().unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}

fn by_delay(pool: &ThreadPool, weight: u64) -> u64 {
    let own = pool.clone();
    let task = pool.task().weight(weight);
    task.schedule(ms(5), move || own.stats().running_weight).blocking_join().unwrap()
}

const JOINS: [Join; 5] = [by_handle, by_set, by_lane, by_weightless_go_between, by_delay];

/// Runs `test` for each way of joining, on a pool that has only `threads` threads and on larger
/// ones. The test is given a function to call once its tasks are running, which may pause the pool.
fn each_case(threads: usize, test: impl Fn(&ThreadPool, Join, &dyn Fn())) {
    for (way, join) in JOINS.into_iter().enumerate() {
        for pauses in [false, true] {
            let others = [limited(threads), limited(8).cpu_limit(1)];
            for (n, builder) in each_growth().into_iter().chain(others).enumerate() {
                println!("way {way}, pool {n}, pauses {pauses}");
                let pool = builder.build().unwrap();
                let pause = || {
                    if pauses {
                        pool.pause();
                    }
                };
                test(&pool, join, &pause);
                finish(&pool);
                assert_eq!(pool.stats().running_weight, 0);
            }
        }
    }
}

#[track_caller]
fn assert_says_weight(error: JoinError) {
    assert!(error.is_panic() && error.to_string().contains("weight"), "{error}");
}

#[test]
fn a_joined_child_passes_the_tasks_that_wait_for_weight() {
    each_case(1, |pool, join, maybe_pause| {
        let go = Gate::new();
        let parent = parent(pool, 5, &go, move |pool| join(pool, 5));
        pool.task().weight(LIMIT).priority(9).submit(|| ());
        maybe_pause();
        go.open();
        assert_eq!(wait(parent).unwrap(), LIMIT);
    });
}

#[test]
fn a_joined_child_waits_for_another_holder_and_then_goes_first() {
    each_case(2, |pool, join, maybe_pause| {
        let (other, _) = hold(pool, 4);
        let go = Gate::new();
        let parent = parent(pool, 4, &go, move |pool| join(pool, 6));
        pool.task().weight(LIMIT).submit(|| ());
        maybe_pause();
        go.open();
        let_pass(ms(20));
        assert!(!parent.is_finished());
        other.open();
        assert_eq!(wait(parent).unwrap(), LIMIT);
    });
}

#[test]
fn a_join_panics_if_the_child_cannot_fit_beside_its_only_holder() {
    each_case(1, |pool, join, maybe_pause| {
        let go = Gate::new();
        let parent = parent(pool, 6, &go, move |pool| join(pool, 5));
        maybe_pause();
        go.open();
        assert_says_weight(wait(parent).unwrap_err());
    });
}

#[test]
fn a_join_panics_when_the_last_other_holder_ends_without_freeing_enough() {
    each_case(2, |pool, join, maybe_pause| {
        let (other, _) = hold(pool, 2);
        let go = Gate::new();
        let parent = parent(pool, 6, &go, move |pool| join(pool, 5));
        maybe_pause();
        go.open();
        let_pass(ms(20));
        assert!(!parent.is_finished());
        other.open();
        assert_says_weight(wait(parent).unwrap_err());
    });
}

#[test]
fn of_two_parents_that_block_each_other_one_panics_and_the_other_finishes() {
    each_case(2, |pool, join, maybe_pause| {
        let go = Gate::new();
        let parents = [(); 2].map(|()| parent(pool, 5, &go, move |pool| join(pool, 5)));
        maybe_pause();
        go.open();
        let mut errors = Vec::from_iter(parents.into_iter().filter_map(|p| wait(p).err()));
        assert_eq!(errors.len(), 1);
        assert_says_weight(errors.remove(0));
    });
}

#[test]
fn a_parent_whose_child_fits_is_not_held_up_by_one_whose_child_does_not() {
    each_case(2, |pool, join, maybe_pause| {
        let go = [Gate::new(), Gate::new()];
        let large = parent(pool, 4, &go[0], move |pool| join(pool, 6));
        let small = parent(pool, 4, &go[1], move |pool| join(pool, 2));
        maybe_pause();
        go[0].open();
        let_pass(ms(10));
        go[1].open();
        assert_eq!(wait(small).unwrap(), LIMIT);
        assert_eq!(wait(large).unwrap(), LIMIT);
    });
}

#[test]
fn a_weightless_parent_waits_for_the_holders_and_never_panics() {
    each_case(2, |pool, join, maybe_pause| {
        let (other, _) = hold(pool, 1);
        let go = Gate::new();
        let parent = parent(pool, 0, &go, move |pool| join(pool, LIMIT));
        maybe_pause();
        go.open();
        let_pass(ms(10));
        other.open();
        assert_eq!(wait(parent).unwrap(), LIMIT);
    });
}

#[test]
fn in_a_chain_of_joins_only_the_one_that_passes_the_limit_panics() {
    fn descend(pool: &ThreadPool) -> u32 {
        let own = pool.clone();
        match pool.task().weight(3).submit(move || descend(&own)).blocking_join() {
            Ok(depth) => depth + 1,
            Err(error) => {
                assert_says_weight(error);
                0
            }
        }
    }
    // With one thread each child runs on its parent's stack, so the joins begin in order.
    let pool = limited(1).build().unwrap();
    assert_eq!(wait(parent(&pool, 1, &open_gate(), descend)).unwrap(), 2);
    finish(&pool);
}

#[test]
fn a_set_gives_the_children_that_fit_before_it_panics_for_one_that_cannot() {
    for threads in [1, 4] {
        for weights in [[9, 2, 3], [2, 3, 9]] {
            let pool = limited(threads).build().unwrap();
            let joined = Count::new();
            let count = joined.clone();
            let parent = parent(&pool, 5, &open_gate(), move |pool| {
                let mut set = TaskSet::new();
                for weight in weights {
                    set.insert(child(pool, weight));
                }
                while set.blocking_join_next().is_some() {
                    count.add();
                }
            });
            assert_says_weight(wait(parent).unwrap_err());
            assert_eq!(joined.get(), 2);
            finish(&pool);
        }
    }
}

/// A set of three children that each need 6.
fn heavy_set(pool: &ThreadPool) -> TaskSet<u64> {
    let mut set = TaskSet::new();
    for _ in 0..3 {
        set.insert(child(pool, 6));
    }
    set
}

#[test]
fn a_set_that_has_panicked_panics_again_instead_of_hanging() {
    let pool = limited(2).build().unwrap();
    let parent = parent(&pool, 5, &open_gate(), |pool| {
        let mut set = heavy_set(pool);
        catch_unwind(AssertUnwindSafe(|| set.blocking_join_next())).unwrap_err();
        set.blocking_join_next()
    });
    assert_says_weight(wait(parent).unwrap_err());
}

#[test]
fn a_set_that_another_task_has_joined_panics_for_its_new_owner() {
    let pool = limited(3).build().unwrap();
    let parent = parent(&pool, 5, &open_gate(), |pool| {
        let own = pool.clone();
        let (send, receive) = mpsc::channel();
        pool.submit(move || {
            let mut set = heavy_set(&own);
            set.insert(own.schedule(ms(20), || 0));
            set.blocking_join_next();
            send.send(set).unwrap();
        });
        receive.recv_timeout(PATIENCE).unwrap().blocking_join_next()
    });
    assert_says_weight(wait(parent).unwrap_err());
}

#[test]
fn a_child_with_a_timeout_expires_instead_of_making_its_join_panic() {
    let pool = limited(2).build().unwrap();
    let join =
        |pool: &ThreadPool| pool.task().weight(6).timeout(ms(20)).submit(|| ()).blocking_join();
    assert!(wait(parent(&pool, 6, &open_gate(), join)).unwrap().unwrap_err().is_expired());
}

#[test]
fn cancelling_a_joined_child_ends_the_join_and_lets_other_tasks_start() {
    let pool = limited(4).build().unwrap();
    let (other, _) = hold(&pool, 4);
    let child = pool.task().weight(LIMIT).submit(|| ());
    let abort = child.abort_handle();
    let parent = parent(&pool, 0, &open_gate(), |_| child.blocking_join());
    let small = pool.task().weight(1).submit(|| ());
    assert_settled(&pool, 4, 2);
    assert!(abort.cancel());
    assert!(wait(parent).unwrap().unwrap_err().is_cancelled());
    wait(small).unwrap();
    other.open();
}

#[test]
fn the_child_of_a_join_that_panicked_still_runs() {
    let pool = limited(2).build().unwrap();
    let ran = Count::new();
    let child = ran.task();
    let join = |pool: &ThreadPool| pool.task().weight(6).submit(child).blocking_join();
    assert_says_weight(wait(parent(&pool, 6, &open_gate(), join)).unwrap_err());
    until(|| ran.get() == 1);
}

/// Has a caller run a task of weight 5 that joins a child, while a task of weight 10 waits.
fn join_in_callers_run(join: Join, weight: u64) -> Result<u64, JoinError> {
    let builder = limited(1).queue_capacity(3).rejection_policy(RejectionPolicy::CallerRuns);
    let pool = builder.build().unwrap();
    let (worker, _) = occupy(&pool, 1);
    pool.submit(|| ());
    pool.submit(|| ());
    pool.task().weight(LIMIT).submit(|| ());
    let own = pool.clone();
    let parent = move || {
        worker.open();
        until(|| own.stats().completed == 3);
        join(&own, weight)
    };
    let caller = pool.clone();
    let result = within(move || wait(caller.task().weight(5).submit(parent)));
    finish(&pool);
    result
}

#[test]
fn the_child_that_a_callers_run_joins_passes_the_tasks_that_wait_for_weight() {
    for join in JOINS {
        assert_eq!(join_in_callers_run(join, 5).unwrap(), LIMIT);
    }
}

#[test]
fn a_callers_run_panics_if_the_child_that_it_joins_cannot_fit() {
    for join in JOINS {
        assert_says_weight(join_in_callers_run(join, 6).unwrap_err());
    }
}
