//! The CPU limit in the machine, with samples that the tests give. The limit is 2.

use super::*;
use crate::engine::cpu_limit::shared::SharedLimit;
use crate::engine::queue::PermitStatus;
use crate::engine::workers::WorkerState;
use crate::sys::thread_state::Activity::{self, *};
use crate::sys::thread_state::Reading;
use crate::task::Kind;

pub(super) fn limited(threads: usize) -> Bench {
    let mut bench = Bench::new(threads);
    bench.configure(|config| config.cpu_limit = Some(2));
    bench
}

impl Bench {
    /// Each line that calls this submits a kind of its own.
    #[track_caller]
    pub(super) fn add(&mut self, count: usize, priority: i32, when_full: WhenFull) -> Vec<TaskRef> {
        let mut tasks = Vec::new();
        for _ in 0..count {
            NOW.set(NOW.get() + 1);
            tasks.push(self.offer(priority, when_full));
        }
        self.start_woken();
        tasks
    }

    /// Lets each worker that has been woken take a task. Returns how many run then.
    pub(super) fn start_woken(&mut self) -> usize {
        let is_woken = |m: &Machine, worker| {
            matches!(
                m.core.workers.state(worker),
                WorkerState::Searching | WorkerState::Assigned(_)
            )
        };
        while let Some(worker) = (0..self.signals.len()).find(|worker| is_woken(&self.m, *worker)) {
            self.next(worker);
        }
        self.m.core.workers.running()
    }

    /// Waits for the next sample, and gives every thread the same answer.
    fn sample(&mut self, answer: Option<Activity>) -> usize {
        let targets = loop {
            match self.tick(NOW.get()) {
                TimerStep::Sample(targets) => break targets,
                TimerStep::Watch(at) => NOW.set(at.0),
                other => panic!("nothing is being watched: {other:?}"),
            }
        };
        let cpu_time = Duration::from_nanos(NOW.get());
        let reading = answer.map(|activity| Reading { activity, cpu_time });
        let answer = || reading.ok_or_else(|| std::io::ErrorKind::Other.into());
        let round = targets.into_iter().map(|target| (target, answer())).collect();
        self.decide(|m, fx| m.record_samples(round, fx));
        // The timer thread carries out the round's effects, so they must not hold the workers up.
        let effects = std::mem::take(&mut self.fx);
        let running = self.start_woken();
        self.fx = effects;
        running
    }

    /// Samples for 10 ms, which makes every run long.
    pub(super) fn compute(&mut self) -> usize {
        let end = NOW.get() + 10 * MS;
        while NOW.get() < end {
            self.sample(Some(Runnable));
        }
        self.m.core.workers.running()
    }

    /// Ends a run, and lets its worker go on as a real one would.
    pub(super) fn end_run(&mut self, task: &TaskRef) {
        self.end_run_that_used(None, task);
    }

    /// With no `cpu_time`, the run has computed ever since it began.
    pub(super) fn end_run_that_used(&mut self, cpu_time: Option<Duration>, task: &TaskRef) {
        let Place::Running(worker) = task.header.place() else { panic!("it is not running") };
        NOW.set(NOW.get() + 1);
        task.run(&mut ());
        self.ask(worker, WorkerReport { cpu_time, ..WorkerReport::default() });
        self.start_woken();
    }

    fn end_all(&mut self) -> usize {
        self.m
            .core
            .workers
            .runs()
            .map(|run| run.task.clone())
            .collect::<Vec<_>>()
            .iter()
            .for_each(|task| self.end_run(task));
        self.m.core.workers.running()
    }
}

pub(super) fn is_running(task: &TaskRef) -> bool {
    matches!(task.header.place(), Place::Running(_))
}

fn running(tasks: &[TaskRef]) -> usize {
    tasks.iter().filter(|task| is_running(task)).count()
}

#[test]
fn a_flood_settles_at_the_limit_and_light_work_passes_it() {
    let mut bench = limited(64);
    bench.add(500, 0, WhenFull::Try);
    assert_eq!(bench.compute(), 3);
    for _ in 0..20 {
        assert_eq!((bench.end_all(), bench.compute()), (2, 2));
        let light = bench.add(1, -5, WhenFull::Try);
        bench.end_run(&light[0]);
    }
}

#[test]
fn blocked_tasks_let_others_start_up_to_max_and_count_again_if_they_go_on_to_compute() {
    let mut bench = limited(64);
    bench.add(500, 0, WhenFull::Try);
    while bench.sample(Some(Asleep)) < 64 {}
    assert!(NOW.get() <= 3 * MS, "{}", NOW.get());
    // Samples go on only while there is a thread to spare.
    bench.configure(|config| config.max_threads = 999);
    (0..3).for_each(|_| _ = bench.compute());
    assert_eq!(bench.m.stats().blocked, 0);
}

#[test]
fn later_tasks_do_not_take_the_threads_that_a_new_kind_needs_to_meet_at_a_barrier() {
    let mut bench = limited(8);
    let meeting = bench.add(8, 0, WhenFull::Try);
    let later = bench.add(8, 0, WhenFull::Try);
    while bench.sample(Some(Asleep)) < 8 {}
    assert_eq!((running(&meeting), running(&later)), (8, 0));
}

#[test]
fn brief_waits_in_the_kernel_do_not_make_the_pool_grow_and_lasting_ones_do() {
    let mut bench = limited(64);
    bench.add(500, 0, WhenFull::Try);
    assert_eq!(bench.compute(), 3);
    for answer in [Uninterruptible, Runnable].repeat(10) {
        assert_eq!(bench.sample(Some(answer)), 3);
    }
    assert_eq!(bench.sample(Some(Uninterruptible)), 3);
    assert!(bench.sample(Some(Uninterruptible)) > 3);
}

#[test]
fn heavy_kinds_take_turns_and_a_higher_priority_goes_first_whatever_its_kind() {
    let mut bench = limited(64);
    bench.configure(|config| config.cpu_limit = Some(4));
    let old = bench.add(50, 0, WhenFull::Try);
    let new = bench.add(50, 0, WhenFull::Try);
    for _ in 0..4 {
        bench.compute();
        bench.end_all();
    }
    assert_eq!((running(&old), running(&new)), (2, 2), "the older backlog does not keep the limit");
    let urgent = bench.add(50, 1, WhenFull::Try);
    for _ in 0..3 {
        bench.compute();
        bench.end_all();
    }
    assert_eq!([old, new, urgent].map(|tasks| running(&tasks)), [1, 1, 2]);
}

#[test]
fn where_max_threads_holds_work_back_the_order_is_priority_and_then_arrival() {
    let mut bench = limited(1);
    let mut tasks = Vec::new();
    for round in 0..3 {
        tasks.extend(bench.add(3, 0, WhenFull::Try));
        tasks.extend(bench.add(1, round % 2, WhenFull::Try));
    }
    let order = [0, 7, 1, 2, 3, 4, 5, 6, 8, 9, 10, 11];
    let listed: Vec<_> = bench.m.queued_tasks().iter().map(|task| task.id()).collect();
    assert_eq!(listed, order.map(|index| tasks[index].header.id)[1..]);
    order.iter().for_each(|index| bench.end_run(&tasks[*index]));
    assert_eq!(bench.m.timer.len(), 0, "the limit held nothing back");
}

#[test]
fn light_work_passes_a_full_queue_and_waiters_by_every_way_in() {
    let mut bench = limited(64);
    bench.configure(|config| config.queue_capacity = Some(2));
    bench.add(20, 0, WhenFull::Wait);
    bench.compute();
    assert_eq!(running(&bench.add(1, 0, WhenFull::Try)), 1);
    assert_eq!(running(&bench.add(1, 0, WhenFull::Policy)), 1);
    let waiter_count = bench.add(3, -1, WhenFull::Wait);
    waiter_count.iter().for_each(|task| bench.end_run(task));
    let kind = Kind::of::<()>(std::panic::Location::caller());
    let reserve = |bench: &mut Bench| {
        bench.decide(|m, _| m.poll_permit(None, kind, false, &mut Waker::noop().clone()))
    };
    assert!(matches!(reserve(&mut bench), PermitStatus::Given));
    let PermitStatus::Waiting(ticket) = reserve(&mut bench) else { panic!("any number pass") };
    bench.decide(|m, _| m.release_permit(kind));
    let answer =
        bench.decide(|m, _| m.poll_permit(Some(ticket), kind, false, &mut Waker::noop().clone()));
    assert!(matches!(answer, PermitStatus::Given));
    let stats = bench.m.stats();
    assert_eq!((stats.queued, stats.waiting, stats.rejected), (2, 15, 0));
}

#[test]
fn permits_that_are_never_spent_do_not_pass_for_computing() {
    let mut bench = limited(64);
    bench.configure(|config| config.queue_capacity = Some(0));
    let kind = Kind::of::<()>(std::panic::Location::caller());
    (0..3).for_each(|_| {
        _ = bench.decide(|m, _| m.poll_permit(None, kind, false, &mut Waker::noop().clone()))
    });
    while bench.m.core.permits == 2 {
        bench.sample(Some(Runnable));
    }
    assert!((10 * MS..15 * MS).contains(&NOW.get()));
}

#[test]
fn heavy_work_is_shed_and_light_work_beside_it_is_not() {
    let mut bench = limited(64);
    bench.configure(|config| config.target_delay = Some(Duration::from_millis(1)));
    bench.add(500, 0, WhenFull::Try);
    while bench.m.core.counters.shed == 0 {
        bench.sample(Some(Runnable));
    }
    assert_eq!(running(&bench.add(1, 0, WhenFull::Try)), 1);
}

#[test]
fn a_stalled_kind_gets_one_more_start_each_quarter_of_a_second() {
    let mut bench = limited(64);
    bench.add(9, 0, WhenFull::Try);
    for count in 2..5 {
        let start = NOW.get();
        while bench.sample(Some(Runnable)) == count {}
        assert!(count == 2 || (250 * MS..255 * MS).contains(&(NOW.get() - start)));
    }
}

#[test]
fn a_worker_whose_task_has_ended_is_not_taken_for_blocked() {
    let mut bench = limited(64);
    bench.add(50, 0, WhenFull::Try);
    bench.m.core.workers.runs().for_each(|run| run.task.run(&mut ()));
    assert_eq!(bench.sample(Some(Asleep)), 2);
}

#[test]
fn nothing_is_watched_unless_work_is_held_back_or_could_be_refused() {
    let mut bench = limited(64);
    bench.add(2, 0, WhenFull::Try);
    assert_eq!(bench.m.timer.len(), 0);
    bench.configure(|config| config.queue_capacity = Some(0));
    bench.sample(Some(Asleep));
    assert!(matches!(bench.tick(999 * MS), TimerStep::Linger(_)));
}

#[test]
fn samples_that_fail_briefly_do_not_lift_the_limit_however_often_that_happens() {
    let mut bench = limited(64);
    bench.add(50, 0, WhenFull::Try);
    for has_success_between in [true, false, true] {
        let end = NOW.get() + 200 * MS;
        while NOW.get() < end {
            assert!(bench.sample(None) < 9);
        }
        if has_success_between {
            bench.sample(Some(Runnable));
        } else {
            NOW.set(NOW.get() + 999 * MS);
        }
    }
    assert!(bench.fx.slow.pop().is_none(), "nothing is logged");
}

#[test]
fn samples_that_keep_failing_lift_the_limit_until_they_work_again() {
    let mut bench = limited(64);
    let tasks = bench.add(50, 0, WhenFull::Try);
    assert!((0..999).any(|_| bench.sample(None) == 50));
    assert!((250 * MS..260 * MS).contains(&NOW.get()));
    assert!(matches!(bench.fx.slow.pop(), Some(Effect::LogLimitOff(_))));
    bench.sample(None);
    assert!(!bench.m.stats().cpu_limit_active);
    bench.sample(Some(Runnable));
    assert!(bench.m.stats().cpu_limit_active, "no submission is needed");
    tasks[1..].iter().for_each(|task| bench.end_run(task));
    assert_eq!(running(&bench.add(9, 0, WhenFull::Try)), 1);
}

#[test]
fn a_lifted_limit_comes_back_to_an_idle_pool_whose_timer_then_rests() {
    let mut bench = limited(64);
    bench.add(50, 0, WhenFull::Try);
    assert!((0..999).any(|_| bench.sample(None) == 50));
    bench.end_all();
    bench.sample(None);
    assert!(bench.m.stats().cpu_limit_active);
    assert!(matches!(bench.tick(NOW.get()), TimerStep::Linger(_)));
}

#[test]
fn a_worker_on_a_platform_with_no_limits_has_that_logged() {
    let mut bench = limited(1);
    bench.decide(|m, fx| m.cpu_limit.on_identified(0, None, fx));
    assert!(matches!(bench.fx.slow.pop(), Some(Effect::LogLimitOff(_))));
    assert!(matches!(bench.next(0), Step::Wait(_)), "it does not ask again");
}

#[test]
fn under_queue_first_a_thread_that_is_added_gets_a_queued_task() {
    let mut bench = limited(1);
    bench.configure(|config| config.growth = crate::Growth::QueueFirst);
    bench.add(2, 0, WhenFull::Try);
    assert_eq!(bench.m.core.backlog.runnable(), 0);
    bench.configure(|config| {
        config.core_threads = 3;
        config.max_threads = 3;
    });
    bench.decide(|m, _| m.prestart());
    assert_eq!(bench.m.core.backlog.runnable(), 1);
}

#[test]
fn express_tasks_of_a_light_kind_do_not_starve_its_older_tasks() {
    for capacity in [None, Some(0)] {
        let mut bench = limited(64);
        bench.configure(|config| config.queue_capacity = capacity);
        bench.m.cpu_limit.make_automatic(&SharedLimit::new(2));
        let add = |bench: &mut Bench, count| bench.add(count, 0, WhenFull::Wait);
        let tasks = add(&mut bench, 12);
        bench.compute();
        // Two long runs go on. The third ends, and the two that start after it are short.
        bench.end_run(&tasks[2]);
        NOW.set(NOW.get() + 250 * MS);
        bench.sample(Some(Runnable));
        tasks[3..5].iter().for_each(|task| bench.end_run(task));
        assert!(running(&tasks) < 9);
        assert_eq!(running(&add(&mut bench, 9)), 9);
        assert_eq!(running(&tasks), 9);
    }
}

#[test]
fn without_a_timer_thread_the_limit_is_off_and_none_is_asked_for_again() {
    let mut bench = limited(64);
    bench.add(50, 0, WhenFull::Try);
    assert!(std::mem::take(&mut bench.fx.start_timer));
    bench.decide(|m, fx| m.on_timer_spawn_failure(fx));
    assert!(matches!(bench.fx.slow.pop(), Some(Effect::LogLimitOff(_))));
    assert_eq!((bench.start_woken(), bench.fx.start_timer), (50, false));
}

#[test]
fn permits_that_are_spent_on_a_waiting_kind_overfill_the_queue_only_by_those_that_were_out() {
    let mut bench = limited(64);
    bench.configure(|config| config.queue_capacity = Some(0));
    let site = Kind::of::<()>(std::panic::Location::caller());
    (0..40).for_each(|_| {
        _ = bench.decide(|m, _| m.poll_permit(None, site, false, &mut Waker::noop().clone()))
    });
    while bench.m.core.permits > 0 {
        bench.add(1, 0, WhenFull::Permit(site));
    }
    assert!(bench.m.core.backlog.ungranted() <= 2 && bench.m.waiters.len() >= 36);
}

#[test]
fn a_stall_lets_one_reserver_pass_and_not_all() {
    let mut bench = limited(64);
    bench.configure(|config| config.queue_capacity = Some(0));
    let kind = bench.add(3, 0, WhenFull::Wait)[0].header.kind;
    bench.compute();
    (0..40).for_each(|_| {
        _ = bench.decide(|m, _| m.poll_permit(None, kind, false, &mut Waker::noop().clone()))
    });
    while bench.m.core.permits == 0 {
        bench.sample(Some(Runnable));
    }
    assert_eq!(bench.m.core.permits, 1);
}

#[test]
fn after_shutdown_one_timer_thread_takes_every_sample() {
    let mut bench = limited(64);
    bench.add(50, 0, WhenFull::Try);
    bench.decide(|m, fx| m.shutdown(fx));
    let TimerStep::Sample(_) = bench.tick(NOW.get() + MS) else { panic!("no sample is due") };
    bench.decide(|m, fx| m.record_samples(Vec::new(), fx));
    let step = bench.step(&bench.timer.clone(), false);
    assert!(matches!(step, TimerStep::Watch(_)));
}

#[test]
fn with_no_queue_a_steady_stream_of_blocking_tasks_is_not_refused_once_warm() {
    let (mut bench, mut sleeping) = (limited(64), std::collections::VecDeque::new());
    bench.configure(|config| config.queue_capacity = Some(0));
    // One every 5 ms, which sleeps for 50.
    for round in 0..200 {
        sleeping.extend(bench.add(1, 0, WhenFull::Try));
        assert!(round < 20 || sleeping.back().is_some_and(is_running), "round {round}");
        let next = (round + 1) * 5 * MS;
        while NOW.get() + 4 * MS < next && bench.m.cpu_limit.is_round_due(&bench.m.timer) {
            bench.sample(Some(Asleep));
        }
        NOW.set(NOW.get().max(next));
        let oldest = (sleeping.len() == 10).then(|| sleeping.pop_front()).flatten();
        oldest.filter(is_running).inspect(|task| bench.end_run(task));
    }
}

#[test]
fn a_task_that_takes_a_permits_place_in_the_queue_gets_no_grant() {
    let mut bench = limited(1);
    bench.configure(|config| {
        config.growth = crate::Growth::QueueFirst;
        (config.max_threads, config.queue_capacity) = (2, Some(1));
    });
    bench.add(1, 0, WhenFull::Try);
    let kind = Kind::of::<()>(std::panic::Location::caller());
    let status = bench.decide(|m, _| m.poll_permit(None, kind, false, &mut Waker::noop().clone()));
    assert!(matches!(status, PermitStatus::Given));
    bench.add(1, 0, WhenFull::Try);
    assert_eq!((bench.m.core.backlog.len(), bench.m.core.backlog.runnable()), (1, 0));
}

#[test]
fn a_task_that_loses_its_thread_to_a_better_one_loses_its_grant() {
    let mut bench = limited(1);
    bench.offer(0, WhenFull::Try);
    assert_eq!(running(&bench.add(1, 1, WhenFull::Try)), 1);
    assert_eq!((bench.m.core.backlog.len(), bench.m.core.backlog.runnable()), (1, 0));
}
