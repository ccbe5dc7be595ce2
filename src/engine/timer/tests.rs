//! Due times, periodic tasks, timeouts and the timer's threads.

use tokio::time::MissedTickBehavior;

use crate::engine::testing::*;

#[test]
fn tasks_come_due_on_the_nanosecond_and_ties_keep_their_order() {
    let mut bench = Bench::new(1);
    let late = bench.schedule(20, Schedule::Delayed);
    assert!(bench.fx.start_timer);
    let ties: Vec<_> = (0..300).map(|_| bench.schedule(10, Schedule::Delayed).header.id).collect();
    assert_eq!((bench.tick(9), bench.m.stats().queued), (TimerStep::Watch(Moment(10)), 0));
    assert_eq!(bench.tick(10), TimerStep::Watch(Moment(20)));
    assert_eq!(bench.m.queued_tasks().iter().map(|task| task.id()).collect::<Vec<_>>(), ties);
    assert_eq!((late.header.place(), bench.m.stats().scheduled), (Place::Scheduled, 1));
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
        assert_eq!(bench.m.stats().expired, u64::from(!starts));
    }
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
    // With an effect to carry out, the worker finishes its run and takes no other.
    bench.fx.push(Effect::AnnounceIdle);
    bench.next(0);
    bench.decide(|m, fx| m.withdraw(&tasks[1].header, Stop::Cancel, fx));
    bench.decide(|m, fx| m.withdraw(&tasks[3].header, Stop::Cancel, fx));
    assert_eq!(bench.m.timer.len(), 1);
    bench.decide(|m, fx| m.shutdown_now(&mut Vec::new(), fx));
    assert_eq!(bench.m.timer.len(), 0);

    bench.decide(|m, fx| m.timer.add_timeout(&tasks[2], fx));
    bench.m.timer.remove(&tasks[2].header);
    assert_eq!(bench.m.timer.len(), 0);
}

#[test]
fn shutdown_keeps_a_task_that_is_due_but_not_yet_fired() {
    let mut bench = Bench::new(1);
    let [due, early] = [10, 11].map(|delay| bench.schedule(delay, Schedule::Delayed));
    NOW.set(10);
    let queued = bench.submit(Some(NS));
    bench.decide(|m, fx| m.shutdown(fx));
    assert!([queued, due].iter().all(|task| matches!(task.header.place(), Place::Queued(_))));
    assert!(matches!(early.header.place(), Place::Dropping(_)));
}

#[test]
fn a_timer_thread_hands_over_the_watch_before_user_code_up_to_a_limit() {
    let mut bench = Bench::new(1);
    for _ in 0..6 {
        bench.decide(|m, fx| m.timer.set_alarm(Moment(0), Waker::noop().clone(), fx));
    }
    let threads = [(); 4].map(|()| Signal::new());
    for (signal, is_relieved) in threads.iter().zip([true, true, true, false]) {
        assert_eq!(bench.step(signal, false), TimerStep::Again);
        assert_eq!((bench.fx.start_timer, bench.fx.slow.iter().count()), (is_relieved, 1));
    }
    bench.decide(|m, fx| m.on_timer_spawn_failure(fx));
    assert_eq!(bench.m.timer.len(), 2, "the other threads will be back for them");
}

#[test]
fn timer_threads_take_turns_and_leave_when_unused() {
    let mut bench = Bench::new(1);
    for at in [0, 10, 20] {
        bench.decide(|m, fx| m.timer.set_alarm(Moment(at), Waker::noop().clone(), fx));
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
    assert_eq!(bench.step(&b, true), TimerStep::Exit);

    NOW.set(20);
    bench.step(&a, false);
    assert_eq!(bench.step(&a, false), TimerStep::Linger(Moment(20) + Duration::from_secs(2)));
    assert_eq!(bench.step(&a, true), TimerStep::Exit);
    for _ in 0..9 {
        let key = bench.decide(|m, fx| m.timer.set_alarm(Moment(99), Waker::noop().clone(), fx));
        assert!(bench.fx.start_timer && bench.m.timer.clear_alarm(key).is_some());
        assert_eq!(bench.step(&c, true), TimerStep::Exit);
    }
}

#[test]
fn starting_a_worker_is_user_code_only_with_a_custom_factory() {
    for custom_factory in [false, true] {
        let mut bench = Bench::with(
            0,
            FixedSettings { has_custom_factory: custom_factory, ..FixedSettings::default() },
        );
        bench.m.core.config.max_threads = 1;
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
    bench.decide(|m, fx| m.withdraw(&task.header, Stop::Cancel, fx));
    assert_eq!(bench.raised(), []);
    bench.decide(|m, fx| m.shutdown(fx));
    assert_eq!((bench.raised(), bench.tick(0)), (vec![usize::MAX], TimerStep::Exit));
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
    assert_eq!(task.header.ending(), Some(crate::task::Ending::Returned));
}

#[test]
fn a_periodic_task_ends_if_it_was_stopped_after_its_run_but_before_the_count() {
    let stops: [fn(&mut Bench, &TaskRef); 2] = [
        |bench, task| _ = bench.decide(|m, fx| m.withdraw(&task.header, Stop::Cancel, fx)),
        |bench, _| _ = bench.m.lifecycle.advance_to(crate::State::Shutdown),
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

#[test]
fn a_task_that_came_after_its_worker_read_the_clock_still_keeps_its_deadline() {
    let mut bench = Bench::new(1);
    NOW.set(5);
    bench.submit(Some(Duration::ZERO));
    NOW.set(4);
    let step = bench.next(0);
    assert!(matches!(step, Step::Again));
}

#[test]
fn every_timer_thread_that_comes_back_stays_as_a_spare() {
    let mut bench = Bench::new(1);
    for at in [0, 0, 0, 10, 10, 10, 20] {
        bench.decide(|m, fx| m.timer.set_alarm(Moment(at), Waker::noop().clone(), fx));
    }
    let threads = [(); 4].map(|()| Signal::new());
    threads.iter().for_each(|signal| _ = bench.step(signal, false));
    assert!(
        threads[..3].iter().all(|signal| matches!(bench.step(signal, false), TimerStep::Linger(_)))
    );
    NOW.set(10);
    for signal in threads.iter().rev().take(3) {
        assert_eq!((bench.step(signal, false), bench.fx.start_timer), (TimerStep::Again, false));
    }
}

#[test]
fn a_timer_thread_hands_over_the_watch_before_it_tells_the_metrics() {
    let mut bench = Bench::with(1, FixedSettings::default());
    bench.decide(|m, _| m.begin_metrics());
    let _tasks = [0, 999 * MS as u32].map(|delay| bench.schedule(delay, Schedule::Delayed));
    assert_eq!(bench.tick(0), TimerStep::Watch(Moment(250 * MS)));
    assert!(bench.fx.is_keeping_time);
    NOW.set(250 * MS);
    assert_eq!(bench.step(&bench.timer.clone(), false), TimerStep::Again);
    assert!(bench.fx.start_timer && !bench.fx.is_keeping_time);
}

/// A fixed-rate task with a period of 50 ns and a `timeout` of 400 ns, which is first due at once.
fn with_timeout(bench: &mut Bench) -> TaskRef {
    let mut options = Options::here();
    let timing = &mut options.extras().timing;
    timing.plan(Duration::ZERO, Schedule::Rate(50 * NS, MissedTickBehavior::Burst));
    timing.limit = Some(400 * NS);
    let task = bench.cell(options, Repeat(Box::new(|| ())));
    bench.decide(|m, fx| m.schedule(task.clone(), fx));
    task
}

#[test]
fn a_periodic_task_that_falls_behind_has_its_whole_timeout_for_each_run() {
    let mut bench = Bench::new(1);
    let task = with_timeout(&mut bench);
    for _ in 0..100 {
        bench.tick(NOW.get());
        bench.work(0);
        bench.tick(NOW.get() + 80);
        assert!(!task.header.is_interrupted());
        bench.next(0);
    }
    let stats = bench.m.stats();
    assert_eq!((stats.completed, stats.expired, stats.timed_out), (100, 0, 0));
}

#[test]
fn the_ticks_that_have_all_expired_are_counted_and_skipped_at_once() {
    let mut bench = Bench::new(1);
    let task = with_timeout(&mut bench);
    bench.tick(0);
    bench.tick(1_000_000_000);
    assert_eq!(task.header.deadline(), Some(Moment(1_000_000_050)));
    assert_eq!(bench.m.stats().expired, (1_000_000_000 - 400) / 50 + 1);
}
