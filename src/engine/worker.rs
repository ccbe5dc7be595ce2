//! The life of a worker's thread.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::runtime::Handle;

use super::Engine;
use super::cpu_watch::Identity;
use super::hooks::AroundTask;
use super::machine::{Effects, Entry, IdleReport, LINGER, Launch, Machine, Step};
use crate::local;
use crate::sys::clock::Moment;
use crate::sys::contain::{self, contain, drop_contained, log};
use crate::sys::signal::Signal;
use crate::sys::spin::{self, Spun};
use crate::sys::sync::thread;
use crate::task::{ClockHold, Entered, Membership, TaskRef, current};

pub(super) fn work(engine: &Engine, launch: Launch, name: &str) {
    if !engine.decide(|m, fx| m.arrive(launch, std::thread::current(), fx)) {
        return;
    }
    log!(debug, pool = engine.shared.name, worker = name, "worker started");
    as_worker(engine, || {
        Worker {
            engine,
            slot: launch.slot,
            signal: Signal::new(),
            streak: 0,
            identity: Identity::default(),
        }
        .serve()
    });
    log!(debug, pool = engine.shared.name, worker = name, "worker exited");
    while !engine.decide(|m, fx| m.exit(launch.slot, fx)) {
        thread::yield_now();
    }
}

/// Runs `f` between the thread hooks, with this thread counting as one of the pool's.
pub(super) fn as_worker(engine: &Engine, f: impl FnOnce()) {
    current::set_pool(Some(&engine.shared));
    if let Some(hook) = &engine.hooks.on_thread_start {
        contain("the on_thread_start hook", hook);
    }
    f();
    local::drop_all();
    current::set_pool(None);
    if let Some(hook) = &engine.hooks.on_thread_stop {
        contain("the on_thread_stop hook", hook);
    }
}

fn report() -> IdleReport {
    IdleReport { has_locals: local::has_values(), ..IdleReport::default() }
}

fn after_work() -> IdleReport {
    IdleReport { would_spin: true, ..report() }
}

struct Worker<'a> {
    engine: &'a Engine,
    slot: usize,
    signal: Arc<Signal>,
    /// Tasks run since the last spin.
    streak: u32,
    identity: Identity,
}

impl Worker<'_> {
    fn serve(&mut self) {
        let mut idle_since = None;
        let mut step = self.next(report());
        loop {
            step = match step {
                Step::Run(entry) => {
                    idle_since = None;
                    self.run_within_runtime(entry)
                }
                Step::Again => self.next(after_work()),
                Step::Spin => self.spin(),
                Step::Wait(keep_alive) => {
                    let since = *idle_since.get_or_insert_with(Moment::now);
                    self.signal.wait(since + keep_alive);
                    self.next(IdleReport { length: Moment::now().since(since), ..report() })
                }
                Step::DropLocals => {
                    local::drop_all();
                    let length =
                        idle_since.map_or(Duration::ZERO, |since| Moment::now().since(since));
                    self.next(IdleReport { length, ..IdleReport::default() })
                }
                Step::Linger => return self.signal.wait(Moment::now() + LINGER),
                Step::Exit => return,
            };
        }
    }

    fn spin(&mut self) -> Step {
        let is_stream = std::mem::take(&mut self.streak) > 2;
        let Spun { saw_work, lost_cpu } = spin::for_task(&self.engine.hint, is_stream);
        self.next(IdleReport { would_spin: saw_work, lost_cpu, ..report() })
    }

    /// Runs tasks for as long as they come from the same runtime as the first. Entering a runtime
    /// writes to a reference count that submitters write too, so it is done once for all of them.
    fn run_within_runtime(&mut self, mut entry: Entry) -> Step {
        let runtime = entry.task.header.runtime.clone();
        let id = runtime.as_ref().map(Handle::id);
        let _entered = Entered::new(runtime.as_ref());
        loop {
            let mut step = self.run(entry);
            entry = loop {
                step = match step {
                    Step::Run(next) if next.task.header.runtime.as_ref().map(Handle::id) == id => {
                        break next;
                    }
                    Step::Spin => self.spin(),
                    Step::Again => self.next(after_work()),
                    other => return other,
                };
            };
        }
    }

    #[inline]
    fn run(&mut self, Entry { task, since }: Entry) -> Step {
        // Kept until the waiters for this task's room have been woken too.
        let _hold = self.engine.hold_clock(&task);
        let (task, waker) = task.run_outermost(&mut AroundTask::new(self.engine, since));
        if let Some(waker) = waker {
            self.engine.note_waking(self.slot);
            if task.header.lane().is_some_and(Membership::is_followed) {
                self.engine.decide(|m, fx| m.settle_before_waker(self.slot, fx));
            }
            contain::wake(waker);
        }
        self.streak = self.streak.saturating_add(1);
        let step = self.after_task();
        drop_contained(task);
        step
    }

    /// `next`, without the inbox's lock where that can make no difference.
    #[inline]
    fn after_task(&mut self) -> Step {
        let (engine, now, mut fx) = (self.engine, Moment::now(), Effects::default());
        let idle = IdleReport { thread: self.identity.news(engine, now), ..after_work() };
        let next =
            |m: &mut Machine, fx: &mut Effects| m.next(self.slot, &self.signal, idle, now, fx);
        let mut machine = engine.machine.lock();
        let step = if machine.can_skip_inbox(self.slot, engine.top.load(Ordering::Relaxed), now) {
            let step = next(&mut machine, &mut fx);
            machine.conclude(&mut fx);
            match machine.keeps_terms() {
                true => engine.unlock(machine, &mut fx),
                false => engine.transact_locked(machine, &mut fx, Machine::catch_up),
            }
            step
        } else {
            engine.transact_locked(machine, &mut fx, next)
        };
        if !fx.is_empty() {
            engine.apply(&mut fx);
        }
        step
    }

    fn next(&mut self, idle: IdleReport) -> Step {
        let now = Moment::now();
        let idle = IdleReport { thread: self.identity.news(self.engine, now), ..idle };
        self.engine.decide(|m, fx| m.next(self.slot, &self.signal, idle, now, fx))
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
