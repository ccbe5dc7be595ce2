use surgepool::*;

use crate::support::*;

fn resize(pool: &ThreadPool, core: usize, max: usize) -> Result<(), ConfigError> {
    let mut config = pool.config();
    (config.core_threads, config.max_threads) = (core, max);
    pool.set_config(config)
}

#[test]
fn set_config_is_all_or_nothing() {
    let pool = sized(2, 4).build().unwrap();
    for (core, max) in [(10, 20), (1, 1)] {
        resize(&pool, core, max).unwrap();
        assert_eq!((pool.config().core_threads, pool.config().max_threads), (core, max));
    }
    let before = pool.config();
    assert!(resize(&pool, 5, 3).is_err());
    assert_eq!(pool.config(), before);
}

#[test]
fn lowering_max_retires_workers_despite_backlog() {
    let pool = ThreadPool::fixed(8);
    let (gate, _) = occupy(&pool, 8);
    let (peak, ran) = (Peak::default(), Count::new());
    for n in 0..10_000 {
        let (peak, count) = (peak.clone(), ran.task());
        pool.execute(move || {
            peak.during(|| {
                // On a busy machine each yield costs a time slice.
                if n < 100 {
                    std::thread::yield_now();
                }
                count()
            })
        })
        .unwrap();
    }
    resize(&pool, 2, 2).unwrap();
    gate.open();
    wait(pool.idle());
    assert_eq!((ran.get(), pool.stats().threads), (10_000, 2));
    assert!(peak.get() <= 2);
}

#[test]
fn lowering_max_retires_idle_workers_at_once() {
    let pool = sized(6, 6).keep_alive(HOUR).build().unwrap();
    pool.prestart_all_core_threads();
    resize(&pool, 1, 2).unwrap();
    until(|| pool.stats().threads == 2);
}

#[test]
fn a_higher_core_starts_threads_for_queued_work_only() {
    let pool = sized(1, 8).queue_capacity(10).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    (0..3).for_each(|_| pool.execute(gate.task()).unwrap());
    resize(&pool, 2, 8).unwrap();
    assert_eq!(pool.stats().threads, 2);
    resize(&pool, 8, 8).unwrap();
    gate.await_arrivals(4);
    assert_eq!(pool.stats().threads, 4);
    gate.open();
}

#[test]
fn switching_to_eager_starts_threads_for_the_backlog() {
    let pool = sized(1, 3).queue_capacity(10).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    (0..5).for_each(|_| pool.execute(gate.task()).unwrap());
    reconfigure(&pool, |config| config.growth = Growth::Eager);
    gate.await_arrivals(3);
    assert_eq!((pool.stats().largest_threads, pool.stats().queued), (3, 3));
    gate.open();
}

#[test]
fn a_shorter_keep_alive_or_lower_core_reaches_idle_threads() {
    let pool = sized(3, 5).keep_alive(HOUR).build().unwrap();
    occupy(&pool, 5).0.open();
    wait(pool.idle());
    reconfigure(&pool, |config| config.keep_alive = ms(1));
    until(|| pool.stats().threads == 3);
    resize(&pool, 1, 5).unwrap();
    until(|| pool.stats().threads == 1);
}

#[test]
fn a_lower_capacity_drops_nothing_and_a_higher_one_admits_waiters() {
    let pool = bounded(1, 5).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let queued: Vec<_> = (0..4).map(|n| pool.submit(move || n)).collect();
    reconfigure(&pool, |config| config.queue_capacity = Some(1));
    assert_eq!(pool.stats().queued, 4);
    assert!(pool.try_submit(|| ()).is_err());

    let mut waiter = tokio_test::task::spawn(pool.reserve());
    tokio_test::assert_pending!(waiter.poll());
    reconfigure(&pool, |config| config.queue_capacity = None);
    assert!(waiter.is_woken());
    gate.open();
    assert_eq!(queued.into_iter().map(|h| wait(h).unwrap()).collect::<Vec<_>>(), [0, 1, 2, 3]);
}
