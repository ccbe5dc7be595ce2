//! What each kind of work has cost.

use futures::{StreamExt, stream};
use surgepool::*;

use crate::support::*;

fn profiled() -> ThreadPool {
    sized(1, 1).profile(true).build().unwrap()
}

#[test]
fn a_profile_is_kept_with_a_cpu_limit_or_on_request() {
    let kinds = |builder: Builder| {
        let pool = builder.build().unwrap();
        wait(pool.submit(|| ())).unwrap();
        pool.profile().len()
    };
    let builders = [
        sized(1, 1),
        sized(1, 1).profile(true),
        sized(1, 1).cpu_limit(1),
        sized(1, 1).cpu_limit(1).profile(false),
    ];
    assert_eq!(builders.map(kinds), [0, 1, 1, 0]);
}

#[test]
fn a_profile_counts_each_kind_with_the_costliest_first() {
    let (pool, gate) = (profiled(), Gate::new());
    let (slow, line) = (pool.submit(gate.task()), line!());
    gate.await_arrivals(1);
    let quick = ["a", "b", "c"].map(|name| pool.task().name(name).submit(|| ()));
    let_pass(ms(20));
    let counts = |kind: &KindStats| (kind.completed, kind.running, kind.queued);
    let [first, second] = &pool.profile()[..] else { panic!("{:?}", pool.profile()) };
    assert_eq!([first, second].map(counts), [(0, 1, 0), (0, 0, 3)]);
    assert!(first.run_time >= ms(20) && first.location.line() == line);
    assert!(first.to_string().contains("Gate::task") && first.to_string().contains("profile.rs"));
    gate.open();
    quick.into_iter().chain([slow]).for_each(|handle| wait(handle).unwrap());
    let profile = pool.profile();
    let quick = profile.iter().find(|kind| kind.location.line() != line).unwrap();
    assert_eq!(counts(quick), (3, 0, 0));
    assert!(quick.wait_time >= ms(60) && (ms(20)..quick.wait_time).contains(&quick.longest_wait));
    assert!(profile.iter().all(|kind| kind.longest_run <= kind.run_time));
}

#[test]
fn a_kind_is_named_for_the_users_closure_and_not_for_an_adapter() {
    fn double(n: u32) -> u32 {
        2 * n
    }
    fn attempt() -> Result<(), ()> {
        Ok(())
    }
    fn emit(out: &Emitter<u8>) -> Result<(), Interrupted> {
        out.send(1)
    }
    let pool = profiled();
    wait(pool.map(stream::iter(0..3), 2, double).count());
    wait(pool.invoke_any([attempt])).unwrap();
    wait(pool.produce(1, emit).count());
    wait(pool.stream(1, 0..3u8).count());
    let mut names: Vec<_> =
        pool.profile().iter().map(|kind| kind.name.rsplit("::").next().unwrap()).collect();
    names.sort();
    assert_eq!(names, ["Range<u8>", "attempt", "double", "emit"]);
    assert!(pool.profile().iter().all(|kind| kind.location.file().ends_with("profile.rs")));
}

#[test]
fn types_tell_kinds_apart_through_one_line_and_lines_through_one_type() {
    fn helper(pool: &ThreadPool, f: impl FnOnce() + Send + 'static) {
        wait(pool.submit(f)).unwrap();
    }
    let (pool, same) = (profiled(), || ());
    helper(&pool, || ());
    helper(&pool, || ());
    wait(pool.submit(same)).unwrap();
    wait(pool.submit(same)).unwrap();
    helper(&pool, Box::new(|| ()) as Box<dyn FnOnce() + Send>);
    helper(&pool, Box::new(|| ()) as Box<dyn FnOnce() + Send>);
    assert_eq!(pool.profile().len(), 5);
}

#[test]
fn two_closures_of_one_function_through_one_helper_are_shown_apart() {
    fn helper(pool: &ThreadPool, f: impl FnOnce() + Send + 'static) {
        wait(pool.submit(f)).unwrap();
    }
    let pool = sized(1, 1).profile(true).build().unwrap();
    helper(&pool, || ());
    helper(&pool, || ());
    let [a, b] = &pool.profile()[..] else { panic!("{:?}", pool.profile()) };
    let label = |kind: &KindStats| kind.to_string().split(": completed").next().unwrap().to_owned();
    assert!((a.name, a.location) == (b.name, b.location) && label(a) != label(b));
}
