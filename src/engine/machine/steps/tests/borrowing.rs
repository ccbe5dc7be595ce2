//! A pool with a CPU limit whose lender has one thread.

use std::collections::VecDeque;

use super::*;
use crate::engine::machine::stores::Launch;

/// The lender's queue, and the worker that has its thread.
#[derive(Default)]
struct Lender {
    queue: VecDeque<Launch>,
    worker: Option<usize>,
}

impl Lender {
    fn accept(&mut self, bench: &mut Bench, launch: Launch) {
        self.queue.push_back(launch);
        bench.m.launched(launch, Some(None), &mut bench.fx);
    }

    fn apply(&mut self, bench: &mut Bench) {
        bench.m.conclude(&mut bench.fx);
        while let Some(effect) = bench.fx.slow.pop() {
            if let Effect::Start(launch) = effect {
                self.accept(bench, launch);
            }
        }
    }

    /// Lets the thread take one step, and returns the task that it ran.
    fn step(&mut self, bench: &mut Bench, would_spin: bool) -> Option<TaskRef> {
        if self.worker.is_none() {
            let launch = self.queue.pop_front()?;
            bench.m.arrive(launch, std::thread::current(), &mut bench.fx);
            self.apply(bench);
            self.worker = Some(launch.slot);
        }
        let (slot, idle) = (self.worker?, IdleReport { would_spin, ..IdleReport::default() });
        let step = bench.m.next(slot, &Signal::new(), idle, clock(), &mut bench.fx);
        self.apply(bench);
        if let Step::Exit = step {
            bench.m.worker_exited(self.worker.take()?, &mut bench.fx);
            self.apply(bench);
        }
        let Step::Run(Entry { task, .. }) = step else { return None };
        task.run(&mut ());
        Some(task)
    }
}

#[test]
fn one_borrowed_thread_runs_tasks_of_every_kind_in_order_of_arrival() {
    for seed in 0..500 {
        let (mut bench, mut rng) = (Bench::new(0), fastrand::Rng::with_seed(seed));
        let config = Config { max_threads: 512, cpu_limit: Some(2), ..bench.m.config };
        let fixed = FixedSettings { borrows: true, ..FixedSettings::default() };
        bench.m = Machine::new(config, fixed, RejectionPolicy::Abort, clock);
        let (mut lender, mut waiting, mut has_run) = (Lender::default(), VecDeque::new(), false);
        for round in 0..200 {
            NOW.set(NOW.get() + rng.u64(1..MS));
            if round < 60 && rng.bool() {
                let kinds = [Options::here(), Options::here(), Options::here()];
                let task = bench.cell(rng.choice(kinds).unwrap(), Once(|| ()));
                waiting.push_back(task.header.id);
                if let Admission::Start(launch) = bench.m.admit(task, WhenFull::Try, &mut bench.fx)
                {
                    lender.accept(&mut bench, launch);
                }
                lender.apply(&mut bench);
            } else {
                let ran = lender.step(&mut bench, has_run).map(|task| task.header.id);
                has_run = ran.is_some();
                assert!(!has_run || ran == waiting.pop_front(), "seed {seed}");
            }
        }
        assert!(waiting.is_empty(), "seed {seed}");
    }
}
