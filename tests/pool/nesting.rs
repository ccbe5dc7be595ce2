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
