//! Refusing a task that has waited too long.

use super::*;

#[test]
fn shedding_against_a_start_and_a_cancel() {
    model(1, || {
        let pool = sized(1, 1).target_delay(Duration::from_micros(1)).build().unwrap();
        warm_up(&pool);
        let ran = Count::default();
        let handle = pool.submit(ran.task());
        let is_cancelled = handle.cancel();
        let result = handle.blocking_join();
        let s = pool.stats();
        assert_eq!((s.completed, s.cancelled), (ran.get() as u64, u64::from(is_cancelled)));
        assert_eq!(s.shed, u64::from(result.is_err_and(|error| error.is_rejected())));
        assert_eq!(s.completed + s.cancelled + s.shed, 1);
        clean_up(&pool);
    });
}
