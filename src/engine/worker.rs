//! The life of a worker's thread.

use std::sync::Arc;

use tokio::runtime::Handle;

use super::Engine;
use super::hooks::AroundTask;
use super::machine::{Effects, IdleReport, Launch, Machine, Step};
use crate::sys::clock::Moment;
use crate::sys::contain::{contain, drop_contained, log};
use crate::sys::signal::Signal;
use crate::sys::spin::WorkerSpin;
use crate::sys::sync::MutexGuard;
use crate::task::{ClockHold, Entered, TaskRef, current};

pub(super) fn work(engine: &Engine, launch: Launch, name: &str) {
    if !engine.decide(|m, fx| m.arrive(launch, fx)) {
        return;
    }
    current::set_pool(Some(&engine.shared));
    log!(debug, pool = engine.shared.name, worker = name, "worker started");
    if let Some(hook) = &engine.hooks.on_thread_start {
        contain("the on_thread_start hook", hook);
    }

    let spinner = WorkerSpin::new(engine.shared.spin);
    Worker { engine, slot: launch.slot, signal: Signal::new(), spinner }.serve();

    crate::local::drop_all();
    current::set_pool(None);
    if let Some(hook) = &engine.hooks.on_thread_stop {
        contain("the on_thread_stop hook", hook);
    }
    log!(debug, pool = engine.shared.name, worker = name, "worker exited");
    engine.decide(|m, fx| m.worker_exited(launch.slot, fx));
}

struct Worker<'a> {
    engine: &'a Engine,
    slot: usize,
    signal: Arc<Signal>,
    spinner: WorkerSpin,
}

impl Worker<'_> {
    fn serve(&mut self) {
        let mut idle_since = None;
        let mut step = self.next(IdleReport::default());
        loop {
            step = match step {
                Step::Run(task) => {
                    idle_since = None;
                    self.run_within_runtime(task)
                }
                Step::Again => self.next(self.after_work()),
                Step::Spin => self.spin(),
                Step::Wait(keep_alive) => {
                    let since = *idle_since.get_or_insert_with(Moment::now);
                    self.spinner.slept();
                    self.signal.wait(since + keep_alive);
                    self.next(IdleReport { length: Moment::now().since(since), would_spin: false })
                }
                Step::Exit => return,
            };
        }
    }

    fn spin(&mut self) -> Step {
        let would_spin = self.spinner.spin(&self.engine.hint);
        self.next(IdleReport { would_spin, ..IdleReport::default() })
    }

    /// Runs tasks for as long as they come from the same runtime as the first. Entering a runtime
    /// writes to a reference count that submitters write too, so it is done once for all of them.
    fn run_within_runtime(&mut self, mut task: TaskRef) -> Step {
        let runtime = task.header.runtime.clone();
        let id = runtime.as_ref().map(Handle::id);
        let _entered = Entered::new(runtime.as_ref());
        loop {
            let mut step = self.run(task);
            task = loop {
                step = match step {
                    Step::Run(next) if next.header.runtime.as_ref().map(Handle::id) == id => {
                        break next;
                    }
                    Step::Spin => self.spin(),
                    Step::Again => self.next(self.after_work()),
                    other => return other,
                };
            };
        }
    }

    #[inline]
    fn run(&mut self, task: TaskRef) -> Step {
        // Kept until the waiters for this task's room have been woken too.
        let _hold = self.engine.hold_clock(&task);
        let task = task.run_outermost(&mut AroundTask::new(self.engine));
        self.spinner.ran_task();
        let mut machine = self.engine.machine.lock();
        let step = match machine.next_quickly(self.slot) {
            Some((next, _last)) => {
                self.engine.unlock(machine, || ());
                Step::Run(next)
            }
            None => self.after_task(machine),
        };
        drop_contained(task);
        step
    }

    #[inline(never)]
    fn after_task(&self, machine: MutexGuard<'_, Machine>) -> Step {
        let mut fx = Effects::default();
        let step = self.engine.transact_locked(machine, &mut fx, |m, fx| {
            m.next(self.slot, &self.signal, self.after_work(), &Moment::now, fx)
        });
        self.engine.apply(&mut fx);
        step
    }

    fn after_work(&self) -> IdleReport {
        IdleReport { would_spin: self.spinner.is_keen(), ..IdleReport::default() }
    }

    fn next(&self, idle: IdleReport) -> Step {
        self.engine.decide(|m, fx| m.next(self.slot, &self.signal, idle, &Moment::now, fx))
    }
}

impl Engine {
    /// The hold on a paused clock for a task that is about to run.
    #[inline]
    pub(super) fn hold_clock(&self, task: &TaskRef) -> Option<ClockHold> {
        if !self.shared.holds_clock() {
            return None;
        }
        task.header.take_hold().or_else(|| self.shared.hold_clock(task.header.runtime.as_ref()))
    }
}
