//! Pools with random settings, and with hooks and a factory that sometimes fail.

use super::*;

pub fn policy(rng: &mut Rng, books: &Books) -> RejectionPolicy {
    match rng.u8(..6) {
        1 | 2 if books.is_gentle => RejectionPolicy::Abort,
        0 => RejectionPolicy::CallerRuns,
        1 => RejectionPolicy::Discard,
        2 => RejectionPolicy::DiscardOldest,
        3 => RejectionPolicy::custom(|task, _| {
            if fastrand::bool() {
                run_as_holder(task)
            }
        }),
        _ => RejectionPolicy::Abort,
    }
}

pub fn config(rng: &mut Rng, books: &Books) -> Config {
    let mut config = Config::default();
    config.max_threads = rng.usize(1..=6);
    config.core_threads = rng.usize(..=config.max_threads);
    config.keep_alive = micros(rng, 300);
    config.core_timeout = rng.bool() && !config.keep_alive.is_zero();
    config.queue_capacity = [None, None, Some(0), Some(3), Some(200)][rng.usize(..5)];
    config.growth = if rng.bool() { Growth::Eager } else { Growth::QueueFirst };
    config.cpu_limit = [None, None, Some(1), Some(2)][rng.usize(..4)];
    let target = micros(rng, 100) + Duration::from_nanos(1);
    config.target_delay = (!books.is_gentle && rng.u8(..3) == 0).then_some(target);
    config
}

pub fn build(rng: &mut Rng, books: &Arc<Books>) -> ThreadPool {
    let rarely_panic = || {
        if fastrand::u8(..) == 0 {
            boom()
        }
    };
    let [a, b, c, d, e, f] = [(); 6].map(|()| books.clone());
    let mut builder =
        ThreadPool::builder().config(config(rng, books)).rejection_policy(policy(rng, books));
    if let Some(limit) = books.weight_limit {
        builder = builder.weight_limit(limit);
    }
    builder
        .spin(rng.bool())
        .profile(true)
        .run_delayed_after_shutdown(rng.bool())
        .before_task(move |task| {
            // A run with no known wait goes uncounted, which the books then show.
            a.before_hooks.fetch_add(u64::from(task.waited().is_some()), Relaxed);
        })
        .after_task(move |_, outcome| {
            add(&b.after_hooks);
            b.panicked_hooks.fetch_add(u64::from(outcome == Outcome::Panicked), Relaxed);
            rarely_panic()
        })
        .on_thread_start(move || {
            add(&c.starts);
            rarely_panic()
        })
        .on_thread_stop(move || {
            add(&d.stops);
            rarely_panic()
        })
        .on_stuck_task(micros(rng, 500), move |task| {
            assert!(task.running_for().is_some());
            rarely_panic()
        })
        .on_unobserved_panic(move |_, _| {
            add(&e.panics_seen);
            rarely_panic()
        })
        .thread_factory(move |worker| {
            let fault = if f.is_gentle { 3 } else { fastrand::u8(..40) };
            f.factory_failures.fetch_add(u64::from(fault < 3), Relaxed);
            match fault {
                0 => no_threads(),
                1 => boom(),
                2 => Ok(thread::spawn(move || drop(worker))),
                _ => spawn(worker),
            }
        })
        .build()
        .unwrap()
}
