use std::sync::{Arc, Mutex};
use std::thread;

use surgepool::*;

use crate::support::*;

const NO_THREAD: Option<RejectReason> = Some(RejectReason::SpawnFailed);

#[test]
fn with_no_thread_every_kind_of_failure_gives_the_closure_back() {
    let builders = [
        sized(1, 1).thread_factory(|_| no_threads()),
        sized(1, 1).thread_factory(|_| boom()),
        sized(1, 1).thread_factory(|_| Ok(thread::spawn(|| ()))),
        sized(1, 1).stack_size(usize::MAX / 16 * 15),
        sized(1, 1).stack_size(usize::MAX),
    ];
    for builder in builders {
        let pool = builder.build().unwrap();
        let error = pool.try_submit(|| 7).unwrap_err();
        assert_eq!(Some(error.reason()), NO_THREAD);
        assert_eq!(error.into_inner()(), 7);
        assert_eq!(Some(pool.execute(|| ()).unwrap_err().reason()), NO_THREAD);
        assert_eq!(wait(pool.submit(|| ())).unwrap_err().reject_reason(), NO_THREAD);
        assert_eq!(wait(pool.run(|| ())).unwrap_err().reject_reason(), NO_THREAD);
        assert_eq!(pool.prestart_all_core_threads(), 0);
        let s = pool.stats();
        assert_eq!((s.threads, s.largest_threads, s.accepted), (0, 0, 0));
        assert_eq!((s.rejected, s.spawn_failures), (4, 5));
        finish(&pool);
    }
}

#[test]
fn with_another_thread_the_task_is_queued_if_there_is_room() {
    let pool = flaky(bounded(4, 1), |call| call > 1);
    let (gate, _) = occupy(&pool, 1);
    let queued = pool.try_submit(|| 2).unwrap();
    assert_eq!(Some(pool.try_submit(|| 3).unwrap_err().reason()), NO_THREAD);
    gate.open();
    assert_eq!(wait(queued).unwrap(), 2);
    assert_eq!((pool.stats().accepted, pool.stats().spawn_failures), (2, 2));
}

#[test]
fn the_pool_recovers_and_makes_up_for_the_threads_it_missed() {
    let pool = flaky(sized(4, 4), |call| matches!(call, 2 | 3));
    let (gate, _) = occupy(&pool, 1);
    (0..3).for_each(|_| pool.execute(gate.task()).unwrap());
    gate.await_arrivals(4);
    assert_eq!((pool.stats().threads, pool.stats().spawn_failures), (4, 2));
    gate.open();
}

#[test]
fn tasks_queued_behind_a_spawn_that_fails_get_a_try_of_their_own() {
    for second_fails in [false, true] {
        let stall = Gate::new();
        let held = stall.clone();
        let pool = flaky(sized(1, 1), move |call| {
            held.pass();
            call == 1 || second_fails
        });
        thread::scope(|scope| {
            let first = scope.spawn(|| pool.try_submit(|| ()).unwrap_err().reason());
            stall.await_arrivals(1);
            let behind = pool.submit(|| ());
            stall.open();
            assert_eq!(Some(first.join().unwrap()), NO_THREAD);
            let reason = wait(behind).err().map(|error| error.reject_reason());
            assert_eq!(reason, second_fails.then_some(NO_THREAD));
        });
        finish(&pool);
    }
}

#[test]
fn a_worker_dropped_after_the_factory_returned_is_a_failed_spawn() {
    let kept = Arc::new(Mutex::new(Vec::new()));
    let store = kept.clone();
    let builder = sized(1, 1).thread_factory(move |worker| {
        store.lock().unwrap().push(worker);
        Ok(thread::spawn(|| ()))
    });
    let pool = builder.build().unwrap();
    let handle = pool.submit(|| ());
    let worker = kept.lock().unwrap().pop();
    drop(worker);
    assert_eq!(wait(handle).unwrap_err().reject_reason(), NO_THREAD);
    let s = pool.stats();
    assert_eq!((s.threads, s.spawn_failures, s.accepted, s.rejected), (0, 1, 1, 1));
    finish(&pool);
}

#[test]
fn a_worker_that_is_run_after_its_spawn_was_reported_failed_does_nothing() {
    let (kept, calls) = (Arc::new(Mutex::new(None)), Count::new());
    let store = kept.clone();
    let builder = sized(1, 1).thread_factory(move |worker| {
        if calls.add() > 1 {
            return spawn(worker);
        }
        *store.lock().unwrap() = Some(worker);
        no_threads()
    });
    let pool = builder.build().unwrap();
    assert!(pool.try_submit(|| ()).is_err());
    let (gate, _) = occupy(&pool, 1);
    let stale = kept.lock().unwrap().take().unwrap();
    within(move || stale.run());
    assert_eq!((pool.stats().threads, pool.stats().active), (1, 1));
    gate.open();
    finish(&pool);
}

#[test]
fn a_factory_that_reports_failure_for_a_running_worker_loses_nothing() {
    let started = Gate::new();
    let arrival = started.clone();
    let builder = sized(1, 1).thread_factory(move |worker| {
        spawn(worker)?;
        arrival.await_arrivals(1);
        no_threads()
    });
    let pool = builder.build().unwrap();
    let handle = pool.try_submit(started.task()).unwrap();
    started.open();
    wait(handle).unwrap();
    assert_eq!((pool.stats().accepted, pool.stats().spawn_failures), (1, 0));
    finish(&pool);
}

#[test]
fn a_due_task_that_can_get_no_thread_resolves() {
    let pool = flaky(sized(1, 1), |_| true);
    assert_eq!(wait(pool.schedule(ms(1), || ())).unwrap_err().reject_reason(), NO_THREAD);
    finish(&pool);
}

/// The timer and the reaper do not use the factory, so only the OS can refuse them. It does
/// when the address space is too small for one more stack, which only Linux can arrange.
#[test]
#[cfg(target_os = "linux")]
#[cfg_attr(surgepool_emulated, ignore = "qemu ignores a limit on the address space")]
fn timers_and_termination_survive_an_os_that_refuses_every_thread() {
    fn limit_address_space(rlim_cur: libc::rlim_t) {
        let limit = libc::rlimit { rlim_cur, rlim_max: libc::RLIM_INFINITY };
        // SAFETY: `setrlimit` only reads the struct.
        assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) }, 0);
    }
    alone(|| {
        let (pool, other) = (ThreadPool::single(), ThreadPool::single());
        let (gate, _) = occupy(&pool, 1);
        let statm = std::fs::read_to_string("/proc/self/statm").unwrap();
        let pages: libc::rlim_t = statm.split(' ').next().unwrap().parse().unwrap();
        // SAFETY: `sysconf` has no preconditions.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as libc::rlim_t;
        limit_address_space(pages * page + (1 << 20));

        assert_eq!(wait(other.schedule(HOUR, || ())).unwrap_err().reject_reason(), NO_THREAD);
        assert_eq!((other.stats().scheduled, other.stats().spawn_failures), (0, 1));
        assert!(!wait(other.await_termination(ms(5))));
        let overdue = pool.task().timeout(ms(1)).submit(|| ());
        let_pass(ms(1));
        gate.open();
        assert!(wait(overdue).unwrap_err().is_expired());
        finish(&pool);

        limit_address_space(libc::RLIM_INFINITY);
        assert_eq!(wait(other.schedule(ms(1), || 7)).unwrap(), 7);
    });
}

#[test]
fn workers_that_are_dropped_late_do_not_keep_a_submitter_spawning() {
    let (kept, calls) = (Mutex::new(None), Count::new());
    let count = calls.clone();
    let builder = sized(0, 16).thread_factory(move |worker| {
        if count.add() == 1 {
            return spawn(worker);
        }
        let previous = kept.lock().unwrap().replace(worker);
        drop(previous);
        if count.get() == 11 {
            kept.lock().unwrap().take();
        }
        Ok(thread::spawn(|| ()))
    });
    let pool = builder.build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let handles: Vec<_> = (0..10).map(|_| pool.submit(|| ())).collect();
    assert_eq!(calls.get(), 11);
    gate.open();
    assert!(handles.into_iter().all(|handle| wait(handle).is_ok()));
    finish(&pool);
}

#[test]
fn a_task_whose_spawn_fails_after_shutdown_now_is_not_queued() {
    let stall = Gate::new();
    let held = stall.clone();
    let pool = flaky(sized(2, 2), move |call| {
        if call == 2 {
            held.pass();
        }
        call == 2
    });
    let (gate, _) = occupy(&pool, 1);
    thread::scope(|scope| {
        let submitter = scope.spawn(|| pool.try_submit(|| ()).is_err());
        stall.await_arrivals(1);
        pool.shutdown_now();
        stall.open();
        assert!(submitter.join().unwrap());
    });
    gate.open();
}
