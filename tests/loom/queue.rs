//! Priorities, permits, and admitting the callers that wait for capacity.

use super::*;

#[test]
fn a_resolved_handle_has_given_back_its_room() {
    model(3, || {
        let pool = sized(1, 1).queue_capacity(0).build().unwrap();
        pool.submit(|| ()).blocking_join().unwrap();
        let permit = pin!(pool.reserve()).poll(&mut Context::from_waker(Waker::noop()));
        assert!(permit.is_ready());
        clean_up(&pool);
    });
}

#[test]
fn a_permit_against_a_dropped_waiter() {
    model(4, || {
        let pool = sized(1, 1).queue_capacity(0).build().unwrap();
        let held = pool.blocking_reserve().unwrap();
        let mut quitter = Box::pin(pool.reserve());
        assert!(quitter.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        let next = beside(&pool, |pool| pool.blocking_reserve().is_ok());
        let releaser = thread::spawn(move || drop(held));
        drop(quitter);
        assert!(next.join().unwrap());
        releaser.join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_permit_against_a_finishing_task() {
    model(3, || {
        let pool = sized(1, 1).queue_capacity(0).build().unwrap();
        pool.execute(|| ()).unwrap();
        pool.blocking_reserve().unwrap().submit(|| ()).blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_permit_against_shutdown() {
    model(2, || {
        let (pool, ran) = (sized(1, 1).queue_capacity(0).build().unwrap(), Count::default());
        pool.execute(|| ()).unwrap();
        let task = ran.task();
        let waiter = beside(&pool, |pool| {
            pool.blocking_reserve().is_ok_and(|permit| permit.submit(task).blocking_join().is_ok())
        });
        finish(&pool);
        let at_the_end = ran.get();
        assert_eq!(at_the_end, usize::from(waiter.join().unwrap()));
    });
}

/// A `run` that has been polled once, and is never polled again.
pub fn as_waiter<'a, T: Send + 'static>(
    builder: TaskBuilder<'a>,
    f: impl FnOnce() -> T + Send + 'static,
) -> std::pin::Pin<Box<dyn Future<Output = Result<T, JoinError>> + 'a>> {
    let mut run = Box::pin(builder.run(f));
    match run.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        std::task::Poll::Ready(result) => Box::pin(std::future::ready(result)),
        std::task::Poll::Pending => run,
    }
}

#[test]
fn admitting_a_waiter_against_finishing_tasks() {
    for capacity in [0, 1] {
        model(2, move || {
            let (pool, gate) =
                (sized(1, 1).queue_capacity(capacity).build().unwrap(), Gate::default());
            pool.execute(|| ()).unwrap();
            let _runs = [as_waiter(pool.task(), || ()), as_waiter(pool.task(), gate.opener())];
            gate.pass();
            clean_up(&pool);
            assert_eq!(pool.stats().accepted, 3);
        });
    }
}

#[test]
fn admitting_a_waiter_against_a_dropped_run() {
    model(3, || {
        let (pool, ran) = (sized(1, 1).queue_capacity(0).build().unwrap(), Count::default());
        let gate = Gate::default();
        pool.execute(|| ()).unwrap();
        let quitter = as_waiter(pool.task(), ran.task());
        let _next = as_waiter(pool.task(), gate.opener());
        drop(quitter);
        gate.pass();
        clean_up(&pool);
        let s = pool.stats();
        assert_eq!((s.completed, s.accepted), (2 + ran.get() as u64, s.completed + s.cancelled));
    });
}

#[test]
fn admitting_a_waiter_against_a_timeout() {
    model(2, || {
        let (pool, ran) = (sized(1, 1).queue_capacity(0).build().unwrap(), Count::default());
        pool.execute(|| ()).unwrap();
        let run = as_waiter(pool.task().timeout(SOON), ran.task());
        let expired = interrupt::block_on(run).unwrap().is_err_and(|error| error.is_expired());
        clean_up(&pool);
        assert_eq!((ran.get(), pool.stats().expired), (usize::from(!expired), u64::from(expired)));
    });
}

#[test]
fn admitting_a_waiter_against_a_resize() {
    model(1, || {
        let (pool, gate) = (sized(1, 1).queue_capacity(0).build().unwrap(), Gate::default());
        let mut config = pool.config();
        config.max_threads = 2;
        let blocked = pool.submit(gate.passer());
        let resizer = beside(&pool, move |pool| pool.set_config(config).unwrap());
        let _run = as_waiter(pool.task(), gate.opener());
        blocked.blocking_join().unwrap();
        resizer.join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn admitting_a_waiter_against_both_shutdowns() {
    for now in [false, true] {
        model(2, move || {
            let (pool, ran) = (sized(1, 1).queue_capacity(0).build().unwrap(), Count::default());
            pool.execute(|| ()).unwrap();
            let run = as_waiter(pool.task(), ran.task());
            if now {
                pool.shutdown_now();
            }
            finish(&pool);
            let at_the_end = ran.get();
            let result = interrupt::block_on(run).unwrap();
            assert_eq!((at_the_end, pool.stats().waiting), (usize::from(result.is_ok()), 0));
            assert!(now || result.is_ok() || pool.stats().rejected == 1);
        });
    }
}

#[test]
fn an_urgent_task_against_a_worker_taking_its_next() {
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
fn an_enqueue_against_a_finishing_task() {
    model(3, || {
        let pool = sized(1, 1).queue_capacity(0).build().unwrap();
        let gate = Gate::default();
        pool.execute(|| ()).unwrap();
        // The task cannot end before `enqueue` returns, so only its acceptance can wake the caller.
        let handle = interrupt::block_on(pool.enqueue(gate.passer())).unwrap().unwrap();
        gate.open();
        handle.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn an_enqueue_against_a_shutdown() {
    model(2, || {
        let pool = sized(1, 1).queue_capacity(0).build().unwrap();
        let runs = Count::default();
        pool.execute(|| ()).unwrap();
        let closer = beside(&pool, |pool| pool.shutdown());
        if let Err(refused) = interrupt::block_on(pool.enqueue(runs.task())).unwrap() {
            refused.into_inner()();
        }
        closer.join().unwrap();
        clean_up(&pool);
        assert_eq!(runs.get(), 1);
    });
}
