//! Makes a program from a seed. No program can deadlock a first-come, first-served pool:
//!
//! - A task waits only for top-level tasks that were submitted before it. Those get threads first.
//! - A task that holds a lock waits for no other lock or task.
//! - A parent that waits for its child needs a second thread. So parents wait only in programs
//!   where all the tasks that can wait are too few to fill the threads.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use crate::program::*;
use crate::support::{HOUR, ms};

const MAX_DEPTH: usize = 2;

pub fn program(seed: u64) -> Program {
    let mut rng = Rng::with_seed(seed);
    let setup = setup(&mut rng);
    let mut generator = Generator { rng, program: Program { setup, tasks: Vec::new() } };
    for _ in 0..generator.number(1..4) {
        match generator.number(0..4) {
            0 => generator.flood(),
            1 => generator.flood_and_waiters(),
            _ => generator.mixture(),
        }
    }
    generator.late_calls(Late::FromDestructor);
    generator.late_calls(Late::AfterRuntime);
    let mut program = generator.program;
    detach_children_if_threads_are_short(&mut program);
    program
}

fn setup(rng: &mut Rng) -> Setup {
    let small = Some(rng.u32(2..9) as usize);
    let timeout = Ending::ShutdownTimeout(pick(rng, &[ms(1), HOUR]));
    let early = pick(rng, &[Ending::Drop, timeout, Ending::ShutdownBackground]);
    Setup {
        flavour: pick(rng, &[Flavour::CurrentThread, Flavour::MultiThread]),
        max_blocking_threads: pick(rng, &[Some(1), small, small, None, None]),
        is_main_spawned: rng.bool(),
        ending: pick(rng, &[Ending::AwaitAll, early]),
    }
}

/// Draws a `u32`, so that a seed gives the same program whatever the width of `usize`.
fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.u32(..choices.len() as u32) as usize]
}

struct Generator {
    rng: Rng,
    program: Program,
}

impl Generator {
    fn number(&mut self, range: Range<usize>) -> usize {
        self.rng.u32(range.start as u32..range.end as u32) as usize
    }

    fn one_in(&mut self, n: usize) -> bool {
        self.number(0..n) == 0
    }

    /// On either side of 2 ms, from which the CPU limit counts a run as long.
    fn length(&mut self) -> Duration {
        Duration::from_micros(pick(&mut self.rng, &[0, 50, 300, 1_000, 3_000, 5_000]))
    }

    fn repeat(&mut self, count: usize, step: Step) {
        let (kind, steps) = (self.number(0..KINDS), vec![step]);
        let handle = pick(&mut self.rng, &[HandleUse::Keep, HandleUse::Drop]);
        let task =
            Task { parent: None, kind, steps, panics: false, handle, extras: Extras::default() };
        self.program.tasks.extend(vec![task; count]);
    }

    /// Enough computing tasks of one kind that some are throttled.
    fn flood(&mut self) {
        let (count, length) = (self.number(4..24), self.length());
        self.repeat(count, Step::Compute(length));
    }

    /// Tasks that wait for the last of a flood. If they overtake it and fill the threads, it hangs.
    fn flood_and_waiters(&mut self) {
        let is_default = self.program.setup.max_blocking_threads.is_none();
        // Filling the default 512 threads is slow, so fewer programs do it.
        let fills_threads = !is_default || self.one_in(3);
        if fills_threads && is_default {
            // The flood must last while all those threads start.
            let count = self.number(60..120);
            self.repeat(count, Step::Compute(ms(3)));
        } else {
            self.flood();
        }
        let (last, threads) = (self.program.tasks.len() - 1, self.program.setup.threads());
        let count = self.number(1..8) + if fills_threads { threads } else { 0 };
        self.repeat(count, Step::WaitFor(last));
    }

    fn extras(&mut self, late: Option<Late>) -> Extras {
        Extras { is_large: self.one_in(6), spawns_in_drop: self.one_in(3), late }
    }

    /// These wait for nothing and nothing waits for them, since shutdown may cancel any of them.
    fn late_calls(&mut self, late: Late) {
        let count = if self.one_in(2) { self.number(1..8) } else { 0 };
        for _ in 0..count {
            let (kind, panics) = (self.number(0..KINDS), self.one_in(8));
            let (steps, extras) = (vec![Step::Compute(self.length())], self.extras(Some(late)));
            let handle = pick(&mut self.rng, &[HandleUse::Keep, HandleUse::Drop]);
            self.program.tasks.push(Task { parent: None, kind, steps, panics, handle, extras });
        }
    }

    fn mixture(&mut self) {
        for _ in 0..self.number(1..16) {
            self.task(None, 0);
        }
    }

    fn task(&mut self, parent: Option<Id>, depth: usize) -> Id {
        let (id, kind, panics) = (self.program.tasks.len(), self.number(0..KINDS), self.one_in(8));
        let handle = match self.number(0..14) {
            0 | 1 => HandleUse::Drop,
            2 | 3 => HandleUse::Abort,
            4 => HandleUse::AbortRunning,
            5 => HandleUse::Join,
            6..9 if parent.is_some() => HandleUse::Join,
            12 => HandleUse::AbortLocked,
            13 => HandleUse::AbortOutside,
            _ => HandleUse::Keep,
        };
        let extras = self.extras(None);
        self.program.tasks.push(Task { parent, kind, steps: Vec::new(), panics, handle, extras });
        let steps = (0..self.number(0..4)).map(|_| self.step(id, depth)).collect();
        self.program.tasks[id].steps = steps;
        id
    }

    fn step(&mut self, id: Id, depth: usize) -> Step {
        // The newest top-level task is this one or its ancestor, which may be waiting for it.
        let mut earlier: Vec<Id> = self.program.top_level().collect();
        earlier.pop();
        match self.number(0..10) {
            0 | 1 if !earlier.is_empty() => Step::WaitFor(pick(&mut self.rng, &earlier)),
            2 | 3 if depth < MAX_DEPTH => Step::Submit(self.task(Some(id), depth + 1)),
            4 => Step::ComputeLocked(self.number(0..LOCKS), self.length()),
            5 => Step::SleepLocked(self.number(0..LOCKS), self.length()),
            6 | 7 => Step::Sleep(self.length()),
            _ => Step::Compute(self.length()),
        }
    }
}

fn detach_children_if_threads_are_short(program: &mut Program) {
    let is_awaited = |task: &Task| matches!(task.handle, HandleUse::Join | HandleUse::AbortRunning);
    let waits = |step: &Step| match *step {
        Step::WaitFor(_) => true,
        Step::Submit(child) => is_awaited(&program.tasks[child]),
        Step::Compute(_) | Step::Sleep(_) | Step::ComputeLocked(..) | Step::SleepLocked(..) => {
            false
        }
    };
    let waiters = program.tasks.iter().filter(|task| task.steps.iter().any(waits)).count();
    if waiters >= program.setup.threads() {
        let children = program.tasks.iter_mut().filter(|task| task.parent.is_some());
        children.filter(|child| is_awaited(child)).for_each(|child| child.handle = HandleUse::Keep);
    }
}
