//! Submitting against workers that sleep, wake, stall or leave.

use super::*;

#[test]
fn submit_against_park() {
    for spin in [false, true] {
        model(2, move || {
            let pool = sized(1, 1).spin(spin).build().unwrap();
            for n in 0..2 {
                assert_eq!(pool.submit(move || n).blocking_join().unwrap(), n);
            }
            assert_eq!(pool.stats().completed, 2);
            clean_up(&pool);
        });
    }
}

#[test]
fn submit_against_keep_alive_expiry() {
    model(2, || {
        let pool = sized(0, 1).keep_alive(SOON).build().unwrap();
        pool.execute(|| ()).unwrap();
        pool.submit(|| ()).blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_woken_worker_passes_the_wake_on_before_it_blocks() {
    for spin in [false, true] {
        model(2, move || {
            let (pool, gate) = (sized(2, 2).spin(spin).build().unwrap(), Gate::default());
            warm_up(&pool);
            let blocked = pool.submit(gate.passer());
            pool.execute(gate.opener()).unwrap();
            blocked.blocking_join().unwrap();
            clean_up(&pool);
        });
    }
}

#[test]
fn a_worker_that_blocks_in_its_second_task_strands_nothing() {
    model(2, || {
        let (pool, gate) = (sized(2, 2).build().unwrap(), Gate::default());
        warm_up(&pool);
        pool.execute(|| ()).unwrap();
        let blocked = pool.submit(gate.passer());
        pool.execute(gate.opener()).unwrap();
        blocked.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_worker_that_stalls_in_a_waker_is_not_relied_on() {
    model(2, || {
        let (pool, go, gate) = (sized(2, 2).build().unwrap(), Gate::default(), Gate::default());
        warm_up(&pool);
        let (mut first, held) = (pool.submit(go.passer()), gate.clone());
        let stalls = waker(move || held.pass());
        assert!(pin!(&mut first).poll(&mut Context::from_waker(&stalls)).is_pending());
        go.open();
        first.is_finished();
        pool.submit(gate.opener()).blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_worker_that_expires_a_task_passes_the_wake_on() {
    struct Stall(Gate);
    impl Drop for Stall {
        fn drop(&mut self) {
            // On any other thread a stall would prove nothing about workers.
            if thread::current().name().is_some_and(|name| name.starts_with("surgepool")) {
                self.0.pass();
            }
        }
    }
    model(1, || {
        let (pool, gate) = (sized(2, 2).build().unwrap(), Gate::default());
        warm_up(&pool);
        let stall = Stall(gate.clone());
        pool.task().timeout(Duration::ZERO).execute(move || drop(stall)).unwrap();
        pool.submit(gate.opener()).blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn an_urgent_task_in_the_inbox_against_the_quick_step() {
    model(2, || {
        let (pool, gate, ran) = (sized(1, 1).build().unwrap(), Gate::default(), Count::default());
        pool.execute(gate.passer()).unwrap();
        let ordinary = pool.submit(ran.task());
        pool.stats();
        let seen = ran.clone();
        let urgent = pool.task().priority(1).submit(move || seen.get());
        gate.open();
        assert_eq!(urgent.blocking_join().unwrap(), 0);
        ordinary.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_spinner_strands_no_task_behind_one_that_blocks() {
    model(2, || {
        let (pool, gate) = (sized(2, 2).spin(true).build().unwrap(), Gate::default());
        warm_up(&pool);
        let blocked = pool.submit(gate.passer());
        pool.submit(|| ()).blocking_join().unwrap();
        pool.execute(gate.opener()).unwrap();
        blocked.blocking_join().unwrap();
        clean_up(&pool);
    });
}
