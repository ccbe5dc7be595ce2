//! The machine alone: no threads, and a clock that the tests set.

mod cpu_limit;
mod fast_path;
mod shedding;
mod simulation;
mod time;
mod waking;
mod warm;

use std::cell::Cell;
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use tokio::time::MissedTickBehavior;

use super::*;
use crate::engine::Engine;
use crate::engine::machine::FixedSettings;
use crate::engine::machine::stores::{Inbox, WorkerState};
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::sys::thread_state::OsThread;
use crate::task::{
    Header, Job, Once, Options, Place, PoolShared, Repeat, Schedule, Stop, WhenFull, new_cell,
};
use crate::{Config, RejectionPolicy};

const NS: Duration = Duration::from_nanos(1);
/// In the clock's nanoseconds.
const MS: u64 = 1_000_000;

thread_local!(static NOW: Cell<u64> = const { Cell::new(0) });

fn clock() -> Moment {
    Moment(NOW.get())
}

struct Bench {
    m: Machine,
    fx: Effects,
    shared: Arc<PoolShared>,
    signals: Vec<Arc<Signal>>,
    timer: Arc<Signal>,
}

impl Bench {
    /// A pool whose `threads` workers are all idle.
    fn new(threads: usize) -> Bench {
        let config = Config { core_threads: threads, max_threads: threads, ..Config::default() };
        NOW.set(0);
        let mut bench = Bench {
            m: Machine::new(config, FixedSettings::default(), RejectionPolicy::Abort, clock),
            fx: Effects::default(),
            shared: Arc::new(PoolShared::new(
                String::new(),
                Weak::<Engine>::new(),
                None,
                Default::default(),
                None,
            )),
            signals: (0..threads).map(|_| Signal::new()).collect(),
            timer: Signal::new(),
        };
        while let Some(launch) = bench.m.prestart() {
            assert!(bench.m.arrive(launch, std::thread::current(), &mut bench.fx));
            assert_eq!(bench.m.launched(launch, None, &mut bench.fx), Launched::Started);
            let idle =
                IdleReport { thread: Some(OsThread(launch.slot as u32)), ..IdleReport::default() };
            assert!(matches!(bench.ask(launch.slot, idle), Step::Wait(_)));
        }
        bench
    }

    fn cell<J: Job>(&self, options: Options, job: J) -> TaskRef {
        new_cell(Header::new::<J::Closure>(self.shared.clone(), options, clock), job)
    }

    fn plain(&self) -> TaskRef {
        self.cell(Options::here(), Once(|| ()))
    }

    fn submit(&mut self, limit: Option<Duration>) -> TaskRef {
        let mut options = Options::here();
        options.extras().timing.limit = limit;
        let task = self.cell(options, Once(|| ()));
        assert!(matches!(
            self.m.admit(task.clone(), WhenFull::Try, &mut self.fx),
            Admission::Accepted
        ));
        task
    }

    /// Each source line that calls this submits a different kind.
    #[track_caller]
    fn offer(&mut self, priority: i32, when_full: WhenFull) -> TaskRef {
        let mut options = Options::here();
        options.priority = priority;
        let task = self.cell(options, Once(|| ()));
        self.m.admit(task.clone(), when_full, &mut self.fx);
        self.m.conclude(&mut self.fx);
        task
    }

    fn configure(&mut self, change: impl FnOnce(&mut Config)) {
        let mut config = self.m.config;
        change(&mut config);
        self.m.set_config(config, &mut self.fx);
        self.m.conclude(&mut self.fx);
    }

    fn schedule(&mut self, delay: u32, schedule: Schedule) -> TaskRef {
        let mut options = Options::here();
        options.extras().timing.plan(delay * NS, schedule);
        let task = match schedule {
            Schedule::Delayed => self.cell(options, Once(|| ())),
            _ => self.cell(options, Repeat(Box::new(|| ()))),
        };
        self.m.schedule(task.clone(), &mut self.fx);
        task
    }

    fn ask(&mut self, slot: usize, idle: IdleReport) -> Step {
        self.m.next(slot, &self.signals[slot], idle, clock(), &mut self.fx)
    }

    fn next(&mut self, slot: usize) -> Step {
        self.ask(slot, IdleReport::default())
    }

    /// The worker takes a task and runs it, but does not come back yet.
    fn work(&mut self, slot: usize) -> TaskRef {
        let Step::Run(Entry { task, .. }) = self.next(slot) else { panic!("there is no task") };
        task.run(&mut ());
        task
    }

    fn step(&mut self, signal: &Arc<Signal>, lingered: bool) -> TimerStep {
        self.fx = Effects::default();
        let step = self.m.timer_step(signal, lingered, &mut self.fx);
        self.m.conclude(&mut self.fx);
        step
    }

    /// Lets the timer thread run at `now` until it sleeps.
    fn tick(&mut self, now: u64) -> TimerStep {
        NOW.set(now);
        let timer = self.timer.clone();
        let step = std::iter::repeat_with(|| self.step(&timer, false))
            .take(999)
            .find(|s| *s != TimerStep::Again);
        step.expect("the timer never rests")
    }

    /// The signals raised since the last call: workers by slot, and the timer as `usize::MAX`.
    fn raised(&mut self) -> Vec<usize> {
        let slot = |signal| self.signals.iter().position(|other| Arc::ptr_eq(other, &signal));
        std::iter::from_fn(|| self.fx.signals.pop())
            .map(|s| slot(s).unwrap_or(usize::MAX))
            .collect()
    }

    fn credit(&mut self) -> usize {
        let mut inbox = Inbox::default();
        self.m.publish_credits(&mut inbox);
        (0..100).take_while(|_| inbox.offer(self.plain(), WhenFull::Try, clock).is_ok()).count()
    }
}
