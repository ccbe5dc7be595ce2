//! The warning of a refusal that nobody has read.

use std::time::Instant;

use futures::StreamExt;
use surgepool::*;
use tokio_test::task::spawn;

use crate::events::events;
use crate::support::*;

const WARNING: &str = "dropped unread";

fn count_in(warning: &str) -> u64 {
    let count = warning.split(' ').find_map(|field| field.strip_prefix("count="));
    count.unwrap().parse().unwrap()
}

#[test]
fn unread_refusals_warn_once_a_second_and_the_counts_add_up() {
    alone(|| {
        let events = events();
        let pool = bounded(1, 0).name("full").build().unwrap();
        let (gate, _) = occupy(&pool, 1);
        let start = Instant::now();
        for _ in 0..1000 {
            pool.task().name("lost").submit(|| ());
        }
        let warnings = events(WARNING);
        assert!(warnings.len() as u64 <= 1 + start.elapsed().as_secs(), "{warnings:?}");
        for part in ["WARN", "full", "lost", "count=1 ", "reason=Saturated"] {
            assert!(warnings[0].contains(part), "{warnings:?}");
        }

        let total = || events(WARNING).iter().map(|warning| count_in(warning)).sum::<u64>();
        let_pass(ms(1000));
        pool.submit(|| ());
        assert_eq!(total(), 1001);

        // The last few are reported when the pool has gone.
        pool.submit(|| ());
        gate.open();
        drop(pool);
        until(|| total() == 1002);
    });
}

#[test]
fn a_refusal_that_comes_after_the_handle_has_gone_warns_too() {
    alone(|| {
        let events = events();
        let pool = sized(1, 1).target_delay(ms(1)).build().unwrap();
        let (gate, _) = occupy(&pool, 1);
        pool.submit(|| ());
        until(|| events(WARNING).len() == 1);
        gate.open();
    });
}

#[test]
fn refusals_that_are_read_and_tasks_that_were_ended_on_purpose_do_not_warn() {
    alone(|| {
        let events = events();
        let pool = bounded(1, 1).build().unwrap();
        let (gate, _) = occupy(&pool, 1);
        assert!(pool.submit(|| ()).cancel());
        pool.task().timeout(ms(0)).submit(|| ());
        until(|| pool.stats().expired == 1);
        pool.submit(|| ());
        assert!(wait(pool.submit(|| ())).unwrap_err().is_rejected());
        assert!(pool.try_submit(|| ()).is_err() && pool.execute(|| ()).is_err());
        pool.set_rejection_policy(RejectionPolicy::Discard);
        pool.submit(|| ());

        // Shutdown refuses the stream's turn, and then the task that would drop an iterator.
        let mut started = pool.stream(1, vec![1]);
        assert!(spawn(started.next()).poll().is_pending());
        let unstarted = pool.stream(1, vec![1]);
        pool.shutdown();
        drop((started, unstarted));
        gate.open();
        finish(&pool);
        assert_eq!(events(WARNING), [""; 0]);
    });
}
