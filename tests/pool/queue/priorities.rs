use surgepool::*;

use crate::support::*;

#[test]
fn priority_holds_through_every_way_to_submit() {
    let (pool, log) = (ThreadPool::single(), Log::new());
    let (gate, _) = occupy(&pool, 1);
    pool.task().priority(i32::MIN).submit(log.task("last"));
    pool.submit(log.task("low 1"));
    pool.task().priority(9).execute(log.task("high 1")).unwrap();
    wait(pool.reserve()).unwrap().submit(log.task("low 2"));
    pool.task().priority(9).try_submit(log.task("high 2")).unwrap();
    pool.task().priority(i32::MAX).schedule(ms(0), log.task("first"));
    let mut run = tokio_test::task::spawn(pool.task().priority(9).run(log.task("high 3")));
    assert!(run.poll().is_pending());
    pool.task().priority(-1).submit(log.task("lower"));
    pool.execute(log.task("low 3")).unwrap();
    until(|| pool.stats().queued == 9);

    let listed: Vec<_> = pool.queued_tasks().iter().map(TaskInfo::priority).collect();
    assert_eq!(listed, [i32::MAX, 9, 9, 9, 0, 0, 0, -1, i32::MIN]);
    gate.open();
    wait(pool.idle());
    let order = ["first", "high 1", "high 2", "high 3", "low 1", "low 2", "low 3", "lower", "last"];
    assert_eq!(log.get(), order);
}

#[test]
fn a_plain_newcomer_goes_ahead_of_lower_priorities_that_were_already_waiting() {
    let (pool, log) = (ThreadPool::single(), Log::new());
    let (gate, _) = occupy(&pool, 1);
    pool.task().priority(-1).submit(log.task("low"));
    pool.submit(log.task("plain"));
    gate.open();
    wait(pool.idle());
    assert_eq!(log.get(), ["plain", "low"]);
}

#[test]
fn order_survives_cancelling_most_of_the_queue() {
    let (pool, log) = (ThreadPool::single(), Log::new());
    let (gate, _) = occupy(&pool, 1);
    let handles: Vec<_> =
        (0..600).map(|n| pool.task().priority(n % 2).submit(log.task(n))).collect();
    for (n, handle) in handles.iter().enumerate() {
        assert!(n % 7 == 0 || handle.cancel());
    }
    gate.open();
    wait(pool.idle());
    let kept = |parity| (0..600).filter(move |n| n % 7 == 0 && n % 2 == parity);
    assert_eq!(log.get(), kept(1).chain(kept(0)).collect::<Vec<_>>());
}
