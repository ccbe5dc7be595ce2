//! The life of a worker's thread: ask the machine for a step, take it, and ask again.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::Engine;
use crate::engine::cpu_limit::Stopwatch;
use crate::engine::hooks::AroundTask;
use crate::engine::queue::Entry;
use crate::engine::workers::{Launch, Step, WorkerReport};
use crate::local;
use crate::sys::clock::Moment;
use crate::sys::contain::{self, contain, drop_contained, log};
use crate::sys::runtime::{Entered, Runtime};
use crate::sys::signal::Signal;
use crate::sys::spin;
use crate::task::exit::Holds;
use crate::task::{WorkerId, current};

/// A worker that has run this many tasks without a break is keeping up with a steady flow.
const STEADY_STREAK: u32 = 3;

impl Engine {
    pub(super) fn work(&self, launch: Launch, name: &str) {
        let thread = std::thread::current();
        if !self.decide(|m, fx| m.on_thread_start(launch, thread, fx)) {
            return;
        }
        log!(debug, pool = self.shared.name, worker = name, "worker started");
        self.as_worker(|| Worker::new(self, launch.worker).serve());
        log!(debug, pool = self.shared.name, worker = name, "worker exited");
        self.decide(|m, fx| m.on_thread_exit(launch.worker, fx));
    }

    /// Runs `f` between the thread hooks, with this thread counting as one of the pool's.
    pub(in crate::engine) fn as_worker(&self, f: impl FnOnce()) {
        let runtime = self.own_runtime();
        let _entered = Entered::new(runtime.as_ref());
        current::set_pool(Some(&self.shared));
        if let Some(hook) = &self.hooks.on_thread_start {
            contain("the on_thread_start hook", hook);
        }
        f();
        local::drop_all();
        current::set_pool(None);
        if let Some(hook) = &self.hooks.on_thread_stop {
            contain("the on_thread_stop hook", hook);
        }
    }
}

struct Worker<'a> {
    engine: &'a Engine,
    id: WorkerId,
    signal: Arc<Signal>,
    /// When the worker last asked for a step.
    asked_at: Moment,
    /// When the worker first waited after its last task.
    idle_since: Option<Moment>,
    /// How many tasks the worker has run since it last spun.
    streak: u32,
}

impl Worker<'_> {
    fn new(engine: &Engine, id: WorkerId) -> Worker<'_> {
        let signal = Signal::new();
        Worker { engine, id, signal, asked_at: Moment(0), idle_since: None, streak: 0 }
    }

    fn serve(&mut self) {
        let mut step = self.ask();
        loop {
            step = match step {
                Step::Run(entry) => self.run_within_runtime(entry),
                Step::Wake(_) => unreachable!("`run` takes this step"),
                Step::Again => self.ask_after_work(),
                Step::Wait(keep_alive) => self.wait(keep_alive),
                Step::Spin => self.spin(),
                Step::Identify => {
                    self.engine.identify(self.id);
                    self.ask()
                }
                Step::DropLocals => {
                    local::drop_all();
                    self.ask()
                }
                Step::Exit => return,
            };
        }
    }

    fn ask(&mut self) -> Step {
        self.report(WorkerReport::default())
    }

    fn ask_after_work(&mut self) -> Step {
        self.report(WorkerReport { has_just_seen_work: true, ..WorkerReport::default() })
    }

    fn report(&mut self, mut report: WorkerReport) -> Step {
        let now = Moment::now();
        self.asked_at = now;
        report.has_locals = local::has_values();
        if let Some(since) = self.idle_since {
            report.idle_for = now.since(since);
        }
        self.engine.decide_at(now, |m, fx| m.next(self.id, &self.signal, report, fx))
    }

    fn wait(&mut self, keep_alive: Duration) -> Step {
        let since = *self.idle_since.get_or_insert(self.asked_at);
        self.signal.wait(since + keep_alive);
        self.ask()
    }

    fn spin(&mut self) -> Step {
        let is_keeping_up = mem::take(&mut self.streak) >= STEADY_STREAK;
        let spun = spin::for_task(&self.engine.has_waiting_work, is_keeping_up);
        if let Some(away) = spun.lost_cpu {
            self.engine.decide(|m, _| m.core.pacer.on_lost_cpu(away, m.core.now));
        }
        if spun.saw_work { self.ask_after_work() } else { self.ask() }
    }

    /// Runs tasks for as long as they come from the same runtime as `entry`. Entering a runtime
    /// writes to a reference count that submitters also write, so the worker enters once for all
    /// these tasks.
    fn run_within_runtime(&mut self, entry: Entry) -> Step {
        let runtime = entry.task.header.runtime().cloned();
        let id = runtime.as_ref().map(Runtime::id);
        let _entered = Entered::new(runtime.as_ref());
        let mut step = self.run(entry);
        loop {
            step = match step {
                Step::Run(next) if next.task.header.runtime().map(Runtime::id) == id => {
                    self.run(next)
                }
                Step::Again => self.ask_after_work(),
                Step::Spin => self.spin(),
                other => return other,
            };
        }
    }

    fn run(&mut self, entry: Entry) -> Step {
        self.idle_since = None;
        self.streak = self.streak.saturating_add(1);
        entry.task.header.ensure_guard_if_scheduled();
        let mut around = AroundTask::new(self.engine, entry.since, self.asked_at);
        let stopwatch = Stopwatch::start(&entry.task.header);
        let task = entry.task.run_outermost(&mut around);
        let cpu_time = stopwatch.stop();

        // Taken now, because a periodic task may soon take new holds. They are released once the
        // callers that wait for the result, or for the task's capacity, have been woken.
        let holds = task.header.tie.take(Holds::BOTH);
        let report = WorkerReport { has_just_seen_work: true, cpu_time, ..WorkerReport::default() };
        let mut step = self.report(report);
        if let Step::Wake(waker) = step {
            // The machine refers to the task while this worker is in its waker (invariant 5).
            contain::wake(waker);
            step = self.ask_after_work();
        }
        drop(holds);
        drop_contained(task);
        self.engine.recount_cpus(self.asked_at);
        step
    }
}
