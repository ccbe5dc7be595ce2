//! The machine alone: no threads, and a clock that the tests set.

use std::cell::Cell;
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use tokio::time::MissedTickBehavior;

use super::*;
use crate::engine::Engine;
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::task::{
    Header, Job, Once, Options, Place, PoolShared, Repeat, Schedule, Stop, new_cell,
};

const NS: Duration = Duration::from_nanos(1);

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
                false,
                false,
            )),
            signals: (0..threads).map(|_| Signal::new()).collect(),
            timer: Signal::new(),
        };
        while let Some(launch) = bench.m.prestart() {
            assert!(bench.m.arrive(launch, &mut bench.fx));
            assert_eq!(bench.m.launched(launch, None, &mut bench.fx), Launched::Started);
            assert!(matches!(bench.next(launch.slot), Step::Wait(_)));
        }
        bench
    }

    fn cell(&self, options: Options, job: impl Job) -> TaskRef {
        new_cell(Header::new(self.shared.clone(), options, clock), job)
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

    fn schedule(&mut self, delay: u32, schedule: Schedule) -> TaskRef {
        let mut options = Options::here();
        options.extras().timing.plan(delay * NS, schedule);
        let task = match schedule {
            Schedule::Delayed => self.cell(options, Once(|| ())),
            _ => self.cell(options, Repeat(|| ())),
        };
        self.m.schedule(task.clone(), &mut self.fx);
        task
    }

    fn ask(&mut self, slot: usize, idle: IdleReport) -> Step {
        self.m.next(slot, &self.signals[slot], idle, &mut self.fx)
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
        self.m.timer_step(signal, lingered, &mut self.fx)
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
        self.m.lend(&mut inbox);
        (0..100).take_while(|_| inbox.offer(self.plain(), WhenFull::Try).is_ok()).count()
    }
}

#[test]
fn the_newest_idle_worker_is_woken_and_no_more_than_there_are_tasks_or_may_be_in_flight() {
    let mut bench = Bench::new(12);
    for expected in (4..12).rev() {
        bench.submit(None);
        assert_eq!(bench.raised(), [expected]);
    }
    bench.submit(None);
    assert_eq!(bench.raised(), []);
    bench.work(11);
    assert_eq!(bench.raised(), [3], "the wake is passed on");
    bench.work(10);
    assert_eq!(bench.raised(), []);
}

#[test]
fn the_inbox_is_open_only_while_a_push_needs_no_decision() {
    let mut bench = Bench::new(2);
    assert_eq!(bench.credit(), 0, "a worker would have to be woken");
    bench.submit(None);
    assert_eq!(bench.credit(), 100, "one is searching");
    let _task = bench.work(1);
    assert_eq!(bench.credit(), 0, "it has come");
    bench.submit(None);
    let _second = bench.work(0);
    assert_eq!(bench.credit(), 100, "nobody is left to wake");
    for slot in 0..2 {
        bench.m.workers.assign(slot, workers::WorkerState::Searching);
    }
    bench.m.config.queue_capacity = Some(3);
    assert_eq!(bench.credit(), 5);
    bench.m.config.max_threads = 9;
    assert_eq!(bench.credit(), 2, "the third would need a thread");
    bench.m.shutdown(&mut bench.fx);
    assert_eq!(bench.credit(), 0);
}

#[test]
fn spinners_are_told_of_work() {
    let (mut bench, mut inbox) = (Bench::new(9), Inbox::default());
    assert!(!bench.m.lend(&mut inbox));
    bench.submit(None);
    assert!(bench.m.lend(&mut inbox));
    assert!(inbox.offer(bench.plain(), WhenFull::Try).is_ok_and(|posted| posted.is_first));
    assert!(inbox.offer(bench.plain(), WhenFull::Try).is_ok_and(|posted| !posted.is_first));
}

/// A pool that spins, with `cpus`, whose newest worker has just run 100 tasks in 100 µs.
fn brisk(threads: usize, cpus: usize) -> Bench {
    let mut bench = Bench::new(threads);
    (bench.m.fixed.spins, bench.m.fixed.cpus) = (true, cpus);
    bench.submit(None);
    bench.work(threads - 1);
    bench.m.counters.completed += 100;
    NOW.set(100_000);
    bench.raised();
    bench
}

const AFTER_WORK: IdleReport =
    IdleReport { length: Duration::ZERO, would_spin: true, lost_cpu: None, has_locals: false };

#[test]
fn a_worker_spins_only_with_a_spare_cpu_an_idle_colleague_and_a_high_rate() {
    let spins = |mut bench: Bench| {
        let newest = bench.signals.len() - 1;
        matches!(bench.ask(newest, AFTER_WORK), Step::Spin)
    };
    assert!(spins(brisk(2, 2)));
    assert!(!spins(brisk(2, 1)) && !spins(brisk(1, 2)));
    let slow = brisk(2, 2);
    NOW.set(10_000_000);
    assert!(!spins(slow));
}

#[test]
fn a_spinner_is_not_counted_on_and_backs_off_once_it_has_lost_its_cpu() {
    let mut bench = brisk(2, 2);
    assert!(matches!(bench.ask(1, AFTER_WORK), Step::Spin));
    assert_eq!(bench.credit(), 0);
    let task = bench.submit(None);
    assert_eq!(bench.raised(), [0]);
    bench.m.withdraw(&task.header, Stop::Cancel, &mut Effects::default());
    bench.next(0);
    let lost = IdleReport { lost_cpu: Some(Duration::from_millis(3)), ..AFTER_WORK };
    assert!(matches!(bench.ask(1, lost), Step::Wait(_)));
}

#[test]
fn the_standby_stands_in_for_a_wake_and_takes_over_from_a_spinner_that_does_not_come() {
    let mut bench = brisk(3, 2);
    assert!(matches!(bench.ask(2, AFTER_WORK), Step::Spin));
    bench.submit(None);
    assert_eq!(bench.raised(), [1]);
    bench.work(2);
    assert!(matches!(bench.next(1), Step::Nap(_)));
    assert!(matches!(bench.ask(2, AFTER_WORK), Step::Spin));
    assert!(matches!(bench.next(1), Step::Nap(_)), "a run was completed during its nap");
    assert_eq!(bench.credit(), 100);
    bench.submit(None);
    assert_eq!(bench.raised(), []);
    assert!(matches!(bench.next(1), Step::Run(_)), "none was during this one");
}

#[test]
fn the_quick_step_is_taken_only_when_there_is_nothing_else_to_do() {
    let mut bench = Bench::new(2);
    let tasks = [(); 2].map(|()| bench.submit(None));
    bench.work(1);
    let (next, last) = bench.m.next_quickly(1, 0, clock()).unwrap();
    let next = next.task;
    assert_eq!((next.header.id, last.header.place()), (tasks[1].header.id, Place::Ended));
    next.run(&mut ());
    assert!(bench.m.next_quickly(1, 0, clock()).is_none(), "the queue is empty");

    assert!(matches!(bench.next(0), Step::Wait(_)));
    let mut behind_an_open_inbox =
        [bench.plain(), bench.plain()].map(|task| bench.m.entry(task)).into_iter();
    bench.m.queue.push(behind_an_open_inbox.next().unwrap());
    bench.m.queue.push(behind_an_open_inbox.next().unwrap());
    assert!(bench.m.next_quickly(1, 0, clock()).is_none(), "the task behind the next needs a wake");
    bench.m.queue.pop();
    assert!(bench.m.next_quickly(1, 0, clock()).is_some());
}

#[test]
fn a_worker_leaves_exactly_at_its_keep_alive_and_never_with_work_queued() {
    let mut bench = Bench::new(2);
    (bench.m.config.core_threads, bench.m.config.keep_alive) = (0, 10 * NS);
    let idle_for = |nanos| IdleReport { length: nanos * NS, ..IdleReport::default() };
    assert!(matches!(bench.ask(0, idle_for(9)), Step::Wait(time) if time == 10 * NS));
    bench.submit(None);
    assert_eq!(bench.raised(), [1], "a spurious wake-up keeps its place in the stack");
    assert!(matches!(bench.ask(0, idle_for(10)), Step::Run(_)));
    assert!(matches!(bench.ask(1, idle_for(9)), Step::Wait(_)));
    assert!(matches!(bench.ask(1, idle_for(10)), Step::Exit));
}

#[test]
fn tasks_come_due_on_the_nanosecond_and_ties_keep_their_order() {
    let mut bench = Bench::new(1);
    let late = bench.schedule(20, Schedule::Delayed);
    assert!(bench.fx.start_timer);
    let ties: Vec<_> = (0..300).map(|_| bench.schedule(10, Schedule::Delayed).header.id).collect();
    assert_eq!(
        (bench.tick(9), bench.m.stats(&mut bench.fx).queued),
        (TimerStep::Watch(Moment(10)), 0)
    );
    assert_eq!(bench.tick(10), TimerStep::Watch(Moment(20)));
    assert_eq!(bench.m.queued_tasks().iter().map(|task| task.id()).collect::<Vec<_>>(), ties);
    assert_eq!(
        (late.header.place(), bench.m.stats(&mut bench.fx).scheduled),
        (Place::Scheduled, 1)
    );
}

#[test]
fn only_an_earlier_entry_wakes_the_timer() {
    let mut bench = Bench::new(1);
    bench.schedule(10, Schedule::Delayed);
    bench.tick(0);
    for (delay, raised) in [(11, 0), (10, 0), (9, 1), (8, 0)] {
        bench.schedule(delay, Schedule::Delayed);
        assert_eq!((bench.raised().len(), bench.fx.start_timer), (raised, false));
    }
}

#[test]
fn each_cadence_picks_its_ticks_after_an_overrun() {
    let rate = |missed| Schedule::Rate(10 * NS, missed);
    for (schedule, expected) in [
        (rate(MissedTickBehavior::Burst), [5, 15, 49, 50, 51, 55]),
        (rate(MissedTickBehavior::Skip), [5, 15, 49, 55, 65, 75]),
        (rate(MissedTickBehavior::Delay), [5, 15, 49, 59, 69, 79]),
        (Schedule::Delay(10 * NS), [5, 16, 60, 71, 82, 93]),
    ] {
        let mut bench = Bench::new(1);
        bench.schedule(5, schedule);
        let starts = [1, 34, 1, 1, 1, 1].map(|run_time| {
            if let TimerStep::Watch(due) = bench.tick(NOW.get()) {
                bench.tick(due.0);
            }
            let _task = bench.work(0);
            NOW.set(NOW.get() + run_time);
            assert!(matches!(bench.next(0), Step::Wait(_)));
            NOW.get() - run_time
        });
        assert_eq!(starts, expected, "{schedule:?}");
    }
}

#[test]
fn a_late_start_moves_the_next_ticks_as_in_tokios_interval() {
    const MS: u64 = 1_000_000;
    for (missed, first_start, expected) in [
        (MissedTickBehavior::Delay, 440, [440, 540, 640]),
        (MissedTickBehavior::Skip, 440, [440, 500, 600]),
        (MissedTickBehavior::Burst, 340, [340, 340, 340]),
        (MissedTickBehavior::Delay, 130, [130, 230, 330]),
        (MissedTickBehavior::Delay, 104, [104, 200, 300]),
    ] {
        let mut bench = Bench::new(1);
        bench.schedule(100 * MS as u32, Schedule::Rate(Duration::from_millis(100), missed));
        NOW.set(first_start * MS);
        let starts = [(); 3].map(|()| {
            if let TimerStep::Watch(due) = bench.tick(NOW.get()) {
                bench.tick(due.0);
            }
            let _task = bench.work(0);
            bench.next(0);
            NOW.get() / MS
        });
        assert_eq!(starts, expected, "{missed:?}");
    }
}

#[test]
fn a_task_never_starts_at_or_after_its_deadline_even_if_the_timer_is_late() {
    for (now, starts) in [(9, true), (10, false)] {
        let mut bench = Bench::new(1);
        let _task = bench.submit(Some(10 * NS));
        NOW.set(now);
        assert_eq!(matches!(bench.next(0), Step::Run(_)), starts);
        assert_eq!(bench.m.stats(&mut bench.fx).expired, u64::from(!starts));
    }
}

#[test]
fn a_task_with_a_timeout_takes_the_inbox_only_if_the_timer_will_be_awake_in_time() {
    let (mut bench, mut inbox) = (Bench::new(1), Inbox::default());
    let mut offer = |bench: &mut Bench, limit| {
        let mut options = Options::here();
        options.extras().timing.limit = Some(limit * NS);
        bench.m.lend(&mut inbox);
        inbox.offer(bench.cell(options, Once(|| ())), WhenFull::Try).is_ok()
    };
    bench.submit(None);
    assert!(!offer(&mut bench, 20), "there is no timer thread");
    bench.schedule(10, Schedule::Delayed);
    bench.tick(0);
    assert!(!offer(&mut bench, 9) && offer(&mut bench, 11));
    bench.m.collect(&mut inbox, &mut bench.fx);
    assert_eq!(bench.tick(10), TimerStep::Watch(Moment(11)));
}

#[test]
fn no_ending_leaves_an_entry_in_the_timer() {
    let mut bench = Bench::new(1);
    let hour = Some(Duration::from_secs(3600));
    let tasks = [
        bench.submit(hour),
        bench.submit(hour),
        bench.submit(hour),
        bench.schedule(9, Schedule::Delayed),
    ];
    assert_eq!(bench.m.timer.len(), 4);
    bench.work(0);
    bench.m.settle(&tasks[0].header, &mut bench.fx);
    bench.m.withdraw(&tasks[1].header, Stop::Cancel, &mut bench.fx);
    bench.m.withdraw(&tasks[3].header, Stop::Cancel, &mut bench.fx);
    assert_eq!(bench.m.timer.len(), 1);
    bench.m.shutdown_now(&mut bench.fx);
    assert_eq!(bench.m.timer.len(), 0);

    bench.m.keep_timeout(&tasks[2], &mut bench.fx);
    bench.m.forget_timeout(&tasks[2].header, &mut bench.fx);
    assert_eq!(bench.m.timer.len(), 0);
}

#[test]
fn shutdown_keeps_a_task_that_is_due_but_not_yet_fired() {
    let mut bench = Bench::new(1);
    let [due, early] = [10, 11].map(|delay| bench.schedule(delay, Schedule::Delayed));
    // Submitted between the shutdown's look at the clock and its taking of the lock.
    NOW.set(11);
    let racer = bench.submit(Some(NS));
    NOW.set(10);
    bench.m.shutdown(&mut bench.fx);
    assert!(matches!(racer.header.place(), Place::Queued(_)));
    assert_eq!(due.header.place(), Place::Scheduled);
    assert!(matches!(early.header.place(), Place::Dropping(_)));
}

#[test]
fn a_timer_thread_hands_over_the_watch_before_user_code_up_to_a_limit() {
    let mut bench = Bench::new(1);
    for _ in 0..6 {
        bench.m.set_alarm(Moment(0), Waker::noop().clone(), &mut bench.fx);
    }
    let threads = [(); 4].map(|()| Signal::new());
    for (signal, is_relieved) in threads.iter().zip([true, true, true, false]) {
        assert_eq!(bench.step(signal, false), TimerStep::Again);
        assert_eq!((bench.fx.start_timer, bench.fx.slow.iter().count()), (is_relieved, 1));
    }
    bench.m.timer_failed(&mut bench.fx);
    assert_eq!(bench.m.timer.len(), 2, "the other threads will be back for them");
}

#[test]
fn timer_threads_take_turns_and_leave_when_unused() {
    let mut bench = Bench::new(1);
    for at in [0, 10, 20] {
        bench.m.set_alarm(Moment(at), Waker::noop().clone(), &mut bench.fx);
    }
    let [a, b, c] = [(); 3].map(|()| Signal::new());
    bench.step(&a, false);
    assert_eq!(bench.step(&b, false), TimerStep::Watch(Moment(10)));
    assert!(matches!(bench.step(&a, false), TimerStep::Linger(_)));
    NOW.set(10);
    bench.step(&b, false);
    assert!(Arc::ptr_eq(&bench.fx.signals.pop().unwrap(), &a) && !bench.fx.start_timer);
    assert_eq!(bench.step(&a, false), TimerStep::Watch(Moment(20)));
    assert!(matches!(bench.step(&b, false), TimerStep::Linger(_)));
    assert_eq!((bench.step(&b, true), bench.m.timer.threads), (TimerStep::Exit, 1));

    NOW.set(20);
    bench.step(&a, false);
    assert_eq!(bench.step(&a, false), TimerStep::Linger(Moment(20) + Duration::from_secs(2)));
    assert_eq!(bench.step(&a, true), TimerStep::Exit);
    for _ in 0..9 {
        let key = bench.m.set_alarm(Moment(99), Waker::noop().clone(), &mut bench.fx);
        assert!(bench.fx.start_timer && bench.m.clear_alarm(key, &mut bench.fx).is_some());
        assert_eq!(bench.step(&c, true), TimerStep::Exit);
    }
}

#[test]
fn starting_a_worker_is_user_code_only_with_a_custom_factory() {
    for custom_factory in [false, true] {
        let mut bench = Bench::new(0);
        (bench.m.config.max_threads, bench.m.fixed.custom_factory) = (1, custom_factory);
        let _tasks = [0, 10].map(|delay| bench.schedule(delay, Schedule::Delayed));
        bench.step(&Signal::new(), false);
        assert!(matches!(bench.fx.slow.pop(), Some(Effect::Start(_))));
        assert_eq!(bench.fx.start_timer, custom_factory);
    }
}

#[test]
fn shutdown_dismisses_an_unused_timer_at_once() {
    let mut bench = Bench::new(0);
    let task = bench.schedule(10, Schedule::Delayed);
    bench.tick(0);
    bench.m.withdraw(&task.header, Stop::Cancel, &mut bench.fx);
    assert_eq!(bench.raised(), []);
    bench.m.shutdown(&mut bench.fx);
    assert_eq!((bench.raised(), bench.tick(0)), (vec![usize::MAX], TimerStep::Exit));
}

#[test]
fn a_worker_that_is_reported_idle_is_used_before_a_new_thread() {
    let mut bench = Bench::new(1);
    bench.m.config.max_threads = 2;
    bench.submit(None);
    let _task = bench.work(0);
    assert_eq!(bench.m.stats(&mut bench.fx).idle, 1);
    bench.submit(None);
    assert_eq!(bench.m.stats(&mut bench.fx).threads, 1);
}

#[test]
fn one_reaper_at_a_time_starts_for_every_eight_threads() {
    let mut bench = Bench::new(0);
    for exited in 1..=10 {
        bench.m.keep_for_join(Some(std::thread::spawn(|| ())), &mut bench.fx);
        assert_eq!(bench.fx.slow.pop().is_some(), exited == 8);
    }
}

#[test]
fn the_late_half_of_an_interrupt_spares_a_later_run() {
    let check = || {
        let (fired, has_fired) = std::sync::mpsc::channel();
        let _guard = crate::interrupt::on_request(move || fired.send(()).unwrap());
        crate::task::current::with_task(Arc::clone).unwrap().fire_callbacks();
        assert!(has_fired.try_recv().is_err());
    };
    let task = Bench::new(0).cell(Options::here(), Once(check));
    task.run(&mut ());
    assert_eq!(task.header.outcome(), Some(crate::Outcome::Returned));
}

#[test]
fn a_series_ends_if_it_was_stopped_after_its_run_but_before_the_count() {
    let stops: [fn(&mut Bench, &TaskRef); 2] = [
        |bench, task| _ = bench.m.withdraw(&task.header, Stop::Cancel, &mut bench.fx),
        |bench, _| bench.m.state = State::Shutdown,
    ];
    for stop in stops {
        let mut bench = Bench::new(1);
        bench.schedule(0, Schedule::Delay(NS));
        bench.tick(0);
        let task = bench.work(0);
        stop(&mut bench, &task);
        assert!(matches!((bench.next(0), task.header.place()), (Step::Again, Place::Dropping(_))));
    }
}
