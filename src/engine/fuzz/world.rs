//! The shell's part around the machine. A thread takes a step only when it is chosen to, and a
//! sleeping one only once it has been woken, so a lost wake leaves a task waiting.

use std::collections::BTreeMap;
use std::io;
use std::thread::Thread;

use fastrand::Rng;

use super::operations::{WEIGHT_LIMIT, config};
use crate::engine::join::Joiner;
use crate::engine::testing::*;
use crate::engine::workers::Launch;
use crate::sys::checks;
use crate::sys::thread_state::{Activity, Reading};
use crate::task::Help;
use crate::{JoinHandle, TaskId};

/// A task on a worker's stack.
pub(super) struct Frame {
    pub(super) task: TaskRef,
    /// The child that the task is joining.
    pub(super) child: Option<TaskRef>,
}

pub(super) struct Worker {
    signal: Arc<Signal>,
    pub(super) is_asleep: bool,
    /// The worker's task, and then those that it runs inline.
    pub(super) stack: Vec<Frame>,
    /// As a real worker does, it keeps its last task until it is back from the waker.
    last_task: Option<TaskRef>,
}

impl Worker {
    pub(super) fn joined(&self) -> Option<&TaskRef> {
        self.stack.last()?.child.as_ref()
    }

    /// Whether the worker is in a task that may end, or join a child, at any time.
    pub(super) fn is_in_closure(&self) -> bool {
        !self.stack.is_empty() && self.joined().is_none()
    }

    fn is_ready(&self) -> bool {
        !self.is_in_closure() && (!self.is_asleep || self.joined().is_some_and(has_ended))
    }
}

pub(super) struct TimerThread {
    signal: Arc<Signal>,
    pub(super) wakes_at: Moment,
}

#[derive(Clone, Copy)]
enum Actor {
    Starter(usize),
    Worker(WorkerId),
    Timer(usize),
}

pub(super) struct World<'a> {
    pub(super) m: Machine,
    pub(super) rng: Rng,
    pub(super) shared: Arc<PoolShared>,
    threads: &'a [Thread],
    pub(super) launches: Vec<Launch>,
    pub(super) workers: BTreeMap<WorkerId, Worker>,
    pub(super) timers: Vec<TimerThread>,
    /// The tasks that the pool has taken and not yet ended.
    pub(super) tasks: Vec<TaskRef>,
    pub(super) handles: Vec<JoinHandle<()>>,
    pub(super) run_by_callers: Vec<TaskRef>,
    pub(super) is_paused: bool,
    /// Whether a sample may find that a thread is computing.
    pub(super) may_compute: bool,
    pub(super) can_sample: bool,
    pub(super) has_terminated: bool,
    pub(super) events: Vec<(&'static str, Option<TaskId>)>,
}

pub(super) fn has_ended(task: &TaskRef) -> bool {
    matches!(task.header.place(), Place::Ended | Place::Dropping(_) | Place::Unowned)
}

impl World<'_> {
    pub(super) fn new(seed: u64, threads: &[Thread]) -> World<'_> {
        NOW.set(1);
        let mut rng = Rng::with_seed(seed);
        let fixed = FixedSettings { weight_limit: Some(WEIGHT_LIMIT), ..FixedSettings::default() };
        World {
            m: Machine::new(config(&mut rng), fixed, RejectionPolicy::Abort),
            rng,
            shared: pool_shared(),
            threads,
            launches: Vec::new(),
            workers: BTreeMap::new(),
            timers: Vec::new(),
            tasks: Vec::new(),
            handles: Vec::new(),
            run_by_callers: Vec::new(),
            is_paused: false,
            may_compute: true,
            can_sample: true,
            has_terminated: false,
            events: Vec::new(),
        }
    }

    pub(super) fn note(&mut self, event: &'static str, task: &TaskRef) {
        self.events.push((event, Some(task.header.id)));
    }

    /// Runs one transition and then its effects, as `Engine::decide` does.
    pub(super) fn decide<R>(
        &mut self,
        transition: impl FnOnce(&mut Machine, &mut Effects) -> R,
    ) -> R {
        let mut fx = Effects::default();
        checks::set_in_transition(true);
        self.m.begin(clock());
        let answer = transition(&mut self.m, &mut fx);
        self.m.conclude(&mut fx);
        checks::set_in_transition(false);

        while let Some(signal) = fx.signals.pop() {
            self.raise(&signal);
        }
        if fx.start_timer {
            self.timers.push(TimerThread { signal: Signal::new(), wakes_at: clock() });
        }
        while let Some(effect) = fx.slow.pop() {
            self.carry_out(effect);
        }
        // With these references gone, the check of invariant 5 sees one that the machine has kept.
        self.tasks.retain(|task| !has_ended(task));
        self.handles.retain(|handle| !handle.is_finished());
        answer
    }

    fn raise(&mut self, signal: &Arc<Signal>) {
        for worker in self.workers.values_mut() {
            if Arc::ptr_eq(&worker.signal, signal) && worker.stack.is_empty() {
                worker.is_asleep = false;
            }
        }
        for timer in &mut self.timers {
            if Arc::ptr_eq(&timer.signal, signal) {
                timer.wakes_at = clock();
            }
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Start(launch) => self.launches.push(launch),
            Effect::End(task, why) => {
                self.note("ends unrun", &task);
                assert!(task.end(why));
                self.decide(|m, _| m.lifecycle.unblock_termination(1));
            }
            Effect::WakeJoiner(task) => {
                for worker in self.workers.values_mut() {
                    if worker.joined().is_some_and(|child| child.header.id == task.header.id) {
                        worker.is_asleep = false;
                    }
                }
            }
            Effect::Terminate => self.has_terminated = true,
            _ => {}
        }
    }

    /// Lets one thread take a step that runs no closure. Returns false if none can.
    pub(super) fn step(&mut self) -> bool {
        let mut ready: Vec<_> = (0..self.launches.len()).map(Actor::Starter).collect();
        let workers = self.workers.iter().filter(|(_, worker)| worker.is_ready());
        ready.extend(workers.map(|(id, _)| Actor::Worker(*id)));
        let timers = self.timers.iter().enumerate().filter(|(_, timer)| timer.wakes_at <= clock());
        ready.extend(timers.map(|(index, _)| Actor::Timer(index)));
        match self.rng.choice(ready) {
            Some(Actor::Starter(index)) => self.start_thread(index),
            Some(Actor::Worker(id)) if self.workers[&id].joined().is_some() => self.join(id),
            Some(Actor::Worker(id)) => self.ask(id, WorkerReport::default()),
            Some(Actor::Timer(index)) => self.keep_time(index),
            None => return false,
        }
        true
    }

    fn start_thread(&mut self, index: usize) {
        let launch = self.launches.swap_remove(index);
        let thread = self.threads[launch.worker].clone();
        assert!(self.decide(|m, fx| m.on_thread_start(launch, thread, fx)));
        self.decide(|m, fx| m.on_spawn_result(launch, None, fx));
        let worker =
            Worker { signal: Signal::new(), is_asleep: false, stack: Vec::new(), last_task: None };
        self.workers.insert(launch.worker, worker);
    }

    pub(super) fn worker(&mut self, id: WorkerId) -> &mut Worker {
        self.workers.get_mut(&id).unwrap()
    }

    pub(super) fn ask(&mut self, id: WorkerId, report: WorkerReport) {
        // A wake that this very transition asks for must count.
        self.worker(id).is_asleep = true;
        let signal = self.workers[&id].signal.clone();
        let had_task = self.m.core.workers.has_assigned_task(id);
        let step = self.decide(|m, fx| m.next(id, &signal, report, fx));
        if !matches!(step, Step::Wake(_)) {
            self.worker(id).last_task = None;
        }
        if !matches!(step, Step::Wait(_)) {
            self.worker(id).is_asleep = false;
        }
        match step {
            Step::Run(entry) => {
                assert!(had_task || !self.is_paused, "a paused pool gave a task to a worker");
                self.begin(id, entry);
            }
            Step::Identify => self.decide(|m, fx| {
                m.cpu_limit.on_identified(id, Some(OsThread(id as u32)), fx);
            }),
            Step::Exit => {
                self.workers.remove(&id);
                self.decide(|m, fx| m.on_thread_exit(id, fx));
            }
            Step::Wait(_) | Step::Wake(_) | Step::Again | Step::Spin | Step::DropLocals => {}
        }
    }

    fn begin(&mut self, id: WorkerId, entry: Entry) {
        self.note("starts", &entry.task);
        self.worker(id).stack.push(Frame { task: entry.task, child: None });
        self.check_running();
    }

    /// One turn of the loop in `blocking_join`.
    fn join(&mut self, id: WorkerId) {
        self.worker(id).is_asleep = false;
        let child = self.workers[&id].joined().unwrap().clone();
        if has_ended(&child) {
            return self.end_join(id);
        }
        let task = self.workers[&id].stack.last().map(|frame| frame.task.header.id);
        let joiner = Joiner { thread: self.threads[id].clone(), is_in_task: true, task, among: 1 };
        self.worker(id).is_asleep = true;
        match self.decide(|m, fx| m.help(&child, &joiner, fx)) {
            Ok(entry) => self.begin(id, entry),
            Err(Help::Waiting) => return self.note("is waited for", &child),
            Err(Help::WeightDeadlock) => {
                self.note("is given up on", &child);
                self.check_deadlock();
                self.end_join(id);
            }
            Err(_) => unreachable!("no task joins one of its own lane"),
        }
        self.worker(id).is_asleep = false;
    }

    fn end_join(&mut self, id: WorkerId) {
        self.worker(id).stack.last_mut().unwrap().child = None;
    }

    /// The worker's innermost closure returns.
    pub(super) fn end_closure(&mut self, id: WorkerId) {
        let task = self.worker(id).stack.pop().unwrap().task;
        self.note("returns", &task);
        task.run(&mut ());
        if self.workers[&id].stack.is_empty() {
            self.worker(id).last_task = Some(task);
            let micros = self.rng.choice([5, 1_000, 3_000, 100_000]);
            let cpu_time = micros.map(Duration::from_micros);
            self.ask(id, WorkerReport { cpu_time, ..WorkerReport::default() });
        } else {
            self.decide(|m, fx| m.finish_inline(&task.header, fx));
        }
    }

    fn keep_time(&mut self, index: usize) {
        let signal = self.timers[index].signal.clone();
        match self.decide(|m, fx| m.timer_step(&signal, false, fx)) {
            TimerStep::Again => {}
            TimerStep::Sample(targets) => {
                let is_computing = self.may_compute && self.rng.bool();
                let activity = if is_computing { Activity::Runnable } else { Activity::Asleep };
                let reading = Reading { activity, cpu_time: Duration::from_nanos(NOW.get()) };
                let answer = || {
                    if self.can_sample { Ok(reading) } else { Err(io::ErrorKind::Other.into()) }
                };
                let round = targets.into_iter().map(|target| (target, answer())).collect();
                self.decide(|m, fx| m.record_samples(round, fx));
            }
            TimerStep::Watch(until) => self.timers[index].wakes_at = until,
            TimerStep::Linger(_) => self.timers[index].wakes_at = Moment::NEVER,
            TimerStep::Exit => drop(self.timers.swap_remove(index)),
        }
    }
}
