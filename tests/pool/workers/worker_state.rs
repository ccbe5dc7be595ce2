use std::rc::Rc;
use std::thread::{self, ThreadId};

use surgepool::*;

use crate::support::*;

/// Not `Send`. Records the thread that made it and the one that dropped it.
struct Tracked(Rc<ThreadId>, Log<(ThreadId, ThreadId)>, usize);

impl Drop for Tracked {
    fn drop(&mut self) {
        self.1.push((*self.0, thread::current().id()));
    }
}

fn tracked() -> (WorkerLocal<Tracked>, Count, Log<(ThreadId, ThreadId)>) {
    let (inits, drops) = (Count::new(), Log::new());
    let (count, log) = (inits.clone(), drops.clone());
    let init = move || {
        count.add();
        Ok(Tracked(Rc::new(thread::current().id()), log.clone(), 0))
    };
    (WorkerLocal::new(init), inits, drops)
}

fn uses(state: &mut Tracked) -> usize {
    state.2 += 1;
    state.2
}

#[test]
fn state_is_made_lazily_kept_between_tasks_and_separate_for_each_local() {
    let (pool, (a, inits, _), (b, ..)) = (ThreadPool::single(), tracked(), tracked());
    wait(pool.submit(|| ())).unwrap();
    assert_eq!(inits.get(), 0);
    let counts = [&a, &a.clone(), &b, &a].map(|local| wait(pool.submit(local.lend(uses))).unwrap());
    assert_eq!((counts, inits.get()), ([Ok(1), Ok(2), Ok(1), Ok(3)], 1));
}

#[test]
fn growing_and_shrinking_drops_every_value_on_its_own_thread() {
    let (pool, (local, inits, drops)) = (sized(0, 4).keep_alive(ms(1)).build().unwrap(), tracked());
    for _ in 0..10 {
        let gate = Gate::new();
        for pass in [(); 4].map(|()| gate.task()) {
            pool.submit(local.lend(|_| pass()));
        }
        gate.await_arrivals(4);
        gate.open();
        until(|| pool.stats().threads == 0);
    }
    finish(&pool);
    assert_eq!((inits.get(), drops.get().len()), (40, 40));
    assert!(drops.get().iter().all(|(made, dropped)| made == dropped));
}

#[test]
fn a_failing_init_is_that_tasks_error_and_the_next_tries_again() {
    let (pool, tries) = (ThreadPool::single(), Count::new());
    let local = WorkerLocal::new(move || match tries.add() {
        1 => Err("locked"),
        2 => boom(),
        n => Ok(n),
    });
    let results = [(); 4].map(|()| wait(pool.submit(local.lend(|n| *n))).ok());
    assert_eq!(results, [Some(Err("locked")), None, Some(Ok(3)), Some(Ok(3))]);
}

#[test]
fn a_panic_while_it_is_lent_drops_the_value() {
    let (pool, (local, _, drops)) = (ThreadPool::single(), tracked());
    assert!(
        wait(pool.submit(local.lend(|state| {
            uses(state);
            boom()
        })))
        .is_err()
    );
    assert_eq!((drops.get().len(), wait(pool.submit(local.lend(uses))).unwrap()), (1, Ok(1)));
}

#[test]
fn a_nested_use_or_one_off_the_pool_gets_a_value_of_its_own() {
    let (pool, (local, inits, drops)) = (ThreadPool::single(), tracked());
    assert_eq!((local.with(uses), drops.get().len()), (Ok(1), 1));
    let inner = local.clone();
    let nested = local.lend(move |state| (uses(state), uses(state), inner.with(uses).unwrap()));
    assert_eq!(wait(pool.submit(nested)).unwrap(), Ok((1, 2, 1)));
    assert_eq!(wait(pool.submit(local.lend(uses))).unwrap(), Ok(3));
    assert_eq!((inits.get(), drops.get().len()), (3, 2));
}

#[test]
fn values_of_dropped_locals_do_not_pile_up() {
    let (pool, drops) = (ThreadPool::single(), Count::new());
    for _ in 0..10 {
        let count = drops.clone();
        let local: WorkerLocal<OnDrop> = WorkerLocal::new(move || Ok(count.token()));
        wait(pool.submit(local.lend(|_| ()))).unwrap().unwrap();
    }
    assert_eq!(drops.get(), 9);
}

#[test]
fn a_leaving_workers_value_counts_against_max_until_it_is_dropped() {
    let (pool, dropping) = (sized(0, 1).keep_alive(ms(1)).build().unwrap(), Gate::new());
    let (made, held) = (Count::new(), dropping.clone());
    let count = made.task();
    let local: WorkerLocal<OnDrop> = WorkerLocal::new(move || {
        count();
        Ok(OnDrop::new(held.task()))
    });
    wait(pool.submit(local.lend(|_| ()))).unwrap().unwrap();
    dropping.await_arrivals(1);
    let next = pool.submit(local.lend(|_| ()));
    assert_eq!((pool.stats().threads, pool.stats().queued, made.get()), (1, 1, 1));
    dropping.open();
    wait(next).unwrap().unwrap();
    until(|| pool.stats().threads == 0);
    assert_eq!((made.get(), dropping.arrived()), (2, 2));
}

#[test]
fn destructors_and_callbacks_run_in_the_runtime_that_they_came_from() {
    let (runtime, seen) = (tokio::runtime::Runtime::new().unwrap(), Log::new());
    let log = seen.clone();
    let probe = move || log.push(tokio::runtime::Handle::try_current().ok().map(|here| here.id()));
    let (pool, entered) = (sized(0, 1).keep_alive(ms(0)).build().unwrap(), runtime.enter());
    let (in_value, in_result) = (probe.clone(), OnDrop::new(probe.clone()));
    let local: WorkerLocal<OnDrop> = WorkerLocal::new(move || Ok(OnDrop::new(in_value.clone())));
    let (armed, callback) = (Count::new(), probe);
    let (note, fired) = (armed.task(), seen.clone());
    let unread = pool.submit(local.lend(move |_| {
        let _guard = interrupt::on_request(callback);
        note();
        // Wait for the callback itself. The flag is set first, and dropping the guard disarms it.
        (until(|| !fired.get().is_empty()), in_result)
    }));
    drop(entered);
    until(|| armed.get() == 1);
    unread.abort();
    until(|| unread.is_finished());
    drop(unread);
    finish(&pool);
    assert_eq!(seen.get(), [Some(runtime.handle().id()); 3]);
}

#[test]
fn a_discarded_value_is_dropped_once_it_is_no_longer_lent() {
    let (pool, drops) = (ThreadPool::single(), Count::new());
    let tokens = drops.clone();
    let local: WorkerLocal<OnDrop> = WorkerLocal::new(move || Ok(tokens.token()));
    local.discard();
    let seen = wait(pool.submit(move || {
        let mut seen = vec![local.with(|_| (local.discard(), drops.get()).1).unwrap(), drops.get()];
        (0..2).for_each(|_| local.with(|_| ()).unwrap());
        seen.push(drops.get());
        local.discard();
        local.discard();
        seen.push(drops.get());
        seen
    }));
    assert_eq!(seen.unwrap(), [0, 1, 1, 2]);
}
