//! `Lanes::with_shares`. Most tests have one worker, so the log is the exact order of the starts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use surgepool::*;
use tokio_test::task::spawn;

use crate::support::*;

/// A key's name and its share.
type Key = (char, u32);

/// The key and the weight of each task that has started.
type Starts = Log<(Key, u64)>;

const A: Key = ('a', 2);
const B: Key = ('b', 1);
const C: Key = ('c', 1);
const WIDE: usize = 10_000;

/// Pools of one thread: plain, with a weight limit, with a CPU limit and with both.
fn each_pool() -> [Builder; 4] {
    let weighted = || sized(1, 1).weight_limit(1 << 30);
    [sized(1, 1), weighted(), sized(1, 1).cpu_limit(1), weighted().cpu_limit(1)]
}

fn paused(builder: Builder) -> ThreadPool {
    let pool = builder.build().unwrap();
    pool.pause();
    pool
}

fn shared(pool: &ThreadPool, limit: usize) -> Lanes<Key> {
    pool.lanes(limit, WIDE).with_shares(|key: &Key| key.1)
}

fn burst(lanes: &Lanes<Key>, starts: &Starts, key: Key, weight: u64, count: usize) {
    for _ in 0..count {
        lanes.task(key).weight(weight).execute(starts.task((key, weight))).unwrap();
    }
}

fn drain(pool: &ThreadPool) {
    pool.resume();
    wait(pool.idle());
}

fn names(starts: &[(Key, u64)]) -> String {
    starts.iter().map(|(key, _)| key.0).collect()
}

/// Checks that, until either has started its last task, no key is ever further ahead of another
/// than `slack` of their largest tasks. Start-time fair queuing promises a slack of 1.
#[track_caller]
fn assert_fair(starts: &[(Key, u64)], keys: &[Key], slack: u32) {
    let cost = |(key, weight): &(Key, u64)| (*weight).max(1) as f64 / f64::from(key.1.max(1));
    let largest = |key| starts.iter().filter(|start| start.0 == key).map(cost).fold(0.0, f64::max);
    let last = |key| starts.iter().rposition(|start| start.0 == key).unwrap();
    for &one in keys {
        for &other in keys.iter().filter(|other| **other != one) {
            let bound = (largest(one) + largest(other)) * f64::from(slack) + 1e-6;
            let mut lead = 0.0;
            for start in &starts[..=last(one).min(last(other))] {
                if start.0 == one {
                    lead += cost(start);
                } else if start.0 == other {
                    lead -= cost(start);
                }
                assert!(lead <= bound, "{one:?} leads {other:?} by {lead}: {}", names(starts));
            }
        }
    }
}

#[test]
fn keys_start_weight_in_proportion_whatever_their_sizes_and_whoever_came_first() {
    let mut bursts = [(A, 10, 400), (B, 200, 10), (C, 35, 60)];
    for limit in [1, 3, WIDE] {
        bursts.rotate_left(1);
        for builder in each_pool() {
            let pool = paused(builder);
            let lanes = shared(&pool, limit);
            let starts = Starts::new();
            for (key, weight, count) in bursts {
                burst(&lanes.clone(), &starts, key, weight, count);
            }
            drain(&pool);
            assert_fair(&starts.get(), &[A, B, C], 1);
        }
    }
}

#[test]
fn a_share_of_zero_and_a_task_with_no_weight_each_count_as_one() {
    let unshared = ('z', 0);
    for limit in [1, WIDE] {
        for builder in each_pool() {
            let pool = paused(builder);
            let lanes = shared(&pool, limit);
            let starts = Starts::new();
            burst(&lanes, &starts, unshared, 1, 60);
            burst(&lanes, &starts, A, 0, 120);
            burst(&lanes, &starts, B, 3, 20);
            for n in 0..40 {
                burst(&lanes, &starts, C, n % 2 * 2, 1);
            }
            drain(&pool);
            assert_fair(&starts.get(), &[unshared, A, B, C], 1);
        }
    }
}

#[test]
fn the_largest_shares_and_weights_keep_their_proportions() {
    let keys = [('x', u32::MAX), ('y', u32::MAX / 3)];
    for weight in [1, u64::MAX] {
        let pool = paused(sized(1, 1));
        let lanes = shared(&pool, WIDE);
        let starts = Starts::new();
        for key in keys {
            burst(&lanes, &starts, key, weight, 60);
        }
        drain(&pool);
        let first = names(&starts.get()[..40]);
        assert!((9..=11).contains(&first.matches('y').count()), "{first}");
    }
}

#[test]
fn a_keys_tasks_start_in_order_whatever_their_kinds_and_weights() {
    for builder in each_pool() {
        let pool = paused(builder);
        let lanes = shared(&pool, WIDE);
        let starts = Starts::new();
        let order = Log::new();
        for key in [A, B, C] {
            for n in 0..60 {
                let weight = n % 4;
                let start = starts.task((key, weight));
                let number = order.task((key, n));
                let task = lanes.task(key).kind(["parse", "hash", "zip"][n as usize % 3]);
                task.weight(weight).submit(|| (start(), number()));
            }
        }
        drain(&pool);
        assert_fair(&starts.get(), &[A, B, C], 1);
        for key in [A, B, C] {
            assert!(order.get().iter().filter(|start| start.0 == key).is_sorted());
        }
    }
}

#[test]
fn keys_that_each_have_a_kind_of_their_own_get_their_shares() {
    for limit in [1, WIDE] {
        for builder in each_pool() {
            let pool = paused(builder);
            let lanes = shared(&pool, limit);
            let starts = Starts::new();
            for (key, kind) in [(C, "parse"), (B, "hash"), (A, "zip")] {
                for _ in 0..50 {
                    lanes.task(key).kind(kind).weight(3).submit(starts.task((key, 3)));
                }
            }
            drain(&pool);
            assert_fair(&starts.get(), &[A, B, C], 1);
        }
    }
}

#[test]
fn shares_hold_when_weight_is_scarce_and_threads_are_not() {
    for growth in [Growth::QueueFirst, Growth::Eager] {
        for limit in [1, WIDE] {
            // No two of these tasks fit together, so the log is still exact.
            let pool = paused(sized(8, 8).growth(growth).weight_limit(100));
            let lanes = shared(&pool, limit);
            let starts = Starts::new();
            burst(&lanes, &starts, C, 100, 30);
            burst(&lanes, &starts, B, 51, 60);
            burst(&lanes, &starts, A, 60, 100);
            drain(&pool);
            assert_fair(&starts.get(), &[A, B, C], 1);
        }
    }
}

#[test]
fn callers_that_wait_for_a_bounded_queue_get_their_shares() {
    for capacity in [0, 1, 4] {
        for limit in [1, 3, WIDE] {
            for (n, builder) in each_pool().into_iter().enumerate() {
                println!("capacity {capacity}, limit {limit}, pool {n}");
                let pool = paused(builder.queue_capacity(capacity));
                let lanes = shared(&pool, limit);
                let starts = Starts::new();
                let mut runs = Vec::new();
                for (key, weight, count) in [(C, 4, 60), (B, 1, 240), (A, 2, 240)] {
                    let run = || lanes.task(key).weight(weight).run(starts.task((key, weight)));
                    runs.extend((0..count).map(|_| spawn(run())));
                }
                assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
                drain(&pool);
                assert!(runs.into_iter().all(|run| wait(run).is_ok()));
                // A narrow lane's next task takes its place behind whatever fills the queue.
                if limit > capacity {
                    assert_fair(&starts.get(), &[A, B, C], 1 + capacity as u32);
                }
            }
        }
    }
}

#[test]
fn priority_comes_before_shares_and_each_priority_is_shared_by_itself() {
    for builder in each_pool() {
        let pool = paused(builder);
        let lanes = shared(&pool, WIDE);
        let starts = Starts::new();
        burst(&lanes, &starts, A, 1, 40);
        burst(&lanes, &starts, B, 1, 20);
        for key in [B, C] {
            for _ in 0..10 {
                lanes.task(key).priority(1).weight(50).submit(starts.task((key, 50)));
            }
        }
        drain(&pool);
        let starts = starts.get();
        let (urgent, rest) = starts.split_at(20);
        assert!(urgent.iter().all(|start| start.1 == 50));
        assert_fair(urgent, &[B, C], 1);
        assert_fair(rest, &[A, B], 1);
    }
}

#[test]
fn a_task_that_is_cancelled_or_expires_costs_its_key_nothing() {
    for limit in [1, WIDE] {
        for builder in each_pool() {
            let pool = paused(builder);
            let lanes = shared(&pool, limit);
            let starts = Starts::new();
            let cancelled = [(); 5].map(|()| lanes.task(B).weight(1_000).submit(|| ()));
            let expired = lanes.task(B).weight(1_000).timeout(ms(1)).submit(|| ());
            burst(&lanes, &starts, B, 1, 20);
            burst(&lanes, &starts, C, 1, 20);
            assert!(cancelled.iter().all(JoinHandle::cancel));
            assert!(wait(expired).unwrap_err().is_expired());
            drain(&pool);
            assert_fair(&starts.get(), &[B, C], 1);
        }
    }
}

/// Submits `task`, which pauses the pool, and calls `then`. Runs the pool until `task` has run.
fn run_until_pause_by(pool: &ThreadPool, task: TaskBuilder<'_>, then: impl FnOnce()) {
    let own = pool.clone();
    let pause = task.submit(move || own.pause());
    then();
    pool.resume();
    wait(pause).unwrap();
}

#[test]
fn a_key_earns_no_credit_while_it_is_idle() {
    for has_run_before in [false, true] {
        for builder in each_pool() {
            let pool = paused(builder);
            let lanes = shared(&pool, WIDE);
            let earlier = Starts::new();
            let starts = Starts::new();
            burst(&lanes, &earlier, C, 1, usize::from(has_run_before));
            burst(&lanes, &earlier, B, 1, 100);
            run_until_pause_by(&pool, lanes.task(B), || burst(&lanes, &starts, B, 1, 30));
            burst(&lanes, &starts, C, 1, 30);
            drain(&pool);
            assert_fair(&starts.get(), &[B, C], 1);
        }
    }
}

#[test]
fn a_key_earns_no_credit_while_its_lanes_limit_holds_it_back() {
    let pool = paused(sized(2, 2));
    let lanes = shared(&pool, 1);
    let gate = Gate::new();
    let starts = Starts::new();
    let first = lanes.task(C).submit(gate.task());
    burst(&lanes, &starts, C, 1, 30);
    burst(&lanes, &Starts::new(), B, 1, 100);
    run_until_pause_by(&pool, lanes.task(B), || burst(&lanes, &starts, B, 1, 30));
    gate.open();
    wait(first).unwrap();
    reconfigure(&pool, |config| {
        config.core_threads = 1;
        config.max_threads = 1;
    });
    until(|| pool.stats().threads == 1);
    drain(&pool);
    assert_fair(&starts.get(), &[B, C], 1);
}

#[test]
fn a_large_share_does_not_lift_a_lanes_limit_or_leave_threads_idle() {
    let pool = ThreadPool::fixed(8);
    let lanes = shared(&pool, 2);
    let gate = Gate::new();
    for key in [('x', 1_000), B] {
        for _ in 0..5 {
            lanes.task(key).submit(gate.task());
        }
    }
    gate.await_arrivals(4);
    assert_eq!(pool.stats().queued, 6);
    gate.open();
}

#[test]
fn keys_that_come_and_go_do_not_starve_a_key_with_a_backlog() {
    /// Each task submits the next under a new key, so its own key has no task once it ends.
    fn relay(lanes: Lanes<u64>, key: u64, runs: Count, is_over: Arc<AtomicBool>) {
        lanes.clone().task(key).weight(10).submit(move || {
            if runs.add() < 5_000 && !is_over.load(SeqCst) {
                relay(lanes, key + 4, runs, is_over);
            }
        });
    }
    for builder in each_pool() {
        let pool = paused(builder);
        let lanes = pool.lanes(WIDE, 0).with_shares(|_| 1);
        let runs = Count::new();
        let is_over = Arc::new(AtomicBool::new(false));
        for key in 1..=4 {
            relay(lanes.clone(), key, runs.clone(), is_over.clone());
        }
        for _ in 0..50 {
            lanes.task(0).weight(10).submit(|| ());
        }
        lanes.task(0).submit(move || is_over.store(true, SeqCst));
        drain(&pool);
        // 200 would be exact, but a key that is forgotten passes on only part of its debt.
        assert!((100..=600).contains(&runs.get()), "{}", runs.get());
    }
}

/// The order of the starts. Capitals are tasks outside the lanes, and digits are in other lanes.
fn order_of(pool: Builder, has_shares: bool, weights: [u64; 2], submitted: &str) -> String {
    let pool = paused(pool);
    let mut lanes = pool.lanes(WIDE, 0);
    if has_shares {
        lanes = lanes.with_shares(|_| 1);
    }
    let others = pool.lanes(WIDE, 0).with_shares(|_| 1_000);
    let log = Log::new();
    for name in submitted.chars() {
        let task = match name {
            'a' => lanes.task(name).kind("keyed").weight(weights[0]),
            'b' => lanes.task(name).kind("keyed").weight(weights[1]),
            'A'..='Z' => pool.task(),
            _ => others.task(()),
        };
        task.submit(log.task(name));
    }
    drain(&pool);
    String::from_iter(log.get())
}

#[test]
fn without_shares_keys_start_in_order_of_arrival_whatever_their_tasks_weigh() {
    for builder in each_pool() {
        assert_eq!(order_of(builder, false, [9, 1], "abaaabbb"), "abaaabbb");
    }
}

/// Calls `check` with the positions of the tasks outside the lanes, with shares and then without.
fn compare_outsiders(weights: [u64; 2], check: impl Fn(Vec<usize>, Vec<usize>) -> bool) {
    let positions = |order: &str| Vec::from_iter("WXYZ12".chars().map(|c| order.find(c).unwrap()));
    for submitted in ["aaXa1aWbbYb2bZ", "aaaaaaXYbbbbbbZ12W"] {
        for (plain, shared) in each_pool().into_iter().zip(each_pool()) {
            let without = order_of(plain, false, weights, submitted);
            let with = order_of(shared, true, weights, submitted);
            assert!(check(positions(&with), positions(&without)), "{with}, {without}");
            let first_turns = String::from_iter(with.matches(['a', 'b']).take(4));
            assert_eq!(first_turns.matches('b').count(), 2, "{with}");
        }
    }
}

#[test]
fn tasks_outside_the_lanes_start_where_they_would_without_shares() {
    for weights in [[0, 0], [5, 5]] {
        compare_outsiders(weights, |with, without| with == without);
    }
}

/// A weighted and a weightless task cannot change places, so the one that yields goes to the back.
#[test]
fn tasks_outside_the_lanes_start_no_later_when_only_some_keys_use_weights() {
    for weights in [[0, 1], [1, 0]] {
        compare_outsiders(weights, |with, without| with.iter().zip(&without).all(|(a, b)| a <= b));
    }
}

#[test]
fn a_worker_can_join_a_task_whose_key_is_not_due() {
    for builder in each_pool() {
        let pool = builder.build().unwrap();
        let lanes = shared(&pool, WIDE);
        let starts = Starts::new();
        let log = starts.clone();
        let parent = pool.submit(move || {
            burst(&lanes, &log, B, 1, 5);
            burst(&lanes, &log, C, 1, 5);
            lanes.task(B).weight(1).submit(|| 7).blocking_join()
        });
        assert_eq!(wait(parent).unwrap().unwrap(), 7);
        drain(&pool);
        assert_eq!(starts.get().len(), 10);
    }
}

#[test]
fn both_shutdowns_account_for_every_task_with_a_share() {
    for is_graceful in [false, true] {
        for builder in each_pool() {
            let pool = paused(builder);
            let lanes = shared(&pool, 3);
            let starts = Starts::new();
            burst(&lanes, &starts, B, 2, 9);
            run_until_pause_by(&pool, lanes.task(B), || burst(&lanes, &starts, A, 1, 90));
            let unrun = if is_graceful {
                wait(pool.shutdown_gracefully(HOUR, HOUR)).unrun.len()
            } else {
                pool.shutdown_now().len()
            };
            wait(pool.terminated());
            assert!(unrun > 0);
            assert_eq!(starts.get().len() + unrun, 99);
        }
    }
}

#[test]
fn shutdown_now_hands_a_keys_tasks_back_in_order_after_shares_have_moved_them() {
    for builder in each_pool() {
        let pool = paused(builder);
        let lanes = shared(&pool, WIDE);
        let gate = Gate::new();
        for n in 0..10 {
            lanes.task(B).name(format!("b{n}")).weight(100).execute(|| ()).unwrap();
        }
        burst(&lanes, &Starts::new(), A, 1, 3);
        lanes.task(A).weight(1).execute(gate.task()).unwrap();
        pool.resume();
        until(|| pool.stats().queued == 9 && pool.stats().active == 1);
        let unrun = pool.shutdown_now();
        gate.open();
        let names: Vec<_> = unrun.iter().map(|task| task.info().name().unwrap()).collect();
        assert_eq!(names.concat(), "b1b2b3b4b5b6b7b8b9");
    }
}
