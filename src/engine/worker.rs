//! The life of a worker's thread.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::runtime::Handle;

use super::Engine;
use super::cpu_watch::Identity;
use super::hooks::AroundTask;
use super::machine::{Effects, Entry, IdleReport, Launch, Machine, SUCCESSOR_WAIT, Step};
use crate::local;
use crate::sys::clock::Moment;
use crate::sys::contain::{self, contain, drop_contained, log};
use crate::sys::signal::Signal;
use crate::sys::spin::{self, Spun};
use crate::sys::thread_state::OsThread;
use crate::sys::{allocator, checks};
use crate::task::{ClockHold, Entered, Flag, Membership, TaskRef, current};

pub(super) fn work(engine: &Engine, launch: Launch, name: &str) {
    let (is_expected, has_limit) =
        engine.decide(|m, fx| (m.arrive(launch, std::thread::current(), fx), m.has_limit()));
    if !is_expected {
        return;
    }
    if has_limit {
        // `OsThread` caches the answer, which saves `Identity` a system call under the lock.
        drop(OsThread::current());
    }
    log!(debug, pool = engine.shared.name, worker = name, "worker started");
    let signal = Signal::new();
    as_worker(engine, || {
        Worker {
            engine,
            slot: launch.slot,
            signal: Arc::clone(&signal),
            streak: 0,
            identity: Identity::default(),
        }
        .serve()
    });
    log!(debug, pool = engine.shared.name, worker = name, "worker exited");
    while !engine.decide(|m, fx| m.exit(launch.slot, &signal, fx)) {
        signal.wait(Moment::NEVER);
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
                // A borrowed thread would hold the clock still for as long as the worker waited.
                Step::Wait(keep_alive)
                    if keep_alive != Duration::MAX && self.engine.is_clock_paused() =>
                {
                    self.next(IdleReport { length: Duration::MAX, ..report() })
                }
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
                Step::AwaitSuccessor if self.engine.is_clock_paused() => return,
                Step::AwaitSuccessor => return self.signal.wait(Moment::now() + SUCCESSOR_WAIT),
                Step::Exit => return,
            };
        }
    }

    fn spin(&mut self) -> Step {
        let is_stream = std::mem::take(&mut self.streak) > 2;
        let Spun { saw_work, lost_cpu } = spin::for_task(&self.engine.hint, is_stream);
        self.next(IdleReport { would_spin: saw_work, lost_cpu, ..report() })
    }

    /// Runs tasks for as long as they come from the same runtime as `entry`. Entering a runtime
    /// writes to a reference count that submitters also write, so the worker enters once for all
    /// these tasks.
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
    fn run(&mut self, Entry { task, since, .. }: Entry) -> Step {
        // A paused clock stays held until the callers that wait for this task's capacity are woken
        // too.
        let _hold = self.engine.hold_clock(&task);
        if task.header.has(Flag::MayBeLong) {
            allocator::fill_thread_cache();
        }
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

    /// Like `next`, but takes the fast path when the inbox cannot affect the answer (see
    /// `steps::collect`).
    #[inline]
    fn after_task(&mut self) -> Step {
        let (engine, now, mut fx) = (self.engine, Moment::now(), Effects::default());
        engine.recount_cpus(now);
        let (idle, mut machine) = (after_work(), engine.machine.lock());
        let step = if machine.can_skip_inbox(self.slot, engine.top.load(Ordering::Relaxed), now) {
            checks::set_in_transition(true);
            let step = self.ask(&mut machine, idle, now, &mut fx);
            machine.conclude(&mut fx);
            match machine.credits_still_hold() {
                true => engine.unlock(machine, &mut fx),
                false => engine.transact_locked(machine, &mut fx, Machine::catch_up),
            }
            step
        } else {
            engine.transact_locked(machine, &mut fx, |m, fx| self.ask(m, idle, now, fx))
        };
        if !fx.is_empty() {
            engine.apply(&mut fx);
        }
        step
    }

    fn next(&mut self, idle: IdleReport) -> Step {
        let now = Moment::now();
        self.engine.decide(|m, fx| self.ask(m, idle, now, fx))
    }

    #[inline(always)]
    fn ask(&mut self, m: &mut Machine, idle: IdleReport, now: Moment, fx: &mut Effects) -> Step {
        let idle = IdleReport { thread: self.identity.identify_once(m, now, fx), ..idle };
        m.next(self.slot, &self.signal, idle, now, fx)
    }
}

impl Engine {
    /// Stops tokio's paused clock from advancing while `task` runs, if the pool is set to do that.
    #[inline]
    pub(super) fn hold_clock(&self, task: &TaskRef) -> Option<ClockHold> {
        if !self.shared.holds_clock() {
            return None;
        }
        task.header.take_hold().or_else(|| self.shared.hold_clock(task.header.runtime.as_ref()))
    }
}
