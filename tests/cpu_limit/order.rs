//! Which queued task gets a free thread when `max_threads` binds as well as the limit.

use crate::load::*;
use crate::support::*;

/// Fills every thread, queues a throttled task for each of `throttled` and then a task of another
/// kind, and frees one thread. The arguments are priorities. Returns which queued task started.
fn first_to_get_a_free_thread(throttled: &[i32], later: i32) -> usize {
    let pool = limited(1).max_threads(3).build().unwrap();
    let ((gate, _), heavy, started) = (occupy(&pool, 1), Treadmill::default(), Log::new());
    let submit_heavy = |index: Option<usize>, priority| {
        let (start, run) = (started.task(index), heavy.task());
        pool.task().priority(priority).submit(move || {
            start();
            run();
        });
    };
    (0..2).for_each(|_| submit_heavy(None, 0));
    until(|| heavy.arrived() == 2);
    throttled.iter().enumerate().for_each(|(index, priority)| submit_heavy(Some(index), *priority));
    pool.task().priority(later).submit(started.task(Some(throttled.len())));
    assert_eq!((pool.stats().active, pool.stats().queued), (3, throttled.len() + 1));
    gate.open();
    until(|| started.get().len() > 2);
    heavy.open();
    finish(&pool);
    started.get()[2].unwrap()
}

#[test]
fn at_max_threads_a_free_thread_goes_to_the_oldest_task_though_it_is_throttled() {
    assert_eq!(first_to_get_a_free_thread(&[0, 0], 0), 0);
}

#[test]
fn at_max_threads_a_free_thread_goes_to_the_oldest_task_of_the_highest_priority() {
    assert_eq!(first_to_get_a_free_thread(&[0, 1], 2), 2);
    assert_eq!(first_to_get_a_free_thread(&[0, 1, 1], 1), 1);
    assert_eq!(first_to_get_a_free_thread(&[0, 1], 0), 1);
}
