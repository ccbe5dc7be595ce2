//! Replays recorded runs of Java's `ThreadPoolExecutor`. See `README.md` beside this file.

#[path = "../support/mod.rs"]
mod support;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use support::*;
use surgepool::*;

struct Replay {
    pool: ThreadPool,
    tasks: BTreeMap<u32, (JoinHandle<()>, Gate)>,
    running: Arc<Mutex<BTreeSet<u32>>>,
}

impl Replay {
    fn new(line: &str) -> Replay {
        let fields: BTreeMap<_, _> = line.split(' ').filter_map(|f| f.split_once('=')).collect();
        let mut builder = sized(fields["core"].parse().unwrap(), fields["max"].parse().unwrap());
        if let Ok(capacity) = fields["queue"].parse() {
            builder = builder.queue_capacity(capacity);
        }
        let policy = match fields["policy"] {
            "abort" => RejectionPolicy::Abort,
            "caller_runs" => RejectionPolicy::CallerRuns,
            "discard" => RejectionPolicy::Discard,
            "discard_oldest" => RejectionPolicy::DiscardOldest,
            other => panic!("unknown policy {other}"),
        };
        let builder = builder.growth(Growth::QueueFirst).keep_alive(HOUR).rejection_policy(policy);
        Replay { pool: builder.build().unwrap(), tasks: BTreeMap::new(), running: Arc::default() }
    }

    fn perform(&mut self, operation: &str) -> String {
        let mut words = operation.split(' ');
        let verb = words.next().unwrap();
        let numbers: Vec<u32> = words.map(|word| word.parse().unwrap()).collect();
        match (verb, numbers.as_slice()) {
            ("submit", &[n]) => return self.submit(n).to_owned(),
            ("finish", [n]) => self.tasks[n].1.open(),
            ("cancel", [n]) => assert!(self.tasks[n].0.cancel()),
            ("resize", &[core, max]) => reconfigure(&self.pool, |config| {
                (config.core_threads, config.max_threads) = (core as usize, max as usize);
            }),
            ("prestart", []) => return self.pool.prestart_core_thread().to_string(),
            ("prestart_all", []) => return self.pool.prestart_all_core_threads().to_string(),
            ("shutdown", []) => self.pool.shutdown(),
            ("shutdown_now", []) => {
                return list(
                    self.pool.shutdown_now().iter().map(|task| task.info().name().unwrap()),
                );
            }
            _ => panic!("unknown operation {operation}"),
        }
        String::new()
    }

    fn submit(&mut self, n: u32) -> &'static str {
        let (gate, running, caller) = (Gate::new(), self.running.clone(), thread::current().id());
        let pass = gate.task();
        let handle = self.pool.task().name(n.to_string()).submit(move || {
            if thread::current().id() != caller {
                running.lock().unwrap().insert(n);
                pass();
                running.lock().unwrap().remove(&n);
            }
        });
        if handle.is_finished() {
            return if wait(handle).is_ok() { "inline" } else { "refused" };
        }
        self.tasks.insert(n, (handle, gate));
        "accepted"
    }

    fn describe(&self) -> String {
        let Stats { threads, largest_threads, completed, .. } = self.pool.stats();
        format!(
            "{} threads={threads} largest={largest_threads} completed={completed} running={} queued={}",
            format!("{:?}", self.pool.state()).to_lowercase(),
            list(self.running.lock().unwrap().iter()),
            list(self.pool.queued_tasks().iter().map(|task| task.name().unwrap())),
        )
    }
}

fn list(items: impl Iterator<Item = impl ToString>) -> String {
    let items: Vec<_> = items.map(|item| item.to_string()).collect();
    if items.is_empty() { "-".to_owned() } else { items.join(",") }
}

/// Returns the scenarios and steps replayed.
fn replay(traces: &str) -> (usize, usize) {
    // On Windows the recorder ends its lines with CRLF, and a checkout may too.
    let traces = traces.replace("\r\n", "\n");
    let (mut scenarios, mut steps) = (0, 0);
    for scenario in traces.trim().split("\n\n") {
        let (heading, lines) = scenario.split_once('\n').unwrap();
        let mut replay = Replay::new(heading);
        for line in lines.lines() {
            let (step, state) = line.split_once(" | ").unwrap();
            let (operation, answer) = step.split_once(" -> ").unwrap_or((step, ""));
            assert_eq!(replay.perform(operation), answer, "{heading}: {line}");
            let start = Instant::now();
            while replay.describe() != state {
                assert!(start.elapsed() < PATIENCE, "{heading}: {line}\ngot {}", replay.describe());
                thread::sleep(Duration::from_micros(50));
            }
            steps += 1;
        }
        assert!(replay.pool.is_terminated());
        scenarios += 1;
    }
    (scenarios, steps)
}

#[test]
fn every_recorded_step_is_matched() {
    assert_eq!(replay(include_str!("traces.txt")), (120, 3913));
    if let Ok(path) = std::env::var("JDK_TRACES") {
        let (scenarios, steps) = replay(&std::fs::read_to_string(&path).unwrap());
        println!("{path}: {scenarios} scenarios, {steps} steps");
    }
}
