use std::sync::{Arc, Mutex};
use std::thread;

use surgepool::*;

use crate::support::*;

/// One busy thread and an empty queue of `capacity`.
fn busy(capacity: usize, policy: RejectionPolicy) -> (ThreadPool, Gate) {
    let pool = bounded(1, capacity).rejection_policy(policy).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    (pool, gate)
}

pub fn policies() -> [RejectionPolicy; 5] {
    use RejectionPolicy::*;
    [Abort, CallerRuns, Discard, DiscardOldest, RejectionPolicy::custom(|task, _| task.run())]
}

#[test]
fn abort_refuses_through_the_handle_or_gives_the_closure_back() {
    let ((pool, gate), drops) = (busy(0, RejectionPolicy::Abort), Count::new());
    let handle = pool.submit(drops.holder());
    assert!(handle.is_finished() && drops.get() == 1);
    let error = wait(handle).unwrap_err();
    assert!(error.is_rejected() && error.reject_reason() == Some(RejectReason::Saturated));
    let refused = pool.execute(drops.holder()).unwrap_err();
    assert_eq!(refused.to_string(), "task was rejected: the pool is saturated");
    assert_eq!(drops.get(), 1);
    refused.into_inner()();
    assert_eq!((drops.get(), pool.stats().rejected, pool.stats().accepted), (2, 2, 1));
    gate.open();
}

#[test]
fn try_submit_ignores_the_policy() {
    for policy in policies() {
        let (pool, gate) = busy(1, policy);
        let queued = pool.submit(|| 1);
        let error = pool.try_submit(|| 2).unwrap_err();
        assert_eq!((error.reason(), error.into_inner()()), (RejectReason::Saturated, 2));
        gate.open();
        assert_eq!(wait(queued).unwrap(), 1);
    }
}

#[test]
fn caller_runs_on_the_submitting_thread_and_is_not_counted() {
    let (pool, gate) = busy(0, RejectionPolicy::CallerRuns);
    assert_eq!(wait(pool.submit(|| thread::current().id())).unwrap(), thread::current().id());
    assert!(wait(pool.submit(|| boom())).unwrap_err().is_panic());
    let s = pool.stats();
    assert_eq!((s.accepted, s.completed, s.panicked, s.rejected), (1, 0, 0, 0));
    gate.open();
}

#[test]
fn discard_resolves_the_newcomer_and_drops_its_captures_once() {
    let ((pool, gate), drops) = (busy(0, RejectionPolicy::Discard), Count::new());
    assert!(wait(pool.submit(drops.holder())).unwrap_err().is_discarded());
    pool.execute(drops.holder()).unwrap();
    assert_eq!((drops.get(), pool.stats().discarded, pool.stats().rejected), (2, 2, 0));
    gate.open();
}

#[test]
fn discard_oldest_evicts_the_oldest_of_the_lowest_priority() {
    let ((pool, gate), drops) = (busy(3, RejectionPolicy::DiscardOldest), Count::new());
    let submit = |priority| pool.task().priority(priority).submit(drops.holder());
    let [high, low, later_low] = [5, 0, 0].map(submit);
    let equal = submit(0);
    assert!(wait(low).unwrap_err().is_discarded());
    assert!(wait(submit(-1)).unwrap_err().is_discarded());
    assert_eq!((drops.get(), pool.stats().discarded, pool.stats().queued), (2, 2, 3));
    gate.open();
    assert!([high, later_low, equal].into_iter().all(|handle| wait(handle).is_ok()));
    assert_eq!((drops.get(), pool.stats().accepted), (5, 5));
}

#[test]
fn discard_oldest_on_a_hand_off_discards_the_newcomer() {
    let (pool, gate) = busy(0, RejectionPolicy::DiscardOldest);
    assert!(wait(pool.submit(|| ())).unwrap_err().is_discarded());
    gate.open();
}

#[test]
fn discard_oldest_spares_tasks_that_a_free_thread_is_about_to_take() {
    let starting = Gate::new();
    let held = starting.clone();
    let builder = bounded(2, 1).rejection_policy(RejectionPolicy::DiscardOldest);
    let pool = builder.on_thread_start(move || held.pass()).build().unwrap();
    pool.prestart_all_core_threads();
    let [high, first, queued, newest] = [1, 0, 0, 0].map(|n| pool.task().priority(n).submit(|| ()));
    assert!(wait(queued).unwrap_err().is_discarded());
    assert_eq!(pool.queued_tasks().iter().map(TaskInfo::id).collect::<Vec<_>>(), [newest.id()]);
    starting.open();
    assert!([high, first, newest].into_iter().all(|handle| wait(handle).is_ok()));
}

#[test]
fn a_custom_policy_may_run_keep_or_drop_the_task() {
    let kept = Arc::new(Mutex::new(Vec::new()));
    let store = kept.clone();
    let (pool, gate) = busy(0, RejectionPolicy::Abort);
    pool.set_rejection_policy(RejectionPolicy::custom(move |task, pool| {
        assert_eq!(pool.stats().active, 1);
        store.lock().unwrap().push(task);
    }));
    let [run, dropped, cancelled] = ["a", "b", "c"].map(|n| pool.task().name(n).submit(move || n));
    assert!(cancelled.cancel() && !run.is_finished());
    for task in kept.lock().unwrap().drain(..) {
        if task.info().name() != Some("b") {
            task.run();
        }
    }
    assert_eq!(wait(run).unwrap(), "a");
    assert!(wait(dropped).unwrap_err().is_cancelled());
    assert!(wait(cancelled).unwrap_err().is_cancelled());
    assert_eq!(pool.stats().rejected, 3);
    gate.open();
}

#[test]
fn after_shutdown_every_policy_refuses() {
    for policy in policies() {
        let (pool, gate) = busy(0, policy);
        pool.shutdown();
        let reason = |handle: JoinHandle<()>| wait(handle).unwrap_err().reject_reason().unwrap();
        assert_eq!(reason(pool.submit(|| ())), RejectReason::Shutdown);
        assert_eq!(reason(pool.schedule(HOUR, || ())), RejectReason::Shutdown);
        assert_eq!(pool.execute(|| ()).unwrap_err().reason(), RejectReason::Shutdown);
        assert_eq!(pool.try_submit(|| ()).unwrap_err().reason(), RejectReason::Shutdown);
        assert!(wait(pool.run(|| ())).unwrap_err().is_rejected());
        assert_eq!(pool.stats().rejected, 5);
        gate.open();
    }
}

#[test]
fn a_finished_task_has_given_back_its_room_and_been_counted() {
    let pool = bounded(1, 0).build().unwrap();
    for n in 1..=5000 {
        wait(pool.try_submit(|| ()).unwrap()).unwrap();
        assert_eq!((pool.stats().completed, pool.stats().active), (n, 0));
    }
}

#[test]
fn the_room_and_the_counts_are_back_even_for_the_waker() {
    let pool = bounded(1, 0).build().unwrap();
    let (gate, seen) = (Gate::new(), Log::new());
    let pass = gate.task();
    let mut handle = pool.submit(move || {
        pass();
        boom()
    });
    let (inner, log) = (pool.clone(), seen.clone());
    let waker = waker(move || {
        let (s, running) = (inner.stats(), inner.running_tasks().len());
        log.push((
            s.completed,
            s.panicked,
            s.active,
            s.idle,
            running,
            inner.execute(|| ()).is_ok(),
        ));
    });
    let pending = std::pin::Pin::new(&mut handle).poll(&mut std::task::Context::from_waker(&waker));
    assert!(pending.is_pending());
    gate.open();
    until(|| !seen.get().is_empty());
    assert_eq!(seen.get(), [(1, 1, 0, 1, 0, true)]);
}
