use std::time::Instant;

use surgepool::*;
use tokio::time::MissedTickBehavior;

use crate::support::*;

#[test]
fn fixed_rate_is_never_early_and_fixed_delay_counts_from_the_end() {
    let (pool, start) = (ThreadPool::fixed(4), Instant::now());
    let (rate, delay) = (Log::new(), Log::new());
    let (starts, spans) = (rate.clone(), delay.clone());
    pool.schedule_at_fixed_rate(ms(7), ms(3), move || starts.push(start.elapsed()));
    pool.schedule_with_fixed_delay(ms(0), ms(3), move || {
        let began = Instant::now();
        let_pass(ms(4));
        spans.push((began, Instant::now()));
    });
    until(|| rate.get().len() >= 5 && delay.get().len() >= 5);
    finish(&pool);
    assert!(rate.get().into_iter().zip(0..).all(|(at, tick)| at >= ms(7 + 3 * tick)));
    assert!(delay.get().windows(2).all(|runs| runs[1].0 >= runs[0].1 + ms(3)));
}

/// The exact ticks are tested against an injected clock, in the machine's tests.
#[test]
fn after_an_overrun_burst_catches_up_and_the_others_do_not() {
    for missed in [MissedTickBehavior::Burst, MissedTickBehavior::Skip, MissedTickBehavior::Delay] {
        let (pool, gate, peak, runs) =
            (ThreadPool::fixed(4), Gate::new(), Peak::default(), Count::new());
        let (held, overlap, count, start) =
            (gate.clone(), peak.clone(), runs.clone(), Instant::now());
        let tick = move || {
            overlap.during(|| {
                held.pass();
                count.add();
            })
        };
        pool.task().missed_ticks(missed).schedule_at_fixed_rate(ms(0), ms(20), tick);
        gate.await_arrivals(1);
        let_pass(ms(800));
        let opened = Instant::now();
        gate.open();
        let ticks_since = |then: Instant| then.elapsed().as_millis() as usize / 20;
        if missed == MissedTickBehavior::Burst {
            until(|| runs.get() + 20 >= ticks_since(start));
        } else {
            until(|| runs.get() >= 5);
            assert!(runs.get() <= ticks_since(opened) + 3);
        }
        finish(&pool);
        assert_eq!(peak.get(), 1);
    }
}

#[test]
fn a_panic_ends_the_series_and_its_handle_reports_it() {
    let (pool, runs, drops) = (ThreadPool::single(), Count::new(), Count::new());
    let (count, token) = (runs.clone(), drops.token());
    let handle = pool.schedule_at_fixed_rate(ms(0), ms(1), move || {
        let _ = &token;
        if count.add() == 3 {
            boom();
        }
    });
    assert!(wait(handle).unwrap_err().is_panic());
    let s = pool.stats();
    assert_eq!((s.accepted, s.completed, s.panicked, s.scheduled), (1, 3, 1, 0));
    assert_eq!((runs.get(), drops.get()), (3, 1));
}

#[test]
fn cancel_ends_a_series_between_runs_at_once() {
    let pool = ThreadPool::single();
    let handle = pool.schedule_with_fixed_delay(ms(0), HOUR, || ());
    until(|| pool.stats().completed == 1);
    assert!(!handle.is_finished() && handle.cancel());
    assert!(wait(handle).unwrap_err().is_cancelled());
}

#[test]
fn a_series_stopped_during_a_run_ends_after_that_run() {
    type Stopper = fn(&ThreadPool, &JoinHandle<()>);
    let stoppers: [(Stopper, bool); 4] = [
        (|_, handle| assert!(!handle.cancel()), false),
        (|_, handle| handle.abort(), true),
        (|pool, _| pool.shutdown(), false),
        (|pool, _| assert!(pool.shutdown_now().is_empty()), true),
    ];
    for (stop, interrupts) in stoppers {
        let (pool, gate, seen) = (ThreadPool::single(), Gate::new(), Log::new());
        let (held, log) = (gate.clone(), seen.clone());
        let tick = move || {
            held.pass();
            log.push(interrupt::is_requested())
        };
        let handle = pool.schedule_at_fixed_rate(ms(0), ms(1), tick);
        gate.await_arrivals(1);
        stop(&pool, &handle);
        assert!(!handle.is_finished());
        gate.open();
        assert!(wait(handle).unwrap_err().is_cancelled());
        assert_eq!((seen.get(), pool.stats().completed), (vec![interrupts], 1));
        finish(&pool);
    }
}

#[test]
fn shutdown_ends_waiting_series_unless_they_may_go_on() {
    let (pool, runs) = (ThreadPool::single(), Count::new());
    let (gate, _) = occupy(&pool, 1);
    let series = [ms(0), HOUR].map(|first| pool.schedule_at_fixed_rate(first, ms(1), runs.task()));
    until(|| pool.stats().queued == 1);
    pool.shutdown();
    assert!(series.iter().all(JoinHandle::is_finished));
    gate.open();
    wait(pool.terminated());
    assert_eq!(runs.get(), 0);

    let pool = sized(1, 1).run_periodic_after_shutdown(true).build().unwrap();
    pool.shutdown_now();
    assert!(
        wait(pool.schedule_at_fixed_rate(ms(0), ms(1), runs.task())).unwrap_err().is_rejected()
    );
    let starts = Count::new();
    let builder = sized(1, 1).run_periodic_after_shutdown(true).on_thread_start(starts.task());
    let pool = builder.build().unwrap();
    let handle = pool.schedule_at_fixed_rate(ms(0), ms(1), runs.task());
    pool.shutdown();
    until(|| runs.get() >= 5);
    handle.abort();
    wait(pool.terminated());
    assert_eq!(starts.get(), 1);
}

#[test]
#[should_panic(expected = "period of a fixed-rate task must be above zero")]
fn a_zero_period_panics() {
    ThreadPool::single().schedule_at_fixed_rate(HOUR, ms(0), || ());
}

#[test]
#[should_panic(expected = "delay of a fixed-delay task must be above zero")]
fn a_zero_delay_panics() {
    ThreadPool::single().schedule_with_fixed_delay(HOUR, ms(0), || ());
}

#[test]
fn a_series_that_may_go_on_survives_a_shutdown_during_its_run() {
    let (pool, gate) =
        (sized(1, 1).run_periodic_after_shutdown(true).build().unwrap(), Gate::new());
    let held = gate.clone();
    pool.schedule_at_fixed_rate(ms(0), ms(1), move || held.pass());
    gate.await_arrivals(1);
    pool.shutdown();
    gate.open();
    gate.await_arrivals(2);
    pool.shutdown_now();
    wait(pool.terminated());
}
