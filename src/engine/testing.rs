//! What the features' unit tests share: the machine alone, with no threads, and a clock that the
//! tests set.

use std::cell::Cell;
pub(super) use std::sync::{Arc, Weak};
pub(super) use std::task::Waker;
pub(super) use std::time::Duration;

pub(super) use super::Engine;
pub(super) use super::effects::{Effect, Effects};
pub(super) use super::machine::Machine;
pub(super) use super::queue::Entry;
pub(super) use super::settings::FixedSettings;
pub(super) use super::timer::TimerStep;
pub(super) use super::workers::{Admission, Launched, Step, WorkerReport};
pub(super) use crate::sys::clock::Moment;
pub(super) use crate::sys::signal::Signal;
pub(super) use crate::sys::thread_state::OsThread;
pub(super) use crate::task::{
    Header, Job, Once, Options, Place, PoolShared, Repeat, Schedule, Stop, TaskRef, WhenFull,
    WorkerId, new_cell,
};
pub(super) use crate::{Config, RejectionPolicy};

pub(super) const NS: Duration = Duration::from_nanos(1);
/// In the clock's nanoseconds.
pub(super) const MS: u64 = 1_000_000;

thread_local!(pub(super) static NOW: Cell<u64> = const { Cell::new(0) });

pub(super) fn clock() -> Moment {
    Moment(NOW.get())
}

/// What tasks know of a pool, for one that has no engine.
pub(super) fn pool_shared() -> Arc<PoolShared> {
    Arc::new(PoolShared::new(String::new(), Weak::<Engine>::new(), None, Default::default(), None))
}

pub(super) struct Bench {
    pub(super) m: Machine,
    pub(super) fx: Effects,
    shared: Arc<PoolShared>,
    pub(super) signals: Vec<Arc<Signal>>,
    pub(super) timer: Arc<Signal>,
}

impl Bench {
    /// A pool whose `threads` workers are all idle.
    pub(super) fn new(threads: usize) -> Bench {
        Bench::with(threads, FixedSettings::default())
    }

    pub(super) fn with(threads: usize, fixed: FixedSettings) -> Bench {
        let config = Config { core_threads: threads, max_threads: threads, ..Config::default() };
        NOW.set(0);
        let mut bench = Bench {
            m: Machine::new(config, fixed, RejectionPolicy::Abort),
            fx: Effects::default(),
            shared: pool_shared(),
            signals: (0..threads).map(|_| Signal::new()).collect(),
            timer: Signal::new(),
        };
        while let Some(launch) = bench.m.prestart() {
            bench.decide(|m, fx| {
                assert!(m.on_thread_start(launch, std::thread::current(), fx));
                assert_eq!(m.on_spawn_result(launch, None, fx), Launched::Started);
                let thread = OsThread(launch.worker as u32);
                m.cpu_limit.on_identified(launch.worker, Some(thread), fx);
            });
            assert!(matches!(bench.next(launch.worker), Step::Wait(_)));
        }
        bench
    }

    /// Runs one transition, and adds its effects to `fx`.
    pub(super) fn decide<R>(
        &mut self,
        transition: impl FnOnce(&mut Machine, &mut Effects) -> R,
    ) -> R {
        self.fx.is_keeping_time = false;
        self.m.begin(clock());
        let answer = transition(&mut self.m, &mut self.fx);
        self.m.conclude(&mut self.fx);
        answer
    }

    pub(super) fn cell<J: Job>(&self, options: Options, job: J) -> TaskRef {
        new_cell(Header::new::<J::Closure>(self.shared.clone(), options, clock), job)
    }

    pub(super) fn submit(&mut self, limit: Option<Duration>) -> TaskRef {
        let mut options = Options::here();
        options.extras().timing.limit = limit;
        let task = self.cell(options, Once(|| ()));
        let admission = self.decide(|m, fx| m.admit(task.clone(), WhenFull::Try, fx));
        assert!(matches!(admission, Admission::Taken));
        task
    }

    /// Each source line that calls this submits a different kind.
    #[track_caller]
    pub(super) fn offer(&mut self, priority: i32, when_full: WhenFull) -> TaskRef {
        let mut options = Options::here();
        options.priority = priority;
        let task = self.cell(options, Once(|| ()));
        self.decide(|m, fx| m.admit(task.clone(), when_full, fx));
        task
    }

    pub(super) fn configure(&mut self, change: impl FnOnce(&mut Config)) {
        let mut config = self.m.core.config;
        change(&mut config);
        self.decide(|m, fx| m.set_config(config, fx));
    }

    pub(super) fn schedule(&mut self, delay: u32, schedule: Schedule) -> TaskRef {
        let mut options = Options::here();
        options.extras().timing.plan(delay * NS, schedule);
        let task = match schedule {
            Schedule::Delayed => self.cell(options, Once(|| ())),
            _ => self.cell(options, Repeat(Box::new(|| ()))),
        };
        self.decide(|m, fx| m.schedule(task.clone(), fx));
        task
    }

    pub(super) fn ask(&mut self, worker: WorkerId, report: WorkerReport) -> Step {
        let signal = self.signals[worker].clone();
        self.decide(|m, fx| m.next(worker, &signal, report, fx))
    }

    pub(super) fn next(&mut self, worker: WorkerId) -> Step {
        self.ask(worker, WorkerReport::default())
    }

    /// The worker takes a task and runs it, but does not come back yet.
    pub(super) fn work(&mut self, worker: WorkerId) -> TaskRef {
        let Step::Run(Entry { task, .. }) = self.next(worker) else { panic!("there is no task") };
        task.run(&mut ());
        task
    }

    pub(super) fn step(&mut self, signal: &Arc<Signal>, has_lingered: bool) -> TimerStep {
        self.fx = Effects::default();
        self.decide(|m, fx| m.timer_step(signal, has_lingered, fx))
    }

    /// Lets the timer thread run at `now` until it sleeps.
    pub(super) fn tick(&mut self, now: u64) -> TimerStep {
        NOW.set(now);
        let timer = self.timer.clone();
        let mut steps = std::iter::repeat_with(|| self.step(&timer, false)).take(999);
        steps.find(|step| *step != TimerStep::Again).expect("the timer never rests")
    }

    /// The signals raised since the last call: workers by id, and the timer as `usize::MAX`.
    pub(super) fn raised(&mut self) -> Vec<usize> {
        let id = |signal| self.signals.iter().position(|other| Arc::ptr_eq(other, &signal));
        let signals = std::iter::from_fn(|| self.fx.signals.pop());
        signals.map(|signal| id(signal).unwrap_or(usize::MAX)).collect()
    }
}
