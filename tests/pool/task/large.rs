//! Every way in takes a large closure and result, on default stacks and in a debug build.

use std::convert::Infallible;

use futures::{StreamExt, stream};
use surgepool::*;

use crate::support::*;

const SIZE: usize = 64 << 10;

type Large = [u8; SIZE];

fn large() -> Large {
    std::array::from_fn(|n| (n % 251) as u8)
}

fn is_intact(bytes: &Large) -> bool {
    *bytes == large()
}

/// Owns a large value and returns it.
fn echo() -> impl FnOnce() -> Large + Send {
    let bytes = large();
    move || bytes
}

/// Owns a large value, and counts the runs that find it intact.
fn checker(runs: &Count) -> impl Fn() + Send + use<> {
    let (bytes, runs) = (large(), runs.clone());
    move || _ = is_intact(&bytes).then(|| runs.add())
}

#[track_caller]
fn assert_echoes(result: impl IntoFuture<Output = Result<Large, JoinError>>) {
    assert!(wait(result).as_ref().is_ok_and(is_intact));
}

/// A stack overflow aborts the process, so each test has its own.
fn on_a_pool(test: fn(&ThreadPool)) {
    alone(|| within(move || test(&bounded(1, 2).build().unwrap())));
}

#[test]
fn submit() {
    on_a_pool(|pool| assert_echoes(pool.submit(echo())));
}

#[test]
fn try_submit() {
    on_a_pool(|pool| assert_echoes(pool.try_submit(echo()).unwrap()));
}

#[test]
fn try_submit_gives_a_refused_closure_back_intact() {
    on_a_pool(|pool| {
        let (gate, _) = occupy(pool, 1);
        (0..2).for_each(|_| pool.execute(|| ()).unwrap());
        let refused = pool.try_submit(echo()).unwrap_err();
        assert_eq!(refused.reason(), RejectReason::Saturated);
        assert!(is_intact(&refused.into_inner()()));
        gate.open();
    });
}

#[test]
fn execute() {
    on_a_pool(|pool| {
        let runs = Count::new();
        pool.execute(checker(&runs)).unwrap();
        finish(pool);
        assert_eq!(runs.get(), 1);
    });
}

#[test]
fn run() {
    on_a_pool(|pool| assert_echoes(pool.run(echo())));
}

#[test]
fn schedule() {
    on_a_pool(|pool| assert_echoes(pool.schedule(ms(1), echo())));
}

#[test]
fn schedule_at_fixed_rate() {
    on_a_pool(|pool| {
        let runs = Count::new();
        let _series = pool.schedule_at_fixed_rate(ms(0), ms(1), checker(&runs)).abort_on_drop();
        until(|| runs.get() >= 3);
    });
}

#[test]
fn schedule_with_fixed_delay() {
    on_a_pool(|pool| {
        let runs = Count::new();
        let _series = pool.schedule_with_fixed_delay(ms(0), ms(1), checker(&runs)).abort_on_drop();
        until(|| runs.get() >= 3);
    });
}

#[test]
fn a_permit() {
    on_a_pool(|pool| assert_echoes(wait(pool.reserve()).unwrap().submit(echo())));
}

#[test]
fn a_lane() {
    on_a_pool(|pool| assert_echoes(pool.lanes(1, 1).task(()).submit(echo())));
}

#[test]
fn invoke_all() {
    on_a_pool(|pool| {
        let results = wait(pool.invoke_all((0..2).map(|_| echo())));
        assert_eq!(results.iter().flatten().filter(|bytes| is_intact(bytes)).count(), 2);
    });
}

#[test]
fn invoke_any() {
    on_a_pool(|pool| {
        let tasks = (0..2).map(|_| {
            let bytes = large();
            move || Ok::<_, Infallible>(bytes)
        });
        assert!(wait(pool.invoke_any(tasks)).as_ref().is_ok_and(is_intact));
    });
}

#[test]
fn a_task_set() {
    on_a_pool(|pool| {
        let mut set = TaskSet::new();
        set.submit(pool, echo());
        assert!(matches!(&wait(set.join_next()), Some(Ok(bytes)) if is_intact(bytes)));
    });
}

#[test]
fn map() {
    on_a_pool(|pool| {
        let bytes = large();
        let mut results = pool.map(stream::iter(0..2), 2, move |_| bytes);
        for _ in 0..2 {
            assert!(matches!(&wait(results.next()), Some(Ok(bytes)) if is_intact(bytes)));
        }
    });
}

#[test]
fn a_worker_locals_loan() {
    on_a_pool(|pool| {
        let (local, bytes): (WorkerLocal<()>, _) = (WorkerLocal::new(|| Ok(())), large());
        let task = pool.submit(local.lend(move |()| bytes));
        assert!(matches!(&wait(task), Ok(Ok(bytes)) if is_intact(bytes)));
    });
}

#[test]
fn produce() {
    on_a_pool(|pool| {
        let bytes = large();
        let mut items = Box::pin(pool.produce(1, move |out| out.send(bytes)));
        assert!(matches!(&wait(items.next()), Some(Ok(bytes)) if is_intact(bytes)));
    });
}

#[test]
fn the_global_pool() {
    on_a_pool(|_| assert_echoes(spawn_blocking(echo())));
}
