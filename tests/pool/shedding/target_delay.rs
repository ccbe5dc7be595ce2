//! `target_delay` with the real clock. The machine's own tests have the exact times.

use std::time::Duration;

use surgepool::*;

use crate::support::*;

#[test]
fn waiting_tasks_are_refused_as_saturated_while_every_worker_is_stuck() {
    let pool = bounded(1, 1).build().unwrap();
    let (gate, _stuck) = occupy(&pool, 1);
    reconfigure(&pool, |config| config.target_delay = Some(ms(1)));
    let dropped = Count::new();
    let (queued, scheduled) = (pool.submit(dropped.holder()), pool.schedule(ms(0), || 7));
    for result in [wait(pool.run(dropped.holder())), wait(queued)] {
        assert_eq!(result.unwrap_err().reject_reason(), Some(RejectReason::Saturated));
    }
    let stats = pool.stats();
    assert_eq!((stats.shed, stats.rejected, stats.waiting, dropped.get()), (2, 2, 0, 2));
    assert!(stats.to_string().ends_with(" shed=2"));
    gate.open();
    assert_eq!(wait(scheduled).unwrap(), 7);
    finish(&pool);
}

#[test]
fn a_stalled_destructor_delays_no_other_shedding() {
    let pool = sized(1, 1).build().unwrap();
    let ((gate, _stuck), stall) = (occupy(&pool, 1), Gate::new());
    let capture = OnDrop::new(stall.task());
    let (_first, second) = (pool.submit(move || drop(capture)), pool.submit(|| ()));
    reconfigure(&pool, |config| config.target_delay = Some(ms(1)));
    assert!(wait(second).unwrap_err().is_rejected());
    [gate, stall].iter().for_each(Gate::open);
    finish(&pool);
}

#[test]
fn a_distant_target_sheds_nothing_and_does_not_delay_termination() {
    for target in [HOUR, Duration::MAX] {
        let pool = sized(1, 1).target_delay(target).build().unwrap();
        let (gate, _stuck) = occupy(&pool, 1);
        let handles = [(); 100].map(|()| pool.submit(|| ()));
        gate.open();
        finish(&pool);
        assert!(handles.into_iter().all(|handle| wait(handle).is_ok()));
    }
}

#[test]
fn a_target_of_zero_is_an_error() {
    let error = ThreadPool::builder().target_delay(Duration::ZERO).build().unwrap_err();
    assert!(error.to_string().starts_with("target_delay is 0s"));
}
