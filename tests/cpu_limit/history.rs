//! What a pool remembers of each kind of task.

use std::collections::HashSet;
use std::time::Instant;

use surgepool::*;

use crate::load::*;
use crate::support::*;

#[test]
fn tasks_with_one_name_are_one_kind_and_keep_their_own_locations() {
    let (pool, gate, line) = (ThreadPool::adaptive(), Gate::new(), line!());
    let first = pool.task().kind("image").submit(gate.task());
    let second = pool.task().kind(String::from("image").leak()).submit(Box::new(gate.task()));
    gate.await_arrivals(2);
    let lines: HashSet<_> =
        pool.running_tasks().iter().map(|task| task.location().line()).collect();
    assert_eq!(lines, HashSet::from([line + 1, line + 2]));
    gate.open();
    [first, second, job(&pool, || ())].into_iter().for_each(|handle| wait(handle).unwrap());
    let mut kinds: Vec<_> = pool.profile().iter().map(|kind| (kind.name, kind.completed)).collect();
    kinds.sort();
    assert_eq!(kinds, [("image", 2), ("job", 1)]);
}

#[test]
fn a_kind_that_blocks_is_not_throttled_after_a_pause() {
    alone(|| {
        let (pool, started) = (ThreadPool::builder().cpu_limit(1).build().unwrap(), Count::new());
        // Each task blocks until its sender is dropped. A gate would wake them all on each arrival.
        let block = |_| {
            let ((sender, receiver), start) = (std::sync::mpsc::channel::<()>(), started.task());
            drop(job(&pool, move || (start(), receiver.recv())));
            sender
        };
        let senders: Vec<_> = (0..100).map(block).collect();
        until(|| started.get() == 100);
        // Long enough for the samples to have gone round every thread.
        let_pass(ms(200));
        drop(senders);
        wait(pool.idle());
        // With no queue, a task that was throttled would be refused.
        reconfigure(&pool, |config| config.queue_capacity = Some(0));
        let _senders: Vec<_> = (0..6).map(block).collect();
        assert_eq!(pool.stats().rejected, 0);
    });
}

#[test]
fn a_second_flood_of_long_tasks_stays_at_the_limit_from_its_start() {
    alone(|| {
        let pool = ThreadPool::adaptive();
        for _ in 0..=cpus() {
            drop(job(&pool, || compute(ms(400))));
        }
        wait(pool.idle());
        let (start, second) = (Instant::now(), flood(&pool, 8 * cpus()));
        let_pass(ms(600));
        // A start is forced only after twice the length of the first flood's runs.
        assert!(second.arrived() <= cpus() + 1 + forced(start) / 3, "{}", second.arrived());
    });
}

#[test]
fn a_light_call_on_an_idle_pool_of_three_threads_does_not_wait_after_heavy_calls() {
    alone(|| {
        task::configure(|pool| pool.max_threads(3)).unwrap();
        let runtime = runtime();
        let pool = ThreadPool::of(runtime.handle());
        let heavy = [(); 12].map(|()| pool.submit(|| compute(ms(20))));
        heavy.into_iter().for_each(|task| wait(task).unwrap());
        // With no queue, a task that had to wait would be refused.
        reconfigure(&pool, |config| config.queue_capacity = Some(0));
        for _ in 0..20 {
            wait(pool.idle());
            wait(pool.submit(|| ())).unwrap();
        }
    });
}
