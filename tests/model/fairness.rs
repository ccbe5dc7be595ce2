//! What lanes promise, whatever the bounds, priorities and shedding.

use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;
use surgepool::*;
use tokio_test::task::spawn;

use crate::support::*;

fn pool(threads: usize, capacity: Option<usize>) -> ThreadPool {
    let pool = ThreadPool::fixed(threads);
    reconfigure(&pool, |config| config.queue_capacity = capacity);
    pool
}

fn capacities() -> impl Strategy<Value = Option<usize>> {
    select(vec![None, Some(0), Some(1), Some(4)])
}

proptest! {
    #![proptest_config(ProptestConfig { cases: crate::settings().cases / 2, ..crate::settings() })]

    #[test]
    fn shedding_leaves_no_hole_in_a_key(
        (threads, limit, capacity) in (1..3usize, 1..4usize, capacities()),
        cpu_limit in select(vec![None, Some(1)]),
        steps in prop::collection::vec((0..4usize, -1..=1), 1..40),
    ) {
        let (pool, ran) = (pool(threads, capacity), Log::new());
        let (lanes, (gate, _)) = (pool.lanes(limit, 5), occupy(&pool, threads));
        reconfigure(&pool, |config| config.cpu_limit = cpu_limit);
        let submit = |(n, &(key, priority))| {
            Some((key, n, lanes.task(key).priority(priority).try_submit(ran.task(n)).ok()?))
        };
        let accepted: Vec<_> = steps.iter().enumerate().filter_map(submit).collect();
        reconfigure(&pool, |config| config.target_delay = Some(Duration::from_micros(1)));
        until(|| accepted.is_empty() || pool.stats().overloaded || pool.stats().shed > 0);
        gate.open();
        wait(pool.idle());
        let ran = ran.get();
        for (key, n, _) in &accepted {
            let is_last = !accepted.iter().any(|(other, later, _)| other == key && later > n);
            prop_assert!(is_last || ran.contains(n), "step {n} of key {key} was skipped");
        }
    }

    #[test]
    fn neither_a_quiet_key_nor_a_busy_one_starves(
        (limit, busy_keys, capacity) in (1..4usize, 1..4usize, capacities()),
        (quiet_keys, priority) in (1..40usize, -1..=1),
    ) {
        let (pool, ran) = (pool(1, capacity), Log::new());
        let (lanes, (gate, _)) = (pool.lanes(limit, 100), occupy(&pool, 1));
        let run = |key| spawn(lanes.task(key).priority(priority).run(ran.task(key)));
        let busy = (0..busy_keys).flat_map(|key| [key; 60]);
        let mut runs: Vec<_> = busy.chain(busy_keys..busy_keys + quiet_keys).map(run).collect();
        prop_assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
        gate.open();
        until(|| ran.get().len() == runs.len());
        let (ran, round) = (ran.get(), busy_keys * limit);
        for (turn, key) in (busy_keys..busy_keys + quiet_keys).enumerate() {
            let waited = ran.iter().position(|other| *other == key).unwrap();
            prop_assert!(waited <= 2 * (turn + round) + 2, "quiet key {turn} waited for {waited}");
        }
        for key in 0..busy_keys {
            let turns: Vec<_> = (0..ran.len()).filter(|at| ran[*at] == key).collect();
            let longest = turns.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap();
            prop_assert!(longest <= quiet_keys + 2 * round + 100 * usize::from(capacity.is_some()));
        }
    }
}
