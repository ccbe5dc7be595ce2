//! `target_delay`, with a target of 10 ms.

use crate::RejectReason;
use crate::engine::testing::*;
use crate::error::Unrun;
use crate::task::{LaneSpec, Membership};

/// One worker, which is running a task.
fn stuck() -> Bench {
    let mut bench = Bench::new(1);
    bench.configure(|config| config.target_delay = Some(Duration::from_millis(10)));
    bench.offer(0, WhenFull::Try);
    bench.work(0);
    bench
}

fn is_shed(task: &TaskRef) -> bool {
    task.header.place() == Place::Dropping(Unrun::Rejected(RejectReason::Saturated))
}

impl Bench {
    /// Lets the timer wake whenever it asks to, up to `end`.
    fn pass_time(&mut self, end: u64) {
        while let TimerStep::Watch(Moment(at)) = self.tick(NOW.get()) {
            if at > end {
                break;
            }
            NOW.set(at);
        }
        NOW.set(end);
    }
}

#[test]
fn the_timer_sheds_on_time_from_the_backlog_and_the_waiters_while_every_worker_is_stuck() {
    let mut bench = stuck();
    bench.configure(|config| config.queue_capacity = Some(1));
    let old = [(); 2].map(|()| bench.offer(0, WhenFull::Wait));
    bench.pass_time(195 * MS);
    let young = bench.offer(0, WhenFull::Wait);
    bench.pass_time(210 * MS - 1);
    assert!(!old.iter().any(is_shed), "a burst may wait");
    bench.pass_time(210 * MS + 1);
    assert!(old.iter().all(is_shed));
    bench.pass_time(215 * MS);
    assert!(!is_shed(&young));
    bench.pass_time(215 * MS + 1);
    assert!(is_shed(&young));
    assert_eq!((bench.m.core.counters.shed, bench.m.core.counters.rejected), (3, 3));
    assert!(matches!(bench.tick(999 * MS), TimerStep::Linger(_)), "nothing is left to watch");
}

#[test]
fn a_worker_sheds_what_a_late_timer_has_not() {
    let mut bench = stuck();
    let task = bench.offer(0, WhenFull::Try);
    NOW.set(210 * MS);
    assert!(matches!(bench.next(0), Step::Again));
    assert!(is_shed(&task));
}

#[test]
fn tasks_that_each_wait_a_little_too_long_add_up_to_an_overload() {
    let mut bench = stuck();
    // Each waits 25 ms, and one is served every 5 ms. The timer never runs.
    for step in 0.. {
        NOW.set(step * 5 * MS);
        bench.offer(0, WhenFull::Try);
        if step >= 5 {
            let Step::Run(entry) = bench.next(0) else { break };
            entry.task.run(&mut ());
        }
    }
    assert_eq!((NOW.get(), bench.m.core.counters.shed), (210 * MS, 1));
}

#[test]
fn bursts_with_pauses_between_them_are_never_shed() {
    let mut bench = stuck();
    for burst in 0..5 {
        bench.pass_time(burst * 200 * MS);
        bench.offer(0, WhenFull::Try);
        bench.pass_time((burst * 200 + 199) * MS);
        bench.work(0);
    }
    assert_eq!(bench.m.core.counters.shed, 0);
}

#[test]
fn an_overload_ends_when_a_worker_finds_nothing_to_do() {
    let mut bench = stuck();
    bench.offer(0, WhenFull::Try);
    bench.pass_time(211 * MS);
    bench.fx = Effects::default();
    assert!(matches!(bench.next(0), Step::Wait(_)));
    bench.offer(0, WhenFull::Try);
    bench.pass_time(400 * MS);
    assert_eq!(bench.m.core.counters.shed, 1);
}

#[test]
fn urgent_work_does_not_hide_a_standing_backlog() {
    let mut bench = stuck();
    let low = bench.offer(-1, WhenFull::Try);
    for step in 1..=211 {
        bench.pass_time(step * MS);
        bench.offer(1, WhenFull::Try);
        bench.work(0);
    }
    assert!(is_shed(&low));
    assert_eq!(bench.m.core.counters.shed, 1);
}

#[test]
fn nor_does_urgent_work_that_is_a_little_late_itself() {
    let mut bench = stuck();
    (0..2).for_each(|_| drop(bench.offer(0, WhenFull::Try)));
    // Every 14 ms a task starts: in turn an urgent one that waited that long, and an old one.
    for step in 0..20 {
        bench.offer(i32::from(step % 2 == 0), WhenFull::Try);
        bench.pass_time((step + 1) * 14 * MS);
        if bench.m.core.counters.shed > 0 {
            return assert_eq!(step, 14);
        }
        bench.work(0);
    }
    panic!("nothing was shed");
}

#[test]
fn one_look_serves_to_shed_tasks_of_many_priorities() {
    let mut bench = stuck();
    let tasks: Vec<_> = (0..500).map(|priority| bench.offer(priority, WhenFull::Try)).collect();
    bench.pass_time(209 * MS);
    NOW.set(210 * MS);
    bench.decide(|m, fx| m.shed_next(fx));
    assert_eq!((bench.m.core.counters.shed, bench.m.shedding.to_shed.len()), (1, 500));
    bench.pass_time(210 * MS);
    assert!(tasks.iter().all(is_shed));
}

#[test]
fn a_task_that_waits_only_for_its_new_thread_is_not_shed() {
    let mut bench = stuck();
    bench.configure(|config| config.max_threads = 2);
    bench.signals.push(Signal::new());
    bench.offer(0, WhenFull::Try);
    NOW.set(999 * MS);
    assert!(matches!(bench.next(1), Step::Run(_)));
}

#[test]
fn a_scheduled_task_is_never_shed_and_hides_no_other() {
    let mut bench = stuck();
    let scheduled = bench.schedule(1, Schedule::Delayed);
    bench.pass_time(MS);
    let plain = bench.offer(0, WhenFull::Try);
    bench.pass_time(500 * MS);
    assert!(is_shed(&plain));
    assert!(Arc::ptr_eq(&bench.work(0), &scheduled));
}

#[test]
fn tasks_from_before_the_target_was_set_count_as_waiting_from_then() {
    let mut bench = stuck();
    bench.configure(|config| config.target_delay = None);
    let task = bench.offer(0, WhenFull::Try);
    bench.pass_time(1000 * MS);
    bench.configure(|config| config.target_delay = Some(Duration::from_millis(10)));
    bench.pass_time(1209 * MS);
    assert!(!is_shed(&task));
    bench.pass_time(1211 * MS);
    assert!(is_shed(&task));
}

#[test]
fn urgent_tasks_are_not_shed_while_a_flood_of_long_lowly_ones_is_being_served() {
    let (mut bench, mut urgent) = (stuck(), Vec::new());
    for round in 0..30 {
        bench.pass_time((60 * round + 5) * MS);
        urgent.extend([(); 2].map(|()| bench.offer(10, WhenFull::Try)));
        bench.pass_time((60 * round + 55) * MS);
        (0..3).for_each(|_| drop(bench.offer(-10, WhenFull::Try)));
        bench.pass_time((60 * round + 60) * MS);
        loop {
            bench.fx = Effects::default();
            if let Step::Run(entry) = bench.next(0) {
                entry.task.run(&mut ());
                if entry.task.header.priority < 0 {
                    break;
                }
            }
        }
    }
    assert!(bench.m.core.counters.shed > 30 && !urgent.iter().any(is_shed));
}

#[test]
fn a_key_that_calls_now_and_then_is_not_shed_beside_sixteen_full_ones() {
    let (mut bench, mut quiet) = (Bench::new(4), Vec::new());
    bench.configure(|config| config.target_delay = Some(Duration::from_millis(10)));
    let offer = |bench: &mut Bench, id: u64| {
        let mut options = Options::here();
        let lane = LaneSpec { id, limit: 2, capacity: 1_000, group: 0, share: 0 };
        options.extras().lane = Some(Membership::new(lane, None));
        let task = bench.cell(options, Once(|| ()));
        bench.decide(|m, fx| m.admit(task.clone(), WhenFull::Try, fx));
        task
    };
    (0..1_600).for_each(|n| drop(offer(&mut bench, n % 16)));
    // Each task takes 12 ms, and the other key calls every 75, which is within a fair share.
    for round in 0..1_040 {
        bench.pass_time(3 * round * MS);
        if round % 25 == 0 && round < 1_000 {
            quiet.push(offer(&mut bench, 99));
        }
        bench.work(round as usize % 4);
    }
    assert!(bench.m.shedding.is_overloaded());
    assert!(quiet.iter().all(|task| task.header.place() == Place::Ended));
    assert_eq!((bench.m.core.counters.shed, bench.m.core.counters.rejected), (0, 0));
}
