//! tokio's blocking pool, which gives every job a thread at once until it has no more.

use std::collections::{BTreeMap, VecDeque};

use super::computer::Event;
use super::traffic::{Pool, World};
use super::workloads::Source;
use super::{LAUNCH, MAX_THREADS, WAKE};

#[derive(Default)]
pub(super) struct Tokio(BTreeMap<usize, Runtime>);

#[derive(Default)]
struct Runtime {
    threads: usize,
    idle: usize,
    queue: VecDeque<usize>,
}

impl Pool for Tokio {
    fn submit(&mut self, job: usize, source: &Source, world: &mut World) {
        let runtime = self.0.entry(source.runtime).or_default();
        if runtime.idle > 0 {
            runtime.idle -= 1;
            world.computer.wait(WAKE, Event::Pool { token: job });
        } else if runtime.threads < MAX_THREADS {
            runtime.threads += 1;
            world.computer.wait(LAUNCH, Event::Pool { token: job });
        } else {
            runtime.queue.push_back(job);
        }
    }

    fn on_finish(&mut self, _: usize, source: &Source, world: &mut World) {
        let runtime = self.0.entry(source.runtime).or_default();
        match runtime.queue.pop_front() {
            Some(job) => world.start(job),
            None => runtime.idle += 1,
        }
    }

    fn on_event(&mut self, job: usize, world: &mut World) {
        world.start(job);
    }
}
