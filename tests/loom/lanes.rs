//! A lane's hand-over from one task to the next.

use super::*;

/// Three tasks of one key, the first already submitted. Each returns how many ran before it.
fn three_in_a_lane(
    pool: &ThreadPool,
    timeout: Option<Duration>,
) -> ([JoinHandle<usize>; 3], Count) {
    let (lanes, ran, running) = (pool.lanes(1, 2), Count::default(), Count::default());
    let handles = [None, timeout, None].map(|timeout| {
        let (ran, running) = (ran.clone(), running.clone());
        let builder = timeout.into_iter().fold(lanes.task(()), TaskBuilder::timeout);
        builder.submit(move || {
            assert_eq!(running.0.fetch_add(1, SeqCst), 0);
            thread::yield_now();
            running.0.fetch_sub(1, SeqCst);
            ran.0.fetch_add(1, SeqCst)
        })
    });
    (handles, ran)
}

#[test]
fn a_lanes_hand_over_against_cancel() {
    model(2, || {
        let pool = sized(2, 2).build().unwrap();
        warm_up(&pool);
        let ([_, second, third], _) = three_in_a_lane(&pool, None);
        let is_cancelled = second.cancel();
        assert_eq!(third.blocking_join().unwrap(), 2 - usize::from(is_cancelled));
        clean_up(&pool);
    });
}

#[test]
fn a_lanes_hand_over_against_a_timeout() {
    model(1, || {
        let pool = sized(1, 1).build().unwrap();
        warm_up(&pool);
        let ([_, second, third], _) = three_in_a_lane(&pool, Some(SOON));
        let before_third = third.blocking_join().unwrap();
        assert_eq!(before_third, 1 + usize::from(second.blocking_join().is_ok()));
        clean_up(&pool);
    });
}

#[test]
fn a_lanes_hand_over_against_both_shutdowns() {
    for now in [false, true] {
        model(2, move || {
            let pool = sized(1, 1).build().unwrap();
            let (handles, ran) = three_in_a_lane(&pool, None);
            let unrun = if now { pool.shutdown_now() } else { Vec::new() };
            finish(&pool);
            let expected = handles[ran.get()..].iter().map(JoinHandle::id);
            assert!(unrun.iter().map(|task| task.info().id()).eq(expected));
        });
    }
}

#[test]
fn a_lanes_hand_over_against_a_waker_that_stalls() {
    model(2, || {
        let (pool, go, gate) = (sized(2, 2).build().unwrap(), Gate::default(), Gate::default());
        warm_up(&pool);
        let (lanes, held) = (pool.lanes(1, 1), gate.clone());
        let mut first = lanes.task(()).submit(go.passer());
        let stalls = waker(move || held.pass());
        assert!(pin!(&mut first).poll(&mut Context::from_waker(&stalls)).is_pending());
        go.open();
        interrupt::block_on(lanes.task(()).run(gate.opener())).unwrap().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_join_behind_a_lane_against_its_hand_over() {
    model(1, || {
        let pool = sized(2, 2).build().unwrap();
        warm_up(&pool);
        let inner = pool.clone();
        let parent = pool.submit(move || {
            let ([.., third], _) = three_in_a_lane(&inner, None);
            third.blocking_join().unwrap()
        });
        assert_eq!(parent.blocking_join().unwrap(), 2);
        clean_up(&pool);
    });
}

#[test]
fn a_lanes_waiting_runs_against_its_hand_over() {
    model(2, || {
        let (pool, ran) = (sized(1, 1).build().unwrap(), Count::default());
        let lanes = pool.lanes(1, 1);
        let runs = [(); 3].map(|()| {
            let ran = ran.clone();
            super::queue::as_waiter(lanes.task(()), move || ran.0.fetch_add(1, SeqCst))
        });
        assert_eq!(runs.map(|run| interrupt::block_on(run).unwrap().unwrap()), [0, 1, 2]);
        assert_eq!(pool.stats().accepted, 3);
        clean_up(&pool);
    });
}

#[test]
fn a_quiet_caller_against_a_busy_keys_hand_overs() {
    model(1, || {
        let pool = sized(1, 1).queue_capacity(0).build().unwrap();
        warm_up(&pool);
        let (lanes, gate, ran) = (pool.lanes(1, 9), Gate::default(), Count::default());
        loom::stop_exploring();
        lanes.task(()).execute(gate.passer()).unwrap();
        let steps = [(); 4].map(|()| lanes.task(()).submit(ran.task()));
        loom::explore();
        gate.open();
        let mut quiet = pin!(pool.run(ran.task()));
        interrupt::block_on(&mut quiet).unwrap().unwrap();
        steps.into_iter().for_each(|step| step.blocking_join().unwrap());
        assert_eq!(ran.get(), 5);
        clean_up(&pool);
    });
}
