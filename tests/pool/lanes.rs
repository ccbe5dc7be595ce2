//! Lanes: a limit and an order for each key.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, mpsc};
use std::thread;

use surgepool::*;
use tokio_test::assert_pending;
use tokio_test::task::spawn;

use crate::support::*;

/// Takes one slot of `key` until the gate is opened.
fn block<K>(lanes: &Lanes<K>, key: K) -> (Gate, JoinHandle<()>)
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
{
    let gate = Gate::new();
    let handle = lanes.task(key).submit(gate.task());
    gate.await_arrivals(1);
    (gate, handle)
}

#[test]
fn a_keys_tasks_run_one_at_a_time_in_order_whatever_their_priorities() {
    let (pool, logs) = (ThreadPool::fixed(4), [(); 3].map(|()| (Log::new(), Peak::default())));
    let lanes = pool.lanes(1, usize::MAX);
    for n in 0..3_000 {
        let (log, peak) = logs[n % 3].clone();
        let task = move || peak.during(log.task(n));
        lanes.clone().task(n % 3).priority(n as i32 % 5).execute(task).unwrap();
    }
    wait(pool.idle());
    for (key, (log, peak)) in logs.iter().enumerate() {
        assert!(log.get().into_iter().eq((key..3_000).step_by(3)) && peak.get() == 1);
    }
}

#[test]
fn a_key_uses_its_whole_limit_and_other_keys_and_lanes_go_past_it() {
    let (pool, gate) = (ThreadPool::new(), Gate::new());
    let lanes = pool.lanes(3, 10);
    let handles = [(); 5].map(|()| lanes.task("a").submit(gate.task()));
    gate.await_arrivals(3);
    wait(lanes.task("b").run(|| ())).unwrap();
    wait(pool.lanes(1, 0).task("a").run(|| ())).unwrap();
    assert_eq!((gate.arrived(), pool.stats().queued, pool.stats().accepted), (3, 2, 7));
    assert!(
        pool.queued_tasks().iter().map(TaskInfo::id).eq(handles[3..].iter().map(JoinHandle::id))
    );
    gate.open();
}

#[test]
fn tasks_in_a_lane_take_none_of_the_pools_room_and_inherit_it_in_turn() {
    let (pool, log) = (bounded(1, 1).build().unwrap(), Log::new());
    let lanes = pool.lanes(1, 10);
    let (gate, _) = block(&lanes, 'a');
    for (key, n) in [('a', 1), ('a', 2), ('a', 3), ('b', 1), ('b', 2), ('b', 3)] {
        lanes.task(key).execute(log.task(format!("{key}{n}"))).unwrap();
    }
    gate.open();
    wait(pool.idle());
    assert_eq!(log.get(), ["b1", "a1", "b2", "a2", "b3", "a3"]);
}

#[test]
fn a_slot_is_free_when_the_closure_ends_not_when_its_caller_gives_up() {
    let (pool, gate, ran) = (ThreadPool::new(), Gate::new(), Count::new());
    let lanes = pool.lanes(1, 1);
    let mut impatient = spawn(lanes.task(()).run(gate.task()));
    assert_pending!(impatient.poll());
    gate.await_arrivals(1);
    drop(impatient);
    let next = lanes.task(()).submit(ran.task());
    wait(pool.submit(|| ())).unwrap();
    assert_eq!((ran.get(), pool.stats().queued), (0, 1));
    gate.open();
    wait(next).unwrap();
}

#[test]
fn a_resolved_handle_has_given_back_its_slot() {
    let pool = ThreadPool::fixed(2);
    let (lanes, gate) = (pool.lanes(2, 0), Gate::new());
    // This keeps the key in use throughout.
    lanes.task(()).execute(gate.task()).unwrap();
    (0..2_000).for_each(|_| wait(lanes.task(()).submit(|| ())).unwrap());
    gate.open();
}

#[test]
fn a_full_lane_or_pool_refuses_without_the_policy_and_run_waits() {
    for policy in
        [RejectionPolicy::CallerRuns, RejectionPolicy::Discard, RejectionPolicy::DiscardOldest]
    {
        let (pool, log) = (bounded(1, 1).rejection_policy(policy).build().unwrap(), Log::new());
        let lanes = pool.lanes(1, 1);
        let (gate, _) = block(&lanes, "full lane");
        lanes.task("full lane").execute(log.task("held")).unwrap();
        pool.execute(log.task("queued")).unwrap();
        for key in ["full lane", "full pool"] {
            let reasons = [
                wait(lanes.task(key).submit(log.task("no"))).unwrap_err().reject_reason().unwrap(),
                lanes.task(key).try_submit(log.task("no")).unwrap_err().reason(),
                lanes.task(key).execute(log.task("no")).unwrap_err().reason(),
            ];
            assert_eq!(reasons, [RejectReason::Saturated; 3]);
        }
        let mut runs = ["full lane", "full pool"].map(|k| spawn(lanes.task(k).run(log.task(k))));
        assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
        let stats = pool.stats();
        assert_eq!((stats.waiting, stats.accepted, stats.rejected), (2, 3, 6));
        gate.open();
        wait(pool.idle());
        assert_eq!(log.get(), ["queued", "held", "full pool", "full lane"]);
    }
}

#[test]
fn callers_that_wait_for_a_lane_keep_their_order_without_being_polled() {
    for capacity in [0, 2] {
        let (pool, log) = (ThreadPool::fixed(2), Log::new());
        let lanes = pool.lanes(1, capacity);
        let (gate, _) = block(&lanes, ());
        let mut runs: Vec<_> = (0..9).map(|n| spawn(lanes.task(()).run(log.task(n)))).collect();
        assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
        drop((runs.remove(5), runs.remove(1)));
        assert_eq!((pool.stats().queued, pool.stats().waiting), (capacity, 7 - capacity));
        gate.open();
        wait(pool.idle());
        assert_eq!(log.get(), [0, 2, 3, 4, 6, 7, 8]);
    }
}

#[test]
fn a_key_that_is_always_busy_cannot_keep_the_pools_only_room() {
    let (pool, log) = (bounded(1, 0).build().unwrap(), Log::new());
    let lanes = pool.lanes(1, 2);
    let (gate, _) = block(&lanes, "hog");
    let mut runs: Vec<_> =
        (0..50).map(|_| lanes.task("hog").run(log.task("hog"))).map(spawn).collect();
    runs.push(spawn(lanes.task("other").run(log.task("other"))));
    assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
    gate.open();
    wait(pool.idle());
    assert_eq!(log.get()[..4], ["hog", "hog", "other", "hog"]);
}

#[test]
fn a_task_in_a_lane_can_be_cancelled_or_time_out_and_the_rest_go_on() {
    let (pool, dropped) = (ThreadPool::new(), Count::new());
    let lanes = pool.lanes(1, 2);
    let (gate, _) = block(&lanes, ());
    assert!(lanes.task(()).submit(dropped.holder()).cancel());
    let last = lanes.task(()).submit(|| 7);
    let held = lanes.task(()).timeout(ms(1)).submit(dropped.holder());
    let waiting = wait(lanes.task(()).timeout(ms(1)).run(dropped.holder()));
    assert!(waiting.unwrap_err().is_expired() && wait(held).unwrap_err().is_expired());
    assert_eq!((dropped.get(), pool.stats().queued), (3, 1));
    gate.open();
    assert_eq!(wait(last).unwrap(), 7);
}

#[test]
fn a_slot_is_passed_on_however_its_task_ends() {
    let pool = bounded(1, 4).rejection_policy(RejectionPolicy::DiscardOldest).build().unwrap();
    let (lanes, (gate, _)) = (pool.lanes(1, 1), occupy(&pool, 1));
    let returns = lanes.task(0).submit(|| ());
    let cancelled = lanes.task(1).submit(|| ());
    let panics = lanes.task(2).submit(|| boom());
    let expires = lanes.task(3).timeout(ms(1)).submit(|| ());
    let heirs = [0, 1, 2, 3].map(|key| lanes.task(key).submit(move || key));
    assert!(cancelled.cancel() && wait(expires).unwrap_err().is_expired());
    // No policy applies to a task of a lane, so the newcomer finds none to evict.
    assert!(wait(pool.submit(|| ())).unwrap_err().is_discarded());
    gate.open();
    wait(returns).unwrap();
    assert!(wait(panics).unwrap_err().is_panic());
    assert_eq!(heirs.map(|heir| wait(heir).unwrap()), [0, 1, 2, 3]);
}

#[test]
fn a_worker_that_stalls_in_a_waker_does_not_hold_up_its_lane() {
    for limit in [None, Some(2)] {
        let pool = ThreadPool::fixed(2);
        let mut config = pool.config();
        config.cpu_limit = limit;
        pool.set_config(config).unwrap();
        let lanes = pool.lanes(1, 1);
        let (gate, mut first) = block(&lanes, ());
        let next = lanes.task(()).submit(|| ());
        let stall = stall_in_waker(&mut first);
        gate.open();
        stall.await_arrivals(1);
        wait(next).unwrap();
        stall.open();
    }
}

#[test]
fn a_worker_that_stalls_in_a_waker_does_not_hold_up_a_join_behind_its_lane() {
    let pool = ThreadPool::fixed(2);
    let lanes = pool.lanes(1, 1);
    let (gate, mut first) = block(&lanes, ());
    let next = lanes.task(()).submit(|| ());
    let joiner = pool.submit(|| next.blocking_join());
    let stall = stall_in_waker(&mut first);
    gate.open();
    stall.await_arrivals(1);
    wait(joiner).unwrap().unwrap();
    stall.open();
}

#[test]
fn callers_that_give_up_cannot_make_a_lane_overfill_the_queue() {
    let pool = bounded(1, 1).build().unwrap();
    let (lanes, (gate, _)) = (pool.lanes(1, 8), occupy(&pool, 1));
    pool.submit(|| ());
    let mut survivors = Vec::new();
    for key in 0..20 {
        let mut runs = [(); 3].map(|()| spawn(lanes.task(key).run(|| ())));
        assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
        let [first, second, third] = runs;
        drop((first, second));
        survivors.push(third);
    }
    assert_eq!((pool.stats().queued, pool.stats().waiting), (1, 20));
    gate.open();
    survivors.into_iter().for_each(|run| wait(run).unwrap());
}

#[test]
fn a_lane_accepts_its_waiting_callers_once_the_line_is_empty() {
    let pool = bounded(1, 0).build().unwrap();
    let lanes = pool.lanes(1, 8);
    let (gate, _) = block(&lanes, ());
    let (mut plain, mut behind) = (spawn(pool.run(|| ())), spawn(lanes.task(()).run(|| 7)));
    assert!(plain.poll().is_pending() && behind.poll().is_pending() && pool.stats().waiting == 2);
    drop(plain);
    assert_eq!((pool.stats().queued, pool.stats().waiting), (1, 0));
    pool.shutdown();
    gate.open();
    assert_eq!(wait(behind).unwrap(), 7);
}

#[test]
fn busy_series_do_not_starve_a_caller_that_waits_for_their_lane() {
    let (pool, runs) = (ThreadPool::new(), Count::new());
    let lanes = pool.lanes(1, 0);
    for _ in 0..3 {
        let (tick, period) = (runs.task(), ms(1) / 100);
        lanes.task(()).schedule_at_fixed_rate(ms(0), period, move || _ = (tick(), let_pass(ms(1))));
    }
    until(|| runs.get() > 3);
    wait(lanes.task(()).run(|| ())).unwrap();
    finish(&pool);
}

#[test]
fn shutdown_runs_a_lane_and_refuses_the_callers_that_wait_for_it() {
    let (pool, log) = (ThreadPool::fixed(2), Log::new());
    let lanes = pool.lanes(1, 3);
    let (gate, _) = block(&lanes, ());
    (0..3).for_each(|n| lanes.task(()).execute(log.task(n)).unwrap());
    let (mut waiter, mut idle) = (spawn(lanes.task(()).run(log.task(9))), spawn(pool.idle()));
    assert!(waiter.poll().is_pending() && idle.poll().is_pending());
    pool.shutdown();
    assert_eq!(wait(waiter).unwrap_err().reject_reason(), Some(RejectReason::Shutdown));
    assert_eq!(lanes.task(()).execute(|| ()).unwrap_err().reason(), RejectReason::Shutdown);
    gate.open();
    wait(idle);
    assert_eq!(log.get(), [0, 1, 2]);
    finish(&pool);
}

#[test]
fn shutdown_now_hands_each_keys_tasks_back_in_order() {
    let (pool, log) = (ThreadPool::single(), Log::new());
    let (lanes, (gate, _)) = (pool.lanes(2, 9), occupy(&pool, 1));
    for n in 0..12 {
        lanes.task(n % 2).priority(n / 4).execute(log.task(n)).unwrap();
    }
    pool.shutdown_now().into_iter().for_each(Task::run);
    for key in 0..2 {
        let order: Vec<_> = log.get().into_iter().filter(|n| n % 2 == key).collect();
        assert_eq!(order, (key..12).step_by(2).collect::<Vec<_>>());
    }
    gate.open();
    finish(&pool);
}

#[test]
fn a_scheduled_task_joins_its_lane_when_due_even_if_that_is_full() {
    let (pool, log) = (ThreadPool::new(), Log::new());
    let lanes = pool.lanes(1, 0);
    let distant = lanes.task(()).schedule(HOUR, || ());
    let (gate, _) = block(&lanes, ());
    let due = lanes.task(()).schedule(ms(1), log.task("due"));
    until(|| pool.stats().queued == 1);
    assert!(log.get().is_empty() && distant.cancel());
    gate.open();
    wait(due).unwrap();
}

#[test]
fn a_series_has_its_slot_only_during_each_run() {
    let (pool, peak, runs) = (ThreadPool::new(), Peak::default(), Count::new());
    let (lanes, ticks, tick) = (pool.lanes(1, 0), peak.clone(), runs.task());
    let series =
        lanes.task(()).schedule_with_fixed_delay(ms(0), ms(1), move || ticks.during(&tick));
    while runs.get() < 5 {
        let peak = peak.clone();
        wait(lanes.task(()).run(move || peak.during(thread::yield_now))).unwrap();
    }
    series.abort();
    assert_eq!(peak.get(), 1);
}

#[test]
fn time_in_a_lane_does_not_count_toward_the_target_delay() {
    let pool = sized(2, 2).build().unwrap();
    let lanes = pool.lanes(1, 1);
    let ((gate, _), (other, _)) = (block(&lanes, ()), occupy(&pool, 1));
    let held = lanes.task(()).submit(|| ());
    reconfigure(&pool, |config| config.target_delay = Some(ms(1)));
    assert!(wait(pool.submit(|| ())).unwrap_err().is_rejected());
    assert!(!held.is_finished());
    reconfigure(&pool, |config| config.target_delay = None);
    [gate, other].iter().for_each(Gate::open);
    wait(held).unwrap();
}

#[test]
fn a_worker_that_joins_a_held_task_runs_those_ahead_of_it_first() {
    let (pool, log) = (ThreadPool::single(), Log::new());
    let (lanes, inner) = (pool.lanes(1, 9), log.clone());
    let parent = pool.submit(move || {
        let [.., last] = [0, 1, 2].map(|n| lanes.task(()).submit(inner.task(n)));
        last.blocking_join().unwrap();
        inner.push(3);
    });
    wait(parent).unwrap();
    assert_eq!(log.get(), [0, 1, 2, 3]);
}

#[test]
fn a_worker_that_joins_a_held_task_runs_one_that_is_waiting_for_its_own_room() {
    let (pool, log) = (bounded(1, 0).build().unwrap(), Log::new());
    let (lanes, (send, receive)) = (pool.lanes(1, 0), mpsc::channel::<JoinHandle<()>>());
    let parent = pool.submit(move || receive.recv().unwrap().blocking_join());
    let mut ahead = spawn(lanes.task(()).run(log.task(0)));
    assert_pending!(ahead.poll());
    let held = lanes.task(()).schedule(ms(0), log.task(1));
    until(|| pool.stats().queued == 1);
    send.send(held).unwrap();
    wait(parent).unwrap().unwrap();
    assert_eq!((log.get(), pool.stats().accepted), (vec![0, 1], 3));
}

#[test]
fn a_worker_that_joins_a_held_task_runs_one_whose_thread_failed_to_start() {
    let (spawns, factory, log) = (Count::new(), Gate::new(), Log::new());
    let held = factory.clone();
    let builder = sized(0, 2).thread_factory(move |worker| match spawns.add() {
        1 => crate::support::spawn(worker),
        _ => (held.pass(), no_threads()).1,
    });
    let (pool, (send, receive)) = (builder.build().unwrap(), mpsc::channel::<JoinHandle<()>>());
    let (lanes, joining) = (pool.lanes(1, 1), Count::new());
    let (announce, inner, first) = (joining.task(), lanes.clone(), log.task(0));
    let parent = pool.submit(move || (receive.recv().unwrap(), announce()).0.blocking_join());
    let submitter = thread::spawn(move || inner.task(()).submit(first));
    factory.await_arrivals(1);
    send.send(lanes.task(()).submit(log.task(1))).unwrap();
    until(|| joining.get() == 1);
    factory.open();
    wait(parent).unwrap().unwrap();
    assert!(submitter.join().unwrap().is_finished() && log.get() == [0, 1]);
}

#[test]
fn every_worker_may_join_a_task_of_one_lane() {
    let (pool, ran) = (ThreadPool::fixed(8), Count::new());
    let lanes = pool.lanes(2, usize::MAX);
    let parents = [(); 8].map(|()| {
        let (lanes, task) = (lanes.clone(), ran.task());
        let join_last = move |_| {
            let [.., last] = [(); 3].map(|()| lanes.task(()).submit(task.clone()));
            last.blocking_join().unwrap()
        };
        pool.submit(move || (0..50).for_each(join_last))
    });
    parents.into_iter().for_each(|parent| wait(parent).unwrap());
    wait(pool.idle());
    assert_eq!(ran.get(), 8 * 50 * 3);
}

/// Every key has the same hash, and each of its methods takes the pool's lock.
#[derive(Clone)]
struct Nosy(u8, ThreadPool, Arc<()>);

impl Hash for Nosy {
    fn hash<H: Hasher>(&self, _: &mut H) {
        self.1.stats();
    }
}

impl PartialEq for Nosy {
    fn eq(&self, other: &Nosy) -> bool {
        self.1.stats();
        self.0 == other.0
    }
}

impl Eq for Nosy {}

impl Drop for Nosy {
    fn drop(&mut self) {
        self.1.stats();
    }
}

#[test]
fn a_key_may_use_the_pool_and_is_dropped_with_its_last_task() {
    within(|| {
        let (pool, alive) = (ThreadPool::new(), Arc::new(()));
        let (lanes, key) = (pool.lanes(1, 1), |n| Nosy(n, pool.clone(), alive.clone()));
        let blocked = [0, 1].map(|n| block(&lanes, key(n)));
        let held = [0, 1].map(|n| lanes.task(key(n)).submit(|| ()));
        assert!(lanes.task(key(1)).try_submit(|| ()).is_err() && held[0].cancel());
        blocked.iter().for_each(|(gate, _)| gate.open());
        wait(pool.idle());
        assert_eq!(Arc::strong_count(&key(0).2), 2);
    });
}

#[test]
fn lanes_keep_their_pool_alive() {
    let lanes = ThreadPool::single().lanes(1, 0);
    assert_eq!(wait(lanes.task(()).run(|| 7)).unwrap(), 7);
}

#[test]
#[should_panic = "the limit of a lane must be above zero"]
fn a_limit_of_zero_panics() {
    ThreadPool::new().lanes::<()>(0, 1);
}

#[test]
fn a_quiet_key_or_a_plain_task_goes_ahead_of_backlogs_which_keep_every_other_turn() {
    let (pool, log) = (ThreadPool::single(), Log::new());
    let (lanes, (gate, _)) = (pool.lanes(50, 0), occupy(&pool, 1));
    (0..50).for_each(|_| lanes.task(0).execute(log.task('b')).unwrap());
    (1..3).for_each(|key| lanes.task(key).execute(log.task('q')).unwrap());
    pool.execute(log.task('p')).unwrap();
    gate.open();
    wait(pool.idle());
    assert_eq!(String::from_iter(&log.get()[..9]), "bbqbqbpbb");
}

#[test]
fn a_quiet_key_gets_a_turn_in_a_bounded_pool_that_busy_keys_fill() {
    for way in 0..3 {
        let (pool, gate, log) = (bounded(4, 4).build().unwrap(), Gate::new(), Log::new());
        let lanes = pool.lanes(4, 1_000);
        for key in [0, 1].repeat(1_000) {
            let (pass, note) = (gate.task(), log.task(key));
            lanes.task(key).execute(move || _ = (pass(), note())).unwrap();
        }
        gate.await_arrivals(4);
        // The queue's order is what is tested, so the others must not run on while this starts.
        reconfigure(&pool, |config| (config.core_threads, config.max_threads) = (1, 1));
        let mut run = spawn(match way {
            0 => lanes.task(2).run(log.task(2)),
            _ => pool.task().run(log.task(2)),
        });
        match way {
            2 => lanes.task(2).execute(log.task(2)).unwrap(),
            _ => assert!(run.poll().is_pending()),
        }
        gate.open();
        wait(pool.idle());
        assert!(log.get().iter().position(|key| *key == 2).unwrap() < 12);
    }
}
