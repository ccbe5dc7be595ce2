//! Submits a workload's jobs to a pool, runs them on the computer, and records what happened.

use fastrand::Rng;

use super::MS;
use super::computer::{Computer, Event, Host, now};
use super::workloads::{Arrivals, Source, Work};

/// No workload takes this long unless the pool has stopped starting its jobs.
const GIVE_UP: u64 = 200_000 * MS;

pub(super) trait Pool {
    /// The pool calls `World::start` when it has a thread for the job.
    fn submit(&mut self, job: usize, source: &Source, world: &mut World);
    fn on_finish(&mut self, job: usize, source: &Source, world: &mut World);
    fn on_event(&mut self, token: usize, world: &mut World);
}

pub(super) struct Job {
    pub(super) source: usize,
    pub(super) work: Work,
    pub(super) submitted: u64,
    /// When it stopped blocking and began to compute.
    pub(super) unblocked: Option<u64>,
    /// `Computer::served` at that time.
    served_before: u64,
    pub(super) finished: u64,
}

pub(super) struct World {
    pub(super) computer: Computer,
    pub(super) jobs: Vec<Job>,
}

impl World {
    /// The CPU time that the job has used so far.
    pub(super) fn cpu_time(&self, job: usize) -> u64 {
        let job = &self.jobs[job];
        if job.unblocked.is_none() {
            return 0;
        }
        job.work.compute.min(self.computer.served().saturating_sub(job.served_before))
    }

    pub(super) fn start(&mut self, job: usize) {
        self.computer.wait(self.jobs[job].work.block, Event::Unblock { job });
    }
}

/// Runs until every job has finished. Each source has random numbers of its own, so it submits the
/// same jobs in the same order to any pool.
pub(super) fn run(pool: &mut dyn Pool, sources: &[Source], host: Host, seed: u64) -> Vec<Job> {
    let mut world = World { computer: Computer::new(host), jobs: Vec::new() };
    let mut seeds = Rng::with_seed(seed);
    let mut rngs: Vec<_> = sources.iter().map(|_| seeds.fork()).collect();
    let mut counts = vec![0; sources.len()];
    // How many jobs are unfinished or about to be submitted.
    let mut active = 0;
    for (index, source) in sources.iter().enumerate() {
        let (count, spread) = match source.arrivals {
            Arrivals::Closed { clients, think } => (clients, think),
            Arrivals::Open { .. } => (1, 0),
            Arrivals::Burst(count) => (count, 0),
        };
        active += count;
        for _ in 0..count {
            let start = source.during.start + seeds.u64(..=spread);
            world.computer.wait(start, Event::Submit { source: index });
        }
    }
    while active > 0 {
        let event = world.computer.advance().filter(|_| now() < GIVE_UP);
        let (index, pause) = match event.expect("the pool has left jobs unstarted") {
            Event::Submit { source: index } => {
                let (source, rng, job) = (&sources[index], &mut rngs[index], world.jobs.len());
                counts[index] += 1;
                let is_short = source.short_every.is_some_and(|period| counts[index] % period == 0);
                let work =
                    if is_short { Work { block: 0, compute: MS } } else { (source.work)(rng) };
                let submitted = now();
                world.jobs.push(Job {
                    source: index,
                    work,
                    submitted,
                    unblocked: None,
                    served_before: 0,
                    finished: 0,
                });
                pool.submit(job, source, &mut world);
                let Arrivals::Open { mean_gap } = source.arrivals else { continue };
                (index, (-(1.0 - rng.f64()).ln() * mean_gap as f64) as u64)
            }
            Event::Unblock { job } => {
                world.jobs[job].unblocked = Some(now());
                world.jobs[job].served_before = world.computer.served();
                world.computer.compute(world.jobs[job].work.compute, Event::Finish { job });
                continue;
            }
            Event::Finish { job } => {
                active -= 1;
                world.jobs[job].finished = now();
                let index = world.jobs[job].source;
                pool.on_finish(job, &sources[index], &mut world);
                let Arrivals::Closed { think, .. } = sources[index].arrivals else { continue };
                (index, think)
            }
            Event::Pool { token } => {
                pool.on_event(token, &mut world);
                continue;
            }
        };
        if now() + pause < sources[index].during.end {
            active += 1;
            world.computer.wait(pause, Event::Submit { source: index });
        }
    }
    world.jobs
}
