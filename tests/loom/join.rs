//! Tasks that join tasks of their own pool.

use super::*;

#[test]
fn a_nested_join_against_another_worker() {
    model(2, || {
        let (pool, ran) = (sized(2, 2).build().unwrap(), Count::default());
        warm_up(&pool);
        let (inner, child) = (pool.clone(), ran.task());
        pool.submit(move || inner.submit(child).blocking_join().unwrap()).blocking_join().unwrap();
        assert_eq!((ran.get(), pool.stats().completed), (1, 2));
        clean_up(&pool);
    });
}

#[test]
fn a_nested_join_against_a_task_that_takes_its_worker() {
    model(2, || {
        let (pool, gate) = (sized(2, 2).build().unwrap(), Gate::default());
        warm_up(&pool);
        let (inner, child) = (pool.clone(), gate.opener());
        let parent = pool.submit(move || inner.submit(child).blocking_join().unwrap());
        let rival = pool.task().priority(1).submit(gate.passer());
        parent.blocking_join().unwrap();
        rival.blocking_join().unwrap();
        clean_up(&pool);
    });
}
