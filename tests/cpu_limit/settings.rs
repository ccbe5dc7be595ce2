//! Setting a limit, changing it, and shutting down under it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use surgepool::*;

use crate::load::*;
use crate::support::*;

#[test]
fn a_limit_alone_gives_an_elastic_eager_pool() {
    let shape = |builder: Builder| {
        let Config { core_threads, max_threads, growth, .. } = builder.build().unwrap().config();
        (core_threads, max_threads, growth)
    };
    assert_eq!(shape(limited(2).queue_capacity(9)), (0, 512, Growth::Eager));
    assert_eq!(shape(limited(2).max_threads(8)), (8, 8, Growth::Eager));
    assert!(limited(0).build().unwrap_err().to_string().starts_with("cpu_limit is 0"));
    let mut expected = ThreadPool::new().config();
    expected.cpu_limit = Some(std::thread::available_parallelism().unwrap().get());
    assert_eq!(ThreadPool::adaptive().config(), expected);
}

#[test]
fn the_limit_changes_live_with_workers_that_started_without_one() {
    let pool = ThreadPool::new();
    let (gate, _blocked) = occupy(&pool, 8);
    reconfigure(&pool, |config| config.cpu_limit = Some(1));
    wait(pool.submit(|| ())).unwrap();
    assert!(pool.stats().blocked > 0);
    reconfigure(&pool, |config| config.cpu_limit = None);
    let (other, _more) = occupy(&pool, 8);
    [gate, other].iter().for_each(Gate::open);
    finish(&pool);
    assert_eq!(pool.stats().blocked, 0);
}

#[test]
fn work_that_is_held_back_runs_after_shutdown_and_comes_back_from_shutdown_now() {
    for now in [false, true] {
        let (pool, stop) = (limited(1).build().unwrap(), Arc::new(AtomicBool::new(false)));
        let handles = [(); 40].map(|()| {
            let stop = stop.clone();
            pool.submit(move || spin_until(|| stop.load(SeqCst)))
        });
        pool.shutdown();
        let unrun = if now { pool.shutdown_now().len() } else { 0 };
        stop.store(true, SeqCst);
        wait(pool.terminated());
        assert_eq!(handles.into_iter().filter_map(|handle| wait(handle).err()).count(), unrun);
        assert_eq!(unrun > 0, now);
    }
}
