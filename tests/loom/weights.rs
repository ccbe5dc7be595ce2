//! The weight limit, and shares.

use super::*;

const LIMIT: usize = 10;

/// Submits tasks that check the limit from outside the pool.
#[derive(Clone)]
struct Scales {
    pool: ThreadPool,
    running: Count,
}

impl Scales {
    fn new(threads: usize) -> Scales {
        let pool = sized(threads, threads).weight_limit(LIMIT as u64).build().unwrap();
        warm_up(&pool);
        Scales { pool, running: Count::default() }
    }

    fn submit(&self, weight: usize, task: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
        let running = self.running.clone();
        self.pool.task().weight(weight as u64).submit(move || {
            assert!(running.0.fetch_add(weight, SeqCst) + weight <= LIMIT);
            task();
            running.0.fetch_sub(weight, SeqCst);
        })
    }

    fn clean_up(&self) {
        clean_up(&self.pool);
        assert_eq!(self.pool.stats().running_weight, 0);
    }
}

#[test]
fn weight_given_back_against_a_submission() {
    model(2, || {
        let scales = Scales::new(2);
        let first = scales.submit(6, thread::yield_now);
        let second = scales.submit(6, thread::yield_now);
        second.blocking_join().unwrap();
        first.blocking_join().unwrap();
        scales.clean_up();
    });
}

#[test]
fn weight_given_back_against_cancelling_the_next_task() {
    model(2, || {
        let scales = Scales::new(2);
        let gate = Gate::default();
        let ran = Count::default();
        scales.submit(6, gate.passer());
        let large = scales.submit(LIMIT, ran.task());
        let small = scales.submit(4, || ());
        gate.open();
        let is_cancelled = large.cancel();
        small.blocking_join().unwrap();
        assert_eq!(ran.get(), usize::from(!is_cancelled));
        scales.clean_up();
    });
}

#[test]
fn weight_given_back_against_a_join_of_a_child_that_needs_it() {
    model(2, || {
        let scales = Scales::new(2);
        let inner = scales.clone();
        scales.submit(5, thread::yield_now);
        let parent = scales.submit(2, move || inner.submit(6, || ()).blocking_join().unwrap());
        parent.blocking_join().unwrap();
        scales.clean_up();
    });
}

#[test]
fn a_joined_childs_claim_against_a_task_that_overrides_it() {
    model(1, || {
        let scales = Scales::new(2);
        let joining = Gate::default();
        let inner = scales.clone();
        let announce = joining.opener();
        let parent = scales.submit(0, move || {
            let child = inner.submit(6, || ());
            announce();
            child.blocking_join().unwrap();
        });
        joining.pass();
        // Once the pool is paused, only the joiner can run the child.
        let pool = scales.pool.clone();
        let rival = scales.pool.task().priority(1).weight(6).submit(move || pool.pause());
        parent.blocking_join().unwrap();
        scales.pool.resume();
        rival.blocking_join().unwrap();
        scales.clean_up();
    });
}

#[test]
fn a_turn_that_shares_pass_on_against_cancel() {
    model(2, || {
        let scales = Scales::new(1);
        let lanes = scales.pool.lanes(2, 2).with_shares(|key: &u32| *key);
        let ran = Count::default();
        scales.pool.pause();
        let handles = [1, 1, 2, 2].map(|key| lanes.task(key).weight(6).submit(ran.task()));
        scales.pool.resume();
        let is_cancelled = handles[2].cancel();
        let returned = handles.into_iter().flat_map(JoinHandle::blocking_join).count();
        assert_eq!(returned, 4 - usize::from(is_cancelled));
        assert_eq!(ran.get(), returned);
        scales.clean_up();
    });
}
