//! The engine's part around real machines: workers, timer threads, wakes and samples.

use std::collections::BTreeMap;
use std::mem;
use std::panic::Location;

use super::super::*;
use super::computer::{Event, now};
use super::traffic::{Pool, World};
use super::workloads::Source;
use super::{LAUNCH, MAX_THREADS, US, WAKE};
use crate::TaskId;
use crate::engine::cpu_limit::shared::SharedLimit;
use crate::engine::cpu_limit::{Round, Target};
use crate::engine::workers::Launch;
use crate::sys::thread_state::{Activity, Reading, TICK};

/// The CPU time that it takes to ask the OS about one thread.
const SAMPLE: u64 = 11 * US;

pub(super) struct Shell {
    /// One for each runtime.
    machines: Vec<Machine>,
    shared: Arc<PoolShared>,
    threads: Vec<Thread>,
    by_signal: BTreeMap<*const Signal, usize>,
    /// By job: its task, and the thread that took it.
    tasks: Vec<(TaskRef, Option<usize>)>,
    jobs: BTreeMap<TaskId, usize>,
    /// The CPU time spent on samples.
    pub(super) sampling: u64,
}

struct Thread {
    runtime: usize,
    signal: Arc<Signal>,
    is_raised: bool,
    /// While it waits for its signal: when it wakes without one.
    deadline: Option<u64>,
    /// The CPU time of the jobs that it has finished.
    cpu_time: u64,
    /// The CPU time of its last job.
    last_run: Option<Duration>,
    role: Role,
}

enum Role {
    Launching(Launch),
    Worker { worker: usize },
    Timer { unused_until: Moment },
    Sampling { left: std::vec::IntoIter<Target>, samples: Round },
    Gone,
}

impl Shell {
    pub(super) fn new(cpus: usize, runtimes: usize) -> Shell {
        let limit = SharedLimit::new(cpus);
        let config = Config {
            core_threads: 0,
            max_threads: MAX_THREADS,
            cpu_limit: Some(cpus),
            ..Config::default()
        };
        let machine = |_| {
            let mut m = Machine::new(config, Default::default(), RejectionPolicy::Abort);
            m.cpu_limit.make_automatic(&limit);
            m
        };
        Shell {
            machines: (0..runtimes).map(machine).collect(),
            shared: pool_shared(),
            threads: Vec::new(),
            by_signal: BTreeMap::new(),
            tasks: Vec::new(),
            jobs: BTreeMap::new(),
            sampling: 0,
        }
    }

    /// Runs one transition and then its effects, as `Engine::decide` does.
    fn decide<R>(
        &mut self,
        runtime: usize,
        world: &mut World,
        transition: impl FnOnce(&mut Machine, &mut Effects) -> R,
    ) -> R {
        let mut fx = Effects::default();
        self.machines[runtime].begin(clock());
        let answer = transition(&mut self.machines[runtime], &mut fx);
        self.machines[runtime].conclude(&mut fx);
        while let Some(signal) = fx.signals.pop() {
            self.raise(self.by_signal[&Arc::as_ptr(&signal)], world);
        }
        if fx.start_timer {
            self.spawn(runtime, Role::Timer { unused_until: Moment::NEVER }, world);
        }
        while let Some(effect) = fx.slow.pop() {
            match effect {
                Effect::Start(launch) => self.launch(runtime, launch, world),
                Effect::AlertPeers => self.alert_peers(runtime, world),
                _ => unreachable!("no workload causes any other effect"),
            }
        }
        answer
    }

    fn alert_peers(&mut self, runtime: usize, world: &mut World) {
        for peer in (0..self.machines.len()).filter(|peer| *peer != runtime) {
            self.decide(peer, world, |_, _| ());
        }
    }

    fn launch(&mut self, runtime: usize, launch: Launch, world: &mut World) {
        self.spawn(runtime, Role::Launching(launch), world);
        self.decide(runtime, world, |m, fx| {
            {
                // A simulated thread has no handle, so it reports at once that it exists.
                m.on_thread_start(launch, std::thread::current(), fx);
                m.on_spawn_result(launch, None, fx)
            }
        });
    }

    fn spawn(&mut self, runtime: usize, role: Role, world: &mut World) {
        let (signal, token) = (Signal::new(), self.threads.len());
        self.by_signal.insert(Arc::as_ptr(&signal), token);
        self.threads.push(Thread {
            runtime,
            signal,
            is_raised: false,
            deadline: None,
            cpu_time: 0,
            last_run: None,
            role,
        });
        world.computer.wait(LAUNCH, Event::Pool { token });
    }

    fn raise(&mut self, id: usize, world: &mut World) {
        match self.threads[id].deadline {
            Some(deadline) if deadline > now() + WAKE => self.sleep(id, clock(), world),
            Some(_) => {}
            None => self.threads[id].is_raised = true,
        }
    }

    /// Like `Signal::wait`.
    fn sleep(&mut self, id: usize, until: Moment, world: &mut World) {
        let thread = &mut self.threads[id];
        let deadline = match mem::take(&mut thread.is_raised) {
            true => now(),
            false => until.0.max(now()).saturating_add(WAKE),
        };
        thread.deadline = Some(deadline);
        if deadline != u64::MAX {
            world.computer.wait(deadline - now(), Event::Pool { token: id + TIMEOUT });
        }
    }

    fn work(&mut self, id: usize, worker: usize, world: &mut World) {
        let (runtime, signal) = (self.threads[id].runtime, Arc::clone(&self.threads[id].signal));
        self.threads[id].role = Role::Worker { worker };
        let report =
            WorkerReport { cpu_time: self.threads[id].last_run, ..WorkerReport::default() };
        loop {
            match self.decide(runtime, world, |m, fx| m.next(worker, &signal, report, fx)) {
                Step::Run(entry) => {
                    let job = self.jobs[&entry.task.header.id];
                    self.tasks[job].1 = Some(id);
                    return world.start(job);
                }
                Step::Again => {}
                Step::Identify => self.decide(runtime, world, |m, fx| {
                    m.cpu_limit.on_identified(worker, Some(OsThread(id as u32)), fx)
                }),
                // No workload lasts for the keep-alive.
                Step::Wait(_) => return self.sleep(id, Moment::NEVER, world),
                _ => unreachable!("workers neither spin nor exit"),
            }
        }
    }

    fn keep_time(
        &mut self,
        id: usize,
        mut lingered: bool,
        mut samples: Option<Round>,
        world: &mut World,
    ) {
        let (runtime, signal) = (self.threads[id].runtime, Arc::clone(&self.threads[id].signal));
        let (until, unused_until) = loop {
            let step = self.decide(runtime, world, |m, fx| {
                if let Some(samples) = samples.take() {
                    m.record_samples(samples, fx);
                }
                m.timer_step(&signal, mem::take(&mut lingered), fx)
            });
            match step {
                TimerStep::Again => {}
                TimerStep::Sample(targets) => {
                    return self.sample(id, targets.into_iter(), Vec::new(), world);
                }
                TimerStep::Watch(until) => break (until, Moment::NEVER),
                TimerStep::Linger(until) => break (until, until),
                TimerStep::Exit => return,
            }
        };
        self.threads[id].role = Role::Timer { unused_until };
        self.sleep(id, until, world);
    }

    /// Asks about the next target. The timer thread competes for a CPU like any other, so the first
    /// answers of a round may be stale by its end.
    fn sample(
        &mut self,
        id: usize,
        mut left: std::vec::IntoIter<Target>,
        mut samples: Round,
        world: &mut World,
    ) {
        let Some(target) = left.next() else {
            return self.keep_time(id, false, Some(samples), world);
        };
        let job = self.jobs[&target.task];
        let computes = world.jobs[job].unblocked.is_some();
        let activity = if computes { Activity::Runnable } else { Activity::Asleep };
        let exact = self.threads[target.thread.0 as usize].cpu_time + world.cpu_time(job);
        let cpu_time = Duration::from_nanos(exact - exact % TICK.as_nanos() as u64);
        samples.push((target, Ok(Reading { activity, cpu_time })));
        self.sampling += SAMPLE;
        self.threads[id].role = Role::Sampling { left, samples };
        world.computer.compute(SAMPLE, Event::Pool { token: id });
    }
}

/// Added to a thread's number in the event that ends a sleep. Such an event is stale if a signal
/// has ended the sleep sooner.
const TIMEOUT: usize = 1 << 30;

impl Pool for Shell {
    fn submit(&mut self, job: usize, source: &Source, world: &mut World) {
        let mut options = Options::here();
        options.location =
            [Location::caller(), Location::caller(), Location::caller()][source.kind];
        let header = Header::new::<()>(Arc::clone(&self.shared), options, clock);
        let task: TaskRef = new_cell(header, Once(|| ()));
        self.jobs.insert(task.header.id, job);
        self.tasks.push((task.clone(), None));
        match self.decide(source.runtime, world, |m, fx| m.admit(task, WhenFull::Policy, fx)) {
            Admission::Taken => {}
            Admission::Start(launch) => self.launch(source.runtime, launch, world),
            _ => unreachable!("the queue has no bound"),
        }
    }

    fn on_finish(&mut self, job: usize, _: &Source, world: &mut World) {
        let (task, thread) = &self.tasks[job];
        task.run(&mut ());
        let id = thread.expect("a thread took the job");
        let cpu_time = world.jobs[job].work.compute;
        self.threads[id].cpu_time += cpu_time;
        self.threads[id].last_run = Some(Duration::from_nanos(cpu_time));
        self.on_event(id, world);
    }

    fn on_event(&mut self, token: usize, world: &mut World) {
        let id = token % TIMEOUT;
        let thread = &mut self.threads[id];
        if token >= TIMEOUT && thread.deadline.take_if(|deadline| *deadline <= now()).is_none() {
            return;
        }
        match mem::replace(&mut thread.role, Role::Gone) {
            Role::Launching(launch) => self.work(id, launch.worker, world),
            Role::Worker { worker } => self.work(id, worker, world),
            Role::Timer { unused_until } => {
                self.keep_time(id, unused_until.0 <= now(), None, world)
            }
            Role::Sampling { left, samples } => self.sample(id, left, samples, world),
            Role::Gone => unreachable!("a thread that has exited has no events"),
        }
    }
}
