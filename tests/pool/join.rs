//! Tasks that join tasks of their own pool.

use std::hint::black_box;
use std::thread;

use surgepool::*;
use tokio::runtime::Handle;
use tracing::{Span, info_span};

use crate::support::*;

#[inline(never)]
fn on_a_deep_stack<T>(f: impl FnOnce() -> T) -> T {
    let frame = [0u8; 1_200_000];
    black_box(&frame);
    let output = f();
    black_box(&frame);
    output
}

#[test]
fn a_child_that_a_worker_will_take_does_not_share_its_parents_stack() {
    alone(|| {
        let pool = ThreadPool::new();
        for _ in 0..200 {
            let inner = pool.clone();
            let child =
                move || inner.submit(|| on_a_deep_stack(|| thread::current().id())).blocking_join();
            let (child, parent) =
                wait(pool.submit(|| (on_a_deep_stack(child), thread::current().id()))).unwrap();
            assert_ne!(child.unwrap(), parent);
        }
    });
}

#[test]
fn a_joiner_runs_its_child_once_a_more_urgent_task_has_taken_the_free_worker() {
    let (starting, starts) = (Gate::new(), Count::new());
    let held = starting.clone();
    let hold_second = move || {
        if starts.add() == 2 {
            held.pass()
        }
    };
    let pool = sized(2, 2).on_thread_start(hold_second).build().unwrap();
    let (inner, go) = (pool.clone(), Gate::new());
    let pass = go.task();
    let parent = pool.submit(move || {
        pass();
        inner.submit(|| 7).blocking_join()
    });
    go.await_arrivals(1);
    assert!(pool.prestart_core_thread());
    go.open();
    until(|| pool.stats().queued == 1);
    let urgent = Gate::new();
    pool.task().priority(1).submit(urgent.task());
    starting.open();
    assert_eq!(wait(parent).unwrap().unwrap(), 7);
    urgent.open();
}

#[test]
fn a_task_with_no_span_or_runtime_borrows_neither_from_its_joiner() {
    let (pool, runtime) = (ThreadPool::single(), tokio::runtime::Runtime::new().unwrap());
    let context = || (Span::current().id().is_some(), Handle::try_current().is_ok());
    let (give, children) = std::sync::mpsc::channel::<JoinHandle<_>>();
    let parent = tracing::subscriber::with_default(tracing_subscriber::registry(), || {
        let _context =
            (runtime.enter(), info_span!("outer").entered(), info_span!("inner").entered());
        pool.submit(move || {
            let _nested = info_span!("nested").entered();
            let before = Span::current().id();
            let seen: Vec<_> =
                children.iter().map(|child| child.blocking_join().unwrap()).collect();
            assert_eq!((Span::current().id(), context()), (before, (true, true)));
            seen
        })
    });
    give.send(pool.submit(context)).unwrap();
    give.send(runtime.block_on(async { (pool.submit(context),) }).0).unwrap();
    drop(give);
    assert_eq!(wait(parent).unwrap(), [(false, false), (false, true)]);
    assert_eq!(pool.stats().completed, 3);
}

fn assert_deadlock(result: Result<(), JoinError>) {
    let text = result.unwrap_err().to_string();
    assert!(text.contains("deadlock") && text.contains("key"), "{text}");
}

#[test]
fn joining_a_later_task_of_ones_own_key_panics_and_that_task_still_runs() {
    let joins: [fn(JoinHandle<()>); 2] = [
        |later| later.blocking_join().unwrap(),
        |later| TaskSet::from_iter([later]).blocking_join_next().unwrap().unwrap(),
    ];
    for (index, join) in joins.into_iter().enumerate() {
        let (pool, ran) = (ThreadPool::fixed(2), Count::new());
        let (lanes, task) = (pool.lanes(1, 9), ran.task());
        assert_deadlock(wait(
            lanes.clone().task(()).submit(move || join(lanes.task(()).submit(task))),
        ));
        finish(&pool);
        // Dropping a set aborts its tasks.
        assert_eq!(ran.get(), 1 - index);
    }
}

#[test]
fn a_set_that_is_joined_again_after_that_panic_panics_again() {
    let pool = ThreadPool::fixed(2);
    let lanes = pool.lanes(1, 9);
    let parent = lanes.clone().task(()).submit(move || {
        let mut set: TaskSet<_> = (0..2).map(|_| lanes.task(()).submit(|| ())).collect();
        let join = std::panic::AssertUnwindSafe(|| set.blocking_join_next());
        std::panic::catch_unwind(join).unwrap_err();
        set.blocking_join_next();
    });
    assert_deadlock(wait(parent));
}

#[test]
fn so_does_joining_it_from_a_child_that_runs_inline() {
    let pool = ThreadPool::single();
    let (lanes, inner) = (pool.lanes(1, 9), pool.clone());
    let parent = lanes.clone().task(()).submit(move || {
        inner.submit(move || lanes.task(()).submit(|| ()).blocking_join().unwrap()).blocking_join()
    });
    assert_deadlock(wait(parent).unwrap());
}

#[test]
fn when_every_slot_waits_for_a_later_task_only_the_last_to_wait_panics() {
    let (pool, gate) = (ThreadPool::new(), Gate::new());
    let lanes = pool.lanes(2, 9);
    let parents = [(); 2].map(|()| {
        let (inner, pass) = (lanes.clone(), gate.task());
        lanes.task(()).submit(move || {
            pass();
            inner.task(()).submit(|| ()).blocking_join().unwrap();
        })
    });
    gate.open();
    let mut failures: Vec<_> = parents.into_iter().map(wait).filter(Result::is_err).collect();
    assert_deadlock(failures.pop().unwrap());
    assert!(failures.is_empty());
}

#[test]
fn a_set_with_other_members_or_a_timeout_is_no_deadlock() {
    let pool = ThreadPool::new();
    let (lanes, inner) = (pool.lanes(1, 9), pool.clone());
    let parent = lanes.clone().task(()).submit(move || {
        let mut set =
            TaskSet::from_iter([lanes.task(()).submit(|| 1), inner.schedule(ms(5), || 2)]);
        let expired = lanes.task(()).timeout(ms(5)).submit(|| ()).blocking_join();
        (set.blocking_join_next().unwrap().unwrap(), expired.unwrap_err().is_expired())
    });
    assert_eq!(wait(parent).unwrap(), (2, true));
}

/// Looking at every member for each result would take minutes.
#[test]
fn a_worker_joins_a_large_set_of_lane_tasks_in_linear_time() {
    for threads in [1, 2] {
        let (pool, gate) = (ThreadPool::fixed(threads), Gate::new());
        let lanes = pool.lanes(1, usize::MAX);
        let parent = pool.submit(move || {
            let mut set: TaskSet<_> =
                (0..40_000).map(|_| lanes.task(()).submit(gate.task())).collect();
            gate.open();
            std::iter::from_fn(|| set.blocking_join_next()).flatten().count()
        });
        assert_eq!(wait(parent).unwrap(), 40_000);
    }
}

#[test]
fn a_joiner_that_runs_a_task_of_its_key_inline_is_not_counted_twice() {
    let (pool, [first, second]) = (ThreadPool::fixed(2), [(); 2].map(|()| Gate::new()));
    let (lanes, pass) = (pool.lanes(3, 9), first.task());
    let join_later = |lanes: &Lanes<()>| lanes.task(()).submit(|| ()).blocking_join().unwrap();
    let (a, b) = (lanes.clone(), lanes.clone());
    let outer = lanes.task(()).submit(move || _ = (pass(), join_later(&a)));
    lanes.task(()).submit(second.task());
    first.await_arrivals(1);
    second.await_arrivals(1);
    let inline = lanes.task(()).submit(move || join_later(&b));
    first.open();
    until(|| pool.stats().queued == 2 || inline.is_finished());
    second.open();
    [inline, outer].into_iter().for_each(|handle| wait(handle).unwrap());
}

#[test]
fn nested_joins_run_inline_on_a_full_pool() {
    fn fibonacci(pool: &ThreadPool, n: u64) -> u64 {
        if n < 2 {
            return n;
        }
        let children = [n - 1, n - 2].map(|n| {
            let inner = pool.clone();
            pool.submit(move || fibonacci(&inner, n))
        });
        children.into_iter().map(|child| child.blocking_join().unwrap()).sum()
    }
    for threads in [1, 3] {
        let pool = ThreadPool::fixed(threads);
        let inner = pool.clone();
        assert_eq!(wait(pool.submit(move || fibonacci(&inner, 12))).unwrap(), 144);
        assert_eq!((pool.stats().accepted, pool.stats().completed), (465, 465));
    }
}

/// Queues `length` tasks that each join the one before, and gives the last a higher priority.
/// `first` is the task before them all. Returns the last task's handle.
fn chain(pool: &ThreadPool, length: usize, first: JoinHandle<usize>) -> JoinHandle<usize> {
    let mut last = first;
    for link in 1..=length {
        let task = pool.task().priority(i32::from(link == length));
        last = task.submit(move || last.blocking_join().unwrap() + 1);
    }
    last
}

#[test]
fn a_long_chain_of_joins_does_not_overflow_the_stack() {
    alone(|| {
        let small_stacks = |worker: WorkerThread| {
            thread::Builder::new().stack_size(256 << 10).spawn(|| worker.run())
        };
        for builder in [
            sized(1, 1),
            sized(1, 1).stack_size(256 << 10),
            sized(1, 1).thread_factory(small_stacks),
        ] {
            let pool = builder.build().unwrap();
            let (gate, _) = occupy(&pool, 1);
            let last = chain(&pool, 2000, pool.submit(|| 0));
            gate.open();
            assert_eq!(wait(last).unwrap(), 2000);
            finish(&pool);
            assert_eq!((pool.stats().completed, pool.stats().largest_threads), (2002, 1));
        }
    });
}

#[test]
fn a_chain_of_joins_with_large_frames_does_not_overflow_the_stack() {
    fn descend(pool: ThreadPool, depth: usize) -> usize {
        if depth == 0 {
            return 0;
        }
        let frame = [0u8; 200_000];
        black_box(&frame);
        let below = pool.clone().submit(move || descend(pool, depth - 1)).blocking_join();
        black_box(&frame);
        below.unwrap() + 1
    }
    alone(|| {
        let pool = ThreadPool::single();
        assert_eq!(wait(pool.clone().submit(|| descend(pool, 50))).unwrap(), 50);
    });
}

#[test]
fn a_lanes_deadlock_is_found_at_the_end_of_a_long_chain_of_joins() {
    let pool = sized(1, 1).stack_size(512 << 10).build().unwrap();
    let lanes = pool.lanes(1, 9);
    let inner = pool.clone();
    let parent = lanes.clone().task(()).submit(move || {
        let innermost = inner.submit(move || {
            let join = || lanes.task(()).submit(|| ()).blocking_join();
            usize::from(std::panic::catch_unwind(std::panic::AssertUnwindSafe(join)).is_err())
        });
        chain(&inner, 1000, innermost).blocking_join().unwrap()
    });
    assert_eq!(wait(parent).unwrap(), 1001);
}

#[test]
fn a_nested_join_runs_a_delayed_child_when_it_comes_due() {
    let pool = ThreadPool::single();
    let inner = pool.clone();
    let parent = pool.submit(move || inner.schedule(ms(20), || 7).blocking_join().unwrap());
    assert_eq!(wait(parent).unwrap(), 7);
}

#[test]
fn a_join_from_another_pools_worker_runs_nothing_inline() {
    let [ours, theirs] = ["ours", "theirs"].map(|name| sized(1, 1).name(name).build().unwrap());
    let (gate, _) = occupy(&theirs, 1);
    let child = theirs.submit(|| thread::current().name().unwrap().to_owned());
    let joining = Count::new();
    let note = joining.task();
    let parent = ours.submit(move || {
        note();
        child.blocking_join().unwrap()
    });
    until(|| joining.get() == 1);
    let_pass(ms(10));
    gate.open();
    assert_eq!(wait(parent).unwrap(), "theirs-1");
}

#[test]
fn a_joiner_runs_the_task_ahead_in_its_lane_once_an_urgent_task_has_stranded_that() {
    let starting = Gate::new();
    let starts = Count::new();
    let slow = starting.clone();
    let second_is_slow = move || {
        if starts.add() == 2 {
            slow.pass();
        }
    };
    let pool = sized(2, 2).on_thread_start(second_is_slow).build().unwrap();
    let lanes = pool.lanes(1, 1);
    let before_join = Gate::new();
    let held = before_join.clone();
    let parent = pool.submit(move || {
        held.pass();
        lanes.task(0).submit(|| ());
        lanes.task(0).submit(|| ()).blocking_join()
    });
    before_join.await_arrivals(1);
    // This leaves the second worker free, and about to look at the backlog.
    let decoy = pool.submit(|| ());
    starting.await_arrivals(1);
    assert!(decoy.cancel());
    before_join.open();
    until(|| pool.stats().queued == 2);
    let_pass(ms(20));

    let urgent = Gate::new();
    pool.task().priority(1).submit(urgent.task());
    starting.open();
    wait(parent).unwrap().unwrap();
    urgent.open();
}
