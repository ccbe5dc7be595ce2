use surgepool::*;
use tokio_test::task::spawn;

use crate::support::*;

#[test]
fn stats_count_each_ending_and_display_on_one_line() {
    let pool = bounded(2, 3).build().unwrap();
    wait(pool.submit(|| boom())).unwrap_err();
    let (gate, _) = occupy(&pool, 2);
    pool.submit(|| ()).cancel();
    wait(pool.task().timeout(ms(0)).submit(|| ())).unwrap_err();
    (0..5).for_each(|_| drop(pool.submit(|| ())));
    pool.schedule(HOUR, || ());
    assert_eq!(
        pool.stats().to_string(),
        "threads=2 active=2 idle=0 largest_threads=2 queued=3 scheduled=1 accepted=9 completed=1 \
         panicked=1 cancelled=1 rejected=2 discarded=0 expired=1 spawn_failures=0"
    );
    gate.open();
    wait(pool.idle());
    assert_eq!((pool.stats().idle, pool.stats().completed), (2, 6));
}

#[test]
fn tasks_that_their_callers_ran_are_counted_apart() {
    let pool = bounded(1, 0).rejection_policy(RejectionPolicy::CallerRuns).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let runs = Count::new();
    for _ in 0..100 {
        pool.execute(runs.task()).unwrap();
    }
    let stats = pool.stats();
    assert_eq!((runs.get(), stats.run_by_caller), (100, 100));
    assert_eq!((stats.accepted, stats.completed, stats.rejected), (1, 0, 0));
    assert!(stats.to_string().ends_with(" run_by_caller=100"), "{stats}");
    gate.open();
}

#[test]
fn display_shows_the_runs_that_timed_out() {
    let mut stats = Stats::default();
    stats.timed_out = 3;
    assert!(stats.to_string().ends_with(" spawn_failures=0 timed_out=3"), "{stats}");
}

#[test]
fn listings_describe_tasks_and_where_they_were_submitted() {
    let (pool, gate) = (ThreadPool::single(), Gate::new());
    let (running, line) = (pool.task().name("slow").priority(3).submit(gate.task()), line!());
    gate.await_arrivals(1);
    let info = pool.running_tasks().pop().unwrap();
    assert_eq!((info.id(), info.name(), info.priority()), (running.id(), Some("slow"), 3));
    assert_eq!((info.location().file(), info.location().line()), (file!(), line));

    pool.submit(|| ());
    pool.try_submit(|| ()).unwrap();
    pool.execute(|| ()).unwrap();
    pool.blocking_reserve().unwrap().submit(|| ());
    let (mut run, mut all) = (spawn(pool.run(|| ())), spawn(pool.invoke_all([|| ()])));
    assert!(run.poll().is_pending() && all.poll().is_pending());
    pool.schedule(ms(0), || ());
    until(|| pool.queued_tasks().len() == 7);
    assert!(
        pool.queued_tasks().iter().all(|t| t.location().file() == file!() && t.name().is_none())
    );
    gate.open();
}

#[test]
fn idle_waits_for_queued_and_running_tasks_but_not_for_timers() {
    let pool = ThreadPool::single();
    pool.schedule(HOUR, || ());
    assert!(spawn(pool.idle()).poll().is_ready());
    for _ in 0..2 {
        let (gate, _) = occupy(&pool, 1);
        let second = Gate::new();
        pool.submit(second.task());
        let mut idle = spawn(pool.idle());
        assert!(idle.poll().is_pending());
        gate.open();
        second.await_arrivals(1);
        assert!(!idle.is_woken());
        second.open();
        until(|| idle.is_woken());

        // The lull counts, although it is over.
        let (busy_again, _) = occupy(&pool, 1);
        assert!(idle.poll().is_ready());
        busy_again.open();
    }
}

#[test]
fn idle_sees_the_last_waiting_task_being_cancelled() {
    let starting = Gate::new();
    let held = starting.clone();
    let pool = sized(1, 1).on_thread_start(move || held.pass()).build().unwrap();
    let (handle, mut idle) = (pool.submit(|| ()), spawn(pool.idle()));
    assert!(idle.poll().is_pending() && handle.cancel() && idle.is_woken());
    starting.open();
}

#[test]
fn idle_waits_for_a_task_that_a_hook_runs_inline() {
    let (slot, gate) = (std::sync::Arc::new(std::sync::OnceLock::<ThreadPool>::new()), Gate::new());
    let (inner, held) = (slot.clone(), gate.clone());
    let hook = move || inner.get().unwrap().submit(held.task()).blocking_join().unwrap();
    let pool = slot.get_or_init(|| sized(1, 1).on_thread_start(hook).build().unwrap());
    pool.prestart_core_thread();
    gate.await_arrivals(1);
    let mut idle = spawn(pool.idle());
    assert!(idle.poll().is_pending());
    gate.open();
    wait(idle);
}

#[test]
fn once_the_pool_is_idle_a_task_set_has_every_result() {
    let pool = ThreadPool::fixed(2);
    for _ in 0..1_000 {
        let mut set = TaskSet::new();
        set.submit(&pool, || ());
        set.submit(&pool, || ());
        wait(pool.idle());
        assert_eq!(std::iter::from_fn(|| set.try_join_next()).count(), 2);
    }
}
