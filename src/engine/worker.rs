//! The life of a worker's thread.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{self, Handle};

use super::Engine;
use super::hooks::AroundTask;
use super::machine::{Effects, Launch, Machine, Step};
use super::spin::Spinner;
use crate::clock::Moment;
use crate::contain::{contain, dispose, drop_contained, log};
use crate::signal::Signal;
use crate::sync::thread::JoinHandle;
use crate::task::{ClockHold, Entered, TaskRef, current};

pub(super) fn work(engine: &Engine, launch: Launch, name: &str) {
    if !engine.decide(|m: &mut Machine, _: &mut Effects| m.arrive(launch)) {
        return;
    }
    current::set_pool(Some(&engine.link));
    log!(debug, pool = engine.link.name, worker = name, "worker started");
    if let Some(hook) = &engine.hooks.on_thread_start {
        contain("the on_thread_start hook", hook);
    }

    let spinner: Spinner = Spinner::new(engine.spin);
    Worker { engine, slot: launch.slot, signal: Signal::new(), spinner }.serve();

    crate::local::drop_all();
    current::set_pool(None);
    if let Some(hook) = &engine.hooks.on_thread_stop {
        contain("the on_thread_stop hook", hook);
    }
    log!(debug, pool = engine.link.name, worker = name, "worker exited");
    join_all(engine.decide(|m: &mut Machine, fx: &mut Effects| m.depart(launch.slot, fx)));
}

pub(super) fn join_all(threads: Vec<JoinHandle<()>>) {
    for thread in threads {
        // A factory's own code may have panicked after the worker returned.
        if let Err(payload) = thread.join() {
            dispose(payload);
        }
    }
}

struct Worker<'a> {
    engine: &'a Engine,
    slot: usize,
    signal: Arc<Signal>,
    spinner: Spinner,
}

impl Worker<'_> {
    fn serve(&mut self) {
        let mut idle_since: Option<Moment> = None;
        let mut step: Step = self.next(Duration::ZERO);
        loop {
            step = match step {
                Step::Run(task) => {
                    if let Some(since) = idle_since.take() {
                        self.spinner.learn(Moment::now().since(since));
                    }
                    self.run_within_runtime(task)
                }
                Step::Wait(keep_alive) => {
                    let since: Moment = *idle_since.get_or_insert_with(Moment::now);
                    self.spinner.spin(&self.signal, since);
                    self.signal.wait(since + keep_alive);
                    self.next(Moment::now().since(since))
                }
                Step::Again => self.next(Duration::ZERO),
                Step::Exit => return,
            };
        }
    }

    /// Runs tasks for as long as they come from the same runtime as the first. Entering it once
    /// for all spares each a write to a count that its submitter is writing too.
    fn run_within_runtime(&mut self, mut task: TaskRef) -> Step {
        let runtime: Option<Handle> = task.header.runtime.clone();
        let id: Option<runtime::Id> = runtime.as_ref().map(Handle::id);
        let _entered: Entered<'_> = Entered::new(runtime.as_ref());
        loop {
            // Kept until the waiters for this task's room have been woken too.
            let _hold: Option<ClockHold> = self.engine.run(&task);
            let step: Step = self.next(Duration::ZERO);
            drop_contained(task);
            match step {
                Step::Run(next) if next.header.runtime.as_ref().map(Handle::id) == id => {
                    task = next
                }
                other => return other,
            }
        }
    }

    #[inline]
    fn next(&self, idle_for: Duration) -> Step {
        self.engine.decide(|m: &mut Machine, fx: &mut Effects| {
            m.next(self.slot, &self.signal, idle_for, &Moment::now, fx)
        })
    }
}

impl Engine {
    /// Runs a started task on this worker, within the hooks.
    #[inline]
    pub(super) fn run(&self, task: &TaskRef) -> Option<ClockHold> {
        let hold: Option<ClockHold> =
            task.header.take_hold().or_else(|| self.link.hold_clock(task.header.runtime.as_ref()));
        task.run(&mut AroundTask::new(self));
        hold
    }
}
