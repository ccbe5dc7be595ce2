//! A pool whose lender has few threads.

use std::collections::VecDeque;

use super::*;
use crate::engine::machine::stores::Launch;

fn borrowing(cpu_limit: Option<usize>) -> Bench {
    let mut bench = Bench::new(0);
    let config = Config { max_threads: 512, cpu_limit, ..bench.m.config };
    let fixed = FixedSettings { borrows: true, ..FixedSettings::default() };
    bench.m = Machine::new(config, fixed, RejectionPolicy::Abort, clock);
    bench
}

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
        if let Step::Exit | Step::AwaitSuccessor = step {
            assert!(bench.m.exit(self.worker.take()?, &Signal::new(), &mut bench.fx));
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
        let (mut bench, mut rng) = (borrowing(Some(2)), fastrand::Rng::with_seed(seed));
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

/// A job that has one of the lender's threads, or waits for a thread.
enum LenderJob {
    /// Another user's call, with its time of arrival.
    Call(u64),
    Worker(Launch),
    /// A worker, and its task if it has one.
    Serving(usize, Option<Entry>),
    Leaving(usize),
}

#[test]
fn tasks_that_wait_for_every_earlier_call_at_the_lender_all_end() {
    for seed in 0..500 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut threads, mut bench) = (rng.usize(1..5), borrowing(rng.bool().then_some(2)));
        // The first `threads` of these have a thread.
        let (mut jobs, mut unended) = (Vec::new(), 0);
        // The runtime is dropped in this round, if at all. The lender then refuses new jobs.
        let end = if rng.bool() { rng.usize(..400) } else { usize::MAX };
        for round in 0..3_000 {
            NOW.set(NOW.get() + 1);
            let (m, at) = (&mut bench.m, rng.usize(..threads));
            let first_call = jobs.iter().find_map(|job| match job {
                LenderJob::Call(came) => Some(Moment(*came)),
                _ => None,
            });
            match jobs.get_mut(at) {
                _ if round == end => drop(m.shutdown(&mut bench.fx)),
                _ if round < end.min(400) && rng.u8(..8) == 0 => {
                    jobs.push(LenderJob::Call(NOW.get()))
                }
                _ if round < end.min(400) && rng.u8(..8) == 0 => {
                    let kinds = [Options::here(), Options::here(), Options::here()];
                    let task = bench.cell(rng.choice(kinds).unwrap(), Once(|| ()));
                    unended += 1;
                    if let Admission::Start(launch) =
                        bench.m.admit(task, WhenFull::Try, &mut bench.fx)
                    {
                        bench.fx.push(Effect::Start(launch));
                    }
                }
                Some(job @ &mut LenderJob::Worker(launch)) => {
                    m.arrive(launch, std::thread::current(), &mut bench.fx);
                    *job = LenderJob::Serving(launch.slot, None);
                }
                Some(LenderJob::Serving(_, Some(entry)))
                    if first_call.is_some_and(|came| came < entry.since) => {}
                Some(LenderJob::Serving(_, running @ Some(_))) => {
                    running.take().unwrap().task.run(&mut ());
                    unended -= 1;
                }
                Some(job @ &mut LenderJob::Serving(slot, None)) => {
                    // An idle worker's wait runs out in the end.
                    let length = if rng.u8(..20) == 0 { Duration::MAX } else { Duration::ZERO };
                    let idle = IdleReport { length, ..IdleReport::default() };
                    match m.next(slot, &Signal::new(), idle, clock(), &mut bench.fx) {
                        Step::Run(entry) => *job = LenderJob::Serving(slot, Some(entry)),
                        Step::Exit | Step::AwaitSuccessor => *job = LenderJob::Leaving(slot),
                        _ => {}
                    }
                }
                Some(&mut LenderJob::Leaving(slot))
                    if !m.exit(slot, &Signal::new(), &mut bench.fx) => {}
                Some(LenderJob::Leaving(_) | LenderJob::Call(_)) => drop(jobs.remove(at)),
                None => {}
            }
            while let Some(effect) = bench.fx.slow.pop() {
                if let Effect::Start(launch) = effect {
                    if round <= end {
                        jobs.push(LenderJob::Worker(launch));
                    } else if !bench.m.cancel_launch(launch, &mut bench.fx) {
                        // A fallback thread is one more thread, and is used at once.
                        jobs.insert(0, LenderJob::Worker(launch));
                        threads += 1;
                    }
                    bench.m.launched(launch, Some(None), &mut bench.fx);
                }
            }
        }
        assert_eq!(unended, 0, "seed {seed}");
    }
}

#[test]
fn a_borrowed_thread_stays_until_the_lender_has_answered_for_every_launch() {
    let (mut bench, mut lender) = (borrowing(None), Lender::default());
    let [first, second] = [1, 2].map(|now| {
        NOW.set(now);
        match bench.m.admit(bench.plain(), WhenFull::Try, &mut bench.fx) {
            Admission::Start(launch) => launch,
            _ => panic!("no worker was asked for"),
        }
    });
    lender.accept(&mut bench, first);
    assert!(lender.step(&mut bench, false).is_some());
    let step =
        bench.m.next(first.slot, &Signal::new(), IdleReport::default(), clock(), &mut bench.fx);
    assert!(
        matches!(step, Step::AwaitSuccessor)
            && !bench.m.exit(first.slot, &Signal::new(), &mut bench.fx)
    );
    lender.accept(&mut bench, second);
    assert!(bench.m.exit(first.slot, &Signal::new(), &mut bench.fx));
}
