//! The life of a worker's thread.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::Engine;
use super::cpu_watch::Identity;
use super::hooks::AroundTask;
use super::machine::{Effects, Entry, IdleReport, Launch, Machine, Step};
use crate::local;
use crate::sys::clock::Moment;
use crate::sys::contain::{self, contain, drop_contained, log};
use crate::sys::runtime::{Entered, Runtime};
use crate::sys::signal::Signal;
use crate::sys::spin::{self, Spun};
use crate::sys::thread_state::OsThread;
use crate::sys::{allocator, checks};
use crate::task::exit::Holds;
use crate::task::{Flag, Membership, Timing, current};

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
    engine.decide(|m, fx| m.exit(launch.slot, fx));
}

/// Runs `f` between the thread hooks, with this thread counting as one of the pool's.
pub(super) fn as_worker(engine: &Engine, f: impl FnOnce()) {
    let runtime = engine.own_runtime();
    let _entered = Entered::new(runtime.as_ref());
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
        let runtime = entry.task.header.runtime().cloned();
        let id = runtime.as_ref().map(Runtime::id);
        let _entered = Entered::new(runtime.as_ref());
        loop {
            let mut step = self.run(entry);
            entry = loop {
                step = match step {
                    Step::Run(next) if next.task.header.runtime().map(Runtime::id) == id => {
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
        // The timer's thread may not have got round to this yet.
        let is_scheduled = task.header.timing().is_some_and(Timing::is_scheduled);
        if let (true, Some(origin)) = (is_scheduled, task.header.tie.origin()) {
            if task.header.tie.holds_exit_of(origin) {
                origin.ensure_guard();
            }
        }
        if task.header.has(Flag::MayBeLong) {
            allocator::fill_thread_cache();
        }
        let (task, waker) = task.run_outermost(&mut AroundTask::new(self.engine, since));
        // Taken now, because a periodic task may soon take new holds. They are released after the
        // callers that wait for the result or for the task's capacity have been woken.
        let holds = task.header.tie.take(Holds::BOTH);
        if let Some(waker) = waker {
            self.engine.note_waking(self.slot);
            if task.header.lane().is_some_and(Membership::is_followed) {
                self.engine.decide(|m, fx| m.settle_before_waker(self.slot, fx));
            }
            contain::wake(waker);
        }
        self.streak = self.streak.saturating_add(1);
        let step = self.after_task();
        drop(holds);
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
