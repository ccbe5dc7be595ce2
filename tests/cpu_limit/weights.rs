//! Weights and shares under a CPU limit.
//!
//! Forced starts would take minutes to get through these backlogs, so a light task that waited for
//! its turn would fail by running out of patience.

use std::time::Instant;

use tokio_test::task::spawn;

use crate::load::*;
use crate::support::*;

const BACKLOG: usize = 200;

#[test]
fn light_weighted_tasks_pass_heavy_ones_that_only_the_cpu_limit_holds() {
    for capacity in [0, 4, BACKLOG] {
        let pool = limited(1).weight_limit(100).queue_capacity(capacity).build().unwrap();
        let heavy = Treadmill::default();
        let start = Instant::now();
        let mut runs = [(); BACKLOG].map(|()| spawn(pool.task().weight(1).run(heavy.task())));
        assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
        for n in 0..20 {
            // Throttled tasks must keep no weight to themselves, or this would not fit.
            assert_eq!(wait(pool.task().weight(50).run(move || n)).unwrap(), n);
        }
        assert!(heavy.arrived() <= 4 + forced(start), "capacity {capacity}");
        drop(runs);
        heavy.open();
        finish(&pool);
    }
}

#[test]
fn a_forced_start_keeps_to_the_weight_limit() {
    let pool = limited(1).weight_limit(10).build().unwrap();
    let heavy = Treadmill::default();
    for _ in 0..5 {
        pool.task().weight(6).submit(heavy.task());
    }
    until(|| heavy.arrived() == 1);
    let_pass(ms(600));
    let stats = pool.stats();
    assert_eq!((stats.largest_threads, stats.running_weight, stats.throttled), (1, 6, 0));
    heavy.open();
    finish(&pool);
    assert_eq!(heavy.arrived(), 5);
}

#[test]
fn weighted_tasks_that_block_all_start() {
    let pool = limited(1).weight_limit(40).build().unwrap();
    let gate = Gate::new();
    for _ in 0..50 {
        pool.task().weight(1).submit(gate.task());
    }
    gate.await_arrivals(40);
    assert_eq!(pool.stats().queued, 10);
    gate.open();
    finish(&pool);
}

#[test]
fn a_key_whose_turn_it_is_holds_up_no_light_task_while_it_is_throttled() {
    for weight in [0, 1] {
        let pool = limited(1).weight_limit(100).build().unwrap();
        let lanes = pool.lanes(BACKLOG, 0).with_shares(|share| *share);
        let heavy = Treadmill::default();
        let start = Instant::now();
        for _ in 0..BACKLOG {
            lanes.task(1_000).weight(weight).submit(heavy.task());
        }
        let light = [(); 20].map(|()| lanes.task(1).weight(weight).submit(|| ()));
        assert!(light.into_iter().all(|handle| wait(handle).is_ok()));
        assert!(heavy.arrived() <= 4 + forced(start));
        heavy.open();
        finish(&pool);
    }
}

/// Every kind may run one task whatever the shares are, so here both keys use both kinds.
#[test]
fn throttled_keys_with_tasks_of_several_kinds_get_their_shares() {
    for weight in [0, 1] {
        let pool = limited(1).weight_limit(100).build().unwrap();
        let lanes = pool.lanes(BACKLOG, 0).with_shares(|share| *share);
        let log = Log::new();
        let submit = |share: u32, kind| {
            let start = log.task(share);
            lanes.task(share).kind(kind).weight(weight).submit(|| {
                start();
                compute(ms(4));
            })
        };
        pool.pause();
        for share in [1, 3] {
            for _ in 0..60 {
                submit(share, "parse");
                submit(share, "hash");
            }
        }
        finish(&pool);
        let small = log.get()[..100].iter().filter(|share| **share == 1).count();
        // 25 would be exact, but several tasks run at once, and the kinds go at different speeds.
        assert!((15..=35).contains(&small), "{:?}", log.get());
    }
}
