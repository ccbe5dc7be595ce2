//! Delayed tasks, periodic tasks and timeouts.

use super::*;

#[test]
fn a_timer_against_cancel() {
    model(2, || {
        let (pool, ran) = (sized(1, 1).build().unwrap(), Count::default());
        let handle = pool.schedule(SOON, ran.task());
        let cancelled = handle.cancel();
        assert_eq!(handle.blocking_join().is_err(), cancelled);
        clean_up(&pool);
        assert_eq!(ran.get(), usize::from(!cancelled));
    });
}

#[test]
fn a_timer_against_both_shutdowns() {
    for now in [false, true] {
        model(2, move || {
            let (pool, ran) = (sized(1, 1).build().unwrap(), Count::default());
            warm_up(&pool);
            pool.schedule(SOON, ran.task());
            let unrun = if now { pool.shutdown_now().len() } else { 0 };
            finish(&pool);
            assert_eq!(ran.get() + unrun, 1);
        });
    }
}

#[test]
fn an_earlier_timer_against_the_timers_sleep() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        warm_up(&pool);
        let distant = pool.schedule(NEVER, || ());
        pool.schedule(SOON, || ()).blocking_join().unwrap();
        assert!(distant.cancel());
        clean_up(&pool);
    });
}

#[test]
fn a_series_against_abort() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        let handle = pool.schedule_with_fixed_delay(Duration::ZERO, NEVER, || ());
        handle.abort();
        assert!(handle.blocking_join().unwrap_err().is_cancelled());
        assert_eq!(pool.stats().cancelled, 1);
        clean_up(&pool);
    });
}

#[test]
fn a_timeout_against_start() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        let result = pool.task().timeout(SOON).submit(|| interrupt::sleep(NEVER)).blocking_join();
        assert!(result.map_or_else(|error| error.is_expired(), |slept| slept.is_err()));
        let s = pool.stats();
        assert_eq!((s.accepted, s.expired + s.completed), (1, 1));
        clean_up(&pool);
    });
}

#[test]
fn a_run_timeout_against_its_tasks_start_and_an_abort() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        let handle = pool.task().run_timeout(SOON).submit(|| {
            interrupt::sleep(NEVER).unwrap_err();
            interrupt::reason()
        });
        handle.abort();
        let reason = handle.blocking_join().ok().flatten();
        let timed_out = reason == Some(interrupt::Reason::TimedOut);
        assert_eq!(pool.stats().timed_out, u64::from(timed_out));
        clean_up(&pool);
    });
}
