//! Which tasks a pool with a weight limit starts, and the parts that keys with shares get.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use proptest::sample::{Index, select};
use surgepool::*;

use crate::support::*;

const LIMIT: u64 = 10;

#[derive(Clone, Copy, Debug)]
enum Op {
    Submit { weight: u64, priority: i32 },
    Finish(Index),
    Cancel(Index),
    Pause,
    Resume,
}

fn ops() -> impl Strategy<Value = Op> {
    let weights = select(vec![0, 0, 0, 1, 2, 3, 5, 6, LIMIT]);
    let priorities = select(vec![0, 0, 0, 0, 1, -1]);
    prop_oneof![
        12 => (weights, priorities).prop_map(|(weight, priority)| Op::Submit { weight, priority }),
        8 => any::<Index>().prop_map(Op::Finish),
        1 => any::<Index>().prop_map(Op::Cancel),
        2 => Just(Op::Pause),
        2 => Just(Op::Resume),
    ]
}

/// A pool with no bound on its queue.
#[derive(Default)]
struct Model {
    threads: usize,
    is_paused: bool,
    /// The weights of the queued tasks, by priority and number.
    queue: BTreeMap<(Reverse<i32>, usize), u64>,
    /// The weights of the running tasks, by number.
    running: BTreeMap<usize, u64>,
}

impl Model {
    fn running_weight(&self) -> u64 {
        self.running.values().sum()
    }

    /// Only a task with no weight passes the first one that does not fit.
    fn next(&self) -> Option<(Reverse<i32>, usize)> {
        let (&first, weight) = self.queue.first_key_value()?;
        if self.running_weight() + weight <= LIMIT {
            return Some(first);
        }
        self.queue.iter().find(|(_, weight)| **weight == 0).map(|(key, _)| *key)
    }

    fn settle(&mut self) {
        while !self.is_paused && self.running.len() < self.threads {
            let Some(key) = self.next() else { return };
            self.running.insert(key.1, self.queue.remove(&key).unwrap());
        }
    }
}

fn pick<T: Copy>(index: Index, options: impl Iterator<Item = T>) -> Option<T> {
    let options: Vec<_> = options.collect();
    (!options.is_empty()).then(|| *index.get(&options))
}

struct Real {
    pool: ThreadPool,
    tasks: BTreeMap<usize, (Gate, JoinHandle<()>)>,
    running: Arc<Mutex<BTreeSet<usize>>>,
}

impl Real {
    fn submit(&mut self, id: usize, weight: u64, priority: i32) {
        let gate = Gate::new();
        let pass = gate.task();
        let running = self.running.clone();
        let handle = self.pool.task().weight(weight).priority(priority).submit(move || {
            running.lock().unwrap().insert(id);
            pass();
            running.lock().unwrap().remove(&id);
        });
        self.tasks.insert(id, (gate, handle));
    }

    /// The running tasks, their weight and the length of the queue.
    fn view(&self) -> (BTreeSet<usize>, u64, usize) {
        let stats = self.pool.stats();
        (self.running.lock().unwrap().clone(), stats.running_weight, stats.queued)
    }
}

impl Drop for Real {
    fn drop(&mut self) {
        self.pool.shutdown_now();
        self.tasks.values().for_each(|(gate, _)| gate.open());
    }
}

fn apply(op: Op, id: usize, real: &mut Real, model: &mut Model) {
    match op {
        Op::Submit { weight, priority } => {
            real.submit(id, weight, priority);
            model.queue.insert((Reverse(priority), id), weight);
        }
        Op::Finish(index) => {
            let Some(id) = pick(index, model.running.keys().copied()) else { return };
            let (gate, handle) = real.tasks.remove(&id).unwrap();
            gate.open();
            wait(handle).unwrap();
            model.running.remove(&id);
        }
        Op::Cancel(index) => {
            let Some(key) = pick(index, model.queue.keys().copied()) else { return };
            assert!(real.tasks[&key.1].1.cancel());
            model.queue.remove(&key);
        }
        Op::Pause => {
            real.pool.pause();
            model.is_paused = true;
        }
        Op::Resume => {
            real.pool.resume();
            model.is_paused = false;
        }
    }
}

proptest! {
    #![proptest_config(crate::settings())]

    #[test]
    fn tasks_start_in_order_as_far_as_their_weights_fit(
        threads in 1..5usize,
        is_fixed in any::<bool>(),
        ops in prop::collection::vec(ops(), 1..80),
    ) {
        let builder = ThreadPool::builder().max_threads(threads).weight_limit(LIMIT);
        let builder = builder.core_threads(if is_fixed { threads } else { 0 });
        let pool = builder.growth(Growth::Eager).build().unwrap();
        let mut real = Real { pool, tasks: BTreeMap::new(), running: Arc::default() };
        let mut model = Model { threads, ..Model::default() };
        for (id, op) in ops.into_iter().enumerate() {
            apply(op, id, &mut real, &mut model);
            model.settle();
            let running = model.running.keys().copied().collect();
            let expected = (running, model.running_weight(), model.queue.len());
            let start = Instant::now();
            while real.view() != expected {
                if start.elapsed() > PATIENCE {
                    prop_assert_eq!(real.view(), expected.clone(), "after step {}: {:?}", id, op);
                }
                thread::sleep(Duration::from_micros(50));
            }
        }
    }

    /// The bound is that of start-time fair queuing: one largest task of each of the two keys.
    #[test]
    fn keys_that_have_tasks_waiting_start_weight_by_their_shares(
        shares in [1..6u32, 1..6u32, 1..6u32],
        lane_limit in 1..4usize,
        has_weight_limit in any::<bool>(),
        tasks in prop::collection::vec((0..3usize, 0..=LIMIT), 1..80),
    ) {
        let mut builder = ThreadPool::builder().core_threads(1).max_threads(1);
        if has_weight_limit {
            builder = builder.weight_limit(LIMIT);
        }
        let pool = builder.build().unwrap();
        let lanes = pool.lanes(lane_limit, 100).with_shares(move |key: &usize| shares[*key]);
        let ran = Log::new();
        pool.pause();
        let mut waiting = [0; 3];
        for (number, &(key, weight)) in tasks.iter().enumerate() {
            lanes.task(key).weight(weight).execute(ran.task(number)).unwrap();
            waiting[key] += 1;
        }
        finish(&pool);

        let part = |key: usize, weight: u64| weight as f64 / f64::from(shares[key]);
        let mut started = [0; 3];
        for number in ran.get() {
            let (key, weight) = tasks[number];
            started[key] += weight.max(1);
            for other in (0..3).filter(|other| waiting[*other] > 0) {
                let lead = part(key, started[key]) - part(other, started[other]);
                let most = part(key, LIMIT) + part(other, LIMIT);
                prop_assert!(lead <= most, "task {number} put key {key} {lead} ahead of {other}");
            }
            waiting[key] -= 1;
        }
        prop_assert_eq!(waiting, [0; 3]);
    }
}
