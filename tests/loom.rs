//! Every interleaving of small races, on the production code. See `.ci/loom`.
//!
//! In these models a wait of `SOON` runs out wherever loom puts it, and one of `NEVER` does not,
//! so a lost wake-up is a deadlock. loom allows five threads: the reaper and the timer count.

#![cfg(surgepool_loom)]

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use loom::sync::{Condvar, Mutex};
use loom::thread;
use surgepool::*;

const SOON: Duration = Duration::from_millis(1);
const NEVER: Duration = Duration::from_secs(3600);

/// Explores schedules with up to `preemptions`, unless `LOOM_MAX_PREEMPTIONS` says otherwise.
fn model(preemptions: usize, f: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 5000;
    builder.check(f);
}

fn sized(core: usize, max: usize) -> Builder {
    ThreadPool::builder().core_threads(core).max_threads(max).keep_alive(NEVER).spin(false)
}

fn finish(pool: &ThreadPool) {
    pool.shutdown();
    assert!(pool.blocking_await_termination(NEVER));
    let s = pool.stats();
    assert_eq!((s.threads, s.queued, s.scheduled), (0, 0, 0));
}

/// For models whose race is over: the shutdown is run, but in one schedule only.
fn clean_up(pool: &ThreadPool) {
    loom::skip_branch();
    finish(pool);
}

/// Starts the core threads and lets them go idle, in one schedule only.
fn warm_up(pool: &ThreadPool) {
    loom::stop_exploring();
    pool.prestart_all_core_threads();
    (0..4).for_each(|_| thread::yield_now());
    loom::explore();
}

fn beside<T: 'static>(
    pool: &ThreadPool,
    f: impl FnOnce(ThreadPool) -> T + 'static,
) -> thread::JoinHandle<T> {
    let pool = pool.clone();
    thread::spawn(move || f(pool))
}

#[derive(Clone, Default)]
struct Gate(Arc<(Mutex<bool>, Condvar)>);

impl Gate {
    fn open(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_all();
    }

    fn pass(&self) {
        let mut open = self.0.0.lock().unwrap();
        while !*open {
            open = self.0.1.wait(open).unwrap();
        }
    }

    fn opener(&self) -> impl FnOnce() + Send + use<> {
        let gate = self.clone();
        move || gate.open()
    }

    fn passer(&self) -> impl FnOnce() + Send + use<> {
        let gate = self.clone();
        move || gate.pass()
    }
}

/// Invisible to loom, so that counting adds no schedules.
#[derive(Clone, Default)]
struct Count(Arc<AtomicUsize>);

impl Count {
    fn task(&self) -> impl Fn() + Send + Sync + use<> {
        let count = self.clone();
        move || _ = count.0.fetch_add(1, SeqCst)
    }

    fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

struct Call<F>(F);

impl<F: Fn()> Wake for Call<F> {
    fn wake(self: Arc<Self>) {
        (self.0)();
    }
}

fn waker(f: impl Fn() + Send + Sync + 'static) -> Waker {
    Waker::from(Arc::new(Call(f)))
}

#[test]
fn submit_against_park() {
    for spin in [false, true] {
        model(2, move || {
            let pool = sized(1, 1).spin(spin).build().unwrap();
            for n in 0..2 {
                assert_eq!(pool.submit(move || n).blocking_join().unwrap(), n);
            }
            assert_eq!(pool.stats().completed, 2);
            clean_up(&pool);
        });
    }
}

#[test]
fn submit_against_keep_alive_expiry() {
    model(2, || {
        let pool = sized(0, 1).keep_alive(SOON).build().unwrap();
        pool.execute(|| ()).unwrap();
        pool.submit(|| ()).blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn submit_against_shutdown() {
    model(2, || {
        let (pool, ran) = (sized(1, 1).build().unwrap(), Count::default());
        pool.execute(|| ()).unwrap();
        let task = ran.task();
        let submitter = beside(&pool, |pool| pool.execute(task).is_ok());
        pool.shutdown();
        assert!(pool.execute(|| ()).is_err());
        finish(&pool);
        let at_the_end = ran.get();
        assert_eq!(at_the_end, usize::from(submitter.join().unwrap()));
    });
}

#[test]
fn submit_against_shutdown_now() {
    model(2, || {
        let (pool, ran) = (sized(1, 1).build().unwrap(), Count::default());
        pool.prestart_core_thread();
        let task = ran.task();
        let submitter = beside(&pool, |pool| pool.submit(task).blocking_join());
        let unrun = pool.shutdown_now().len();
        let refused = submitter.join().unwrap().is_err_and(|error| error.is_rejected());
        finish(&pool);
        assert_eq!(ran.get() + unrun + usize::from(refused), 1);
    });
}

#[test]
fn a_woken_worker_passes_the_wake_on_before_it_blocks() {
    for spin in [false, true] {
        model(2, move || {
            let (pool, gate) = (sized(2, 2).spin(spin).build().unwrap(), Gate::default());
            warm_up(&pool);
            let blocked = pool.submit(gate.passer());
            pool.execute(gate.opener()).unwrap();
            blocked.blocking_join().unwrap();
            clean_up(&pool);
        });
    }
}

#[test]
fn a_worker_that_blocks_in_its_second_task_strands_nothing() {
    model(2, || {
        let (pool, gate) = (sized(2, 2).build().unwrap(), Gate::default());
        warm_up(&pool);
        pool.execute(|| ()).unwrap();
        let blocked = pool.submit(gate.passer());
        pool.execute(gate.opener()).unwrap();
        blocked.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_worker_that_stalls_in_a_waker_is_not_relied_on() {
    model(2, || {
        let (pool, go, gate) = (sized(2, 2).build().unwrap(), Gate::default(), Gate::default());
        warm_up(&pool);
        let (mut first, held) = (pool.submit(go.passer()), gate.clone());
        let stalls = waker(move || held.pass());
        assert!(pin!(&mut first).poll(&mut Context::from_waker(&stalls)).is_pending());
        go.open();
        first.is_finished();
        pool.submit(gate.opener()).blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_worker_that_expires_a_task_passes_the_wake_on() {
    struct Stall(Gate);
    impl Drop for Stall {
        fn drop(&mut self) {
            // On any other thread a stall would prove nothing about workers.
            if thread::current().name().is_some_and(|name| name.starts_with("surgepool")) {
                self.0.pass();
            }
        }
    }
    model(1, || {
        let (pool, gate) = (sized(2, 2).build().unwrap(), Gate::default());
        warm_up(&pool);
        let stall = Stall(gate.clone());
        pool.task().timeout(Duration::ZERO).execute(move || drop(stall)).unwrap();
        pool.submit(gate.opener()).blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn cancel_against_start_and_finish() {
    for prestart in [false, true] {
        model(3, move || {
            let (pool, ran) = (sized(1, 1).build().unwrap(), Count::default());
            if prestart {
                pool.prestart_core_thread();
            }
            let handle = pool.submit(ran.task());
            let cancelled = handle.cancel();
            assert_eq!(handle.blocking_join().is_err(), cancelled);
            let s = pool.stats();
            assert_eq!((s.cancelled, s.completed), (u64::from(cancelled), u64::from(!cancelled)));
            clean_up(&pool);
            assert_eq!(ran.get(), usize::from(!cancelled));
        });
    }
}

#[test]
fn dropping_a_handle_against_finish() {
    struct Output(Count);
    impl Drop for Output {
        fn drop(&mut self) {
            self.0.task()();
        }
    }
    model(3, || {
        let (pool, drops) = (sized(1, 1).build().unwrap(), Count::default());
        let output = Output(drops.clone());
        let handle = pool.submit(move || output).abort_on_drop();
        let _keeps_the_cell = handle.abort_handle();
        drop(handle);
        finish(&pool);
        assert_eq!(drops.get(), 1);
    });
}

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
fn interrupt_against_on_request() {
    model(3, || {
        let (pool, started) = (sized(1, 1).build().unwrap(), Gate::default());
        let start = started.opener();
        let handle = pool.submit(move || {
            start();
            interrupt::sleep(NEVER)
        });
        started.pass();
        handle.abort();
        assert_eq!(handle.blocking_join().unwrap(), Err(Interrupted));
        clean_up(&pool);
    });
}

#[test]
fn interrupt_against_the_guard() {
    model(3, || {
        let pool = sized(1, 1).build().unwrap();
        let [dropped, late] =
            [(); 2].map(|()| Arc::new(loom::sync::atomic::AtomicBool::new(false)));
        let seen = late.clone();
        let handle = pool.submit(move || {
            let flag = dropped.clone();
            drop(interrupt::on_request(move || seen.store(flag.load(SeqCst), SeqCst)));
            dropped.store(true, SeqCst);
        });
        handle.abort();
        finish(&pool);
        assert!(!late.load(SeqCst));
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
fn in_line<'a, T: Send + 'static>(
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
fn admission_from_the_line_against_finishing_tasks() {
    for capacity in [0, 1] {
        model(2, move || {
            let (pool, gate) =
                (sized(1, 1).queue_capacity(capacity).build().unwrap(), Gate::default());
            pool.execute(|| ()).unwrap();
            let _runs = [in_line(pool.task(), || ()), in_line(pool.task(), gate.opener())];
            gate.pass();
            clean_up(&pool);
            assert_eq!(pool.stats().accepted, 3);
        });
    }
}

#[test]
fn admission_from_the_line_against_a_dropped_run() {
    model(3, || {
        let (pool, ran) = (sized(1, 1).queue_capacity(0).build().unwrap(), Count::default());
        let gate = Gate::default();
        pool.execute(|| ()).unwrap();
        let quitter = in_line(pool.task(), ran.task());
        let _next = in_line(pool.task(), gate.opener());
        drop(quitter);
        gate.pass();
        clean_up(&pool);
        let s = pool.stats();
        assert_eq!((s.completed, s.accepted), (2 + ran.get() as u64, s.completed + s.cancelled));
    });
}

#[test]
fn admission_from_the_line_against_a_timeout() {
    model(2, || {
        let (pool, ran) = (sized(1, 1).queue_capacity(0).build().unwrap(), Count::default());
        pool.execute(|| ()).unwrap();
        let run = in_line(pool.task().timeout(SOON), ran.task());
        let expired = interrupt::block_on(run).unwrap().is_err_and(|error| error.is_expired());
        clean_up(&pool);
        assert_eq!((ran.get(), pool.stats().expired), (usize::from(!expired), u64::from(expired)));
    });
}

#[test]
fn admission_from_the_line_against_a_resize() {
    model(1, || {
        let (pool, gate) = (sized(1, 1).queue_capacity(0).build().unwrap(), Gate::default());
        let mut config = pool.config();
        config.max_threads = 2;
        let blocked = pool.submit(gate.passer());
        let resizer = beside(&pool, move |pool| pool.set_config(config).unwrap());
        let _run = in_line(pool.task(), gate.opener());
        blocked.blocking_join().unwrap();
        resizer.join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn admission_from_the_line_against_both_shutdowns() {
    for now in [false, true] {
        model(2, move || {
            let (pool, ran) = (sized(1, 1).queue_capacity(0).build().unwrap(), Count::default());
            pool.execute(|| ()).unwrap();
            let run = in_line(pool.task(), ran.task());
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
fn an_urgent_task_in_the_inbox_against_the_quick_step() {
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
fn the_standby_takes_a_task_behind_one_that_blocks() {
    model(2, || {
        let (pool, gate) = (sized(2, 2).spin(true).build().unwrap(), Gate::default());
        warm_up(&pool);
        let blocked = pool.submit(gate.passer());
        pool.submit(|| ()).blocking_join().unwrap();
        pool.execute(gate.opener()).unwrap();
        blocked.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn shrinking_against_submit() {
    model(2, || {
        let pool = sized(2, 2).build().unwrap();
        warm_up(&pool);
        let handle = pool.submit(|| ());
        let mut config = pool.config();
        (config.core_threads, config.max_threads) = (1, 1);
        pool.set_config(config).unwrap();
        handle.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_worker_that_retires_passes_the_wake_on() {
    model(1, || {
        let pool = sized(3, 3).build().unwrap();
        let mut config = pool.config();
        (config.core_threads, config.max_threads) = (1, 1);
        warm_up(&pool);
        pool.set_config(config).unwrap();
        pool.submit(|| ()).blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn growing_against_submit() {
    model(1, || {
        let (pool, gate) = (sized(1, 1).build().unwrap(), Gate::default());
        let mut config = pool.config();
        (config.core_threads, config.max_threads) = (2, 2);
        let resizer = beside(&pool, move |pool| pool.set_config(config).unwrap());
        let blocked = pool.submit(gate.passer());
        pool.execute(gate.opener()).unwrap();
        blocked.blocking_join().unwrap();
        resizer.join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_timer_against_cancel() {
    model(2, || {
        let (pool, ran) = (sized(1, 1).build().unwrap(), Count::default());
        let handle = pool.schedule(SOON, ran.task());
        let cancelled = handle.cancel();
        assert_eq!(handle.blocking_join().is_err(), cancelled);
        clean_up(&pool);
        assert_eq!(ran.get(), usize::from(!cancelled));
    });
}

#[test]
fn a_timer_against_both_shutdowns() {
    for now in [false, true] {
        model(2, move || {
            let (pool, ran) = (sized(1, 1).build().unwrap(), Count::default());
            warm_up(&pool);
            pool.schedule(SOON, ran.task());
            let unrun = if now { pool.shutdown_now().len() } else { 0 };
            finish(&pool);
            assert_eq!(ran.get() + unrun, 1);
        });
    }
}

#[test]
fn an_earlier_timer_against_the_timers_sleep() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        warm_up(&pool);
        let distant = pool.schedule(NEVER, || ());
        pool.schedule(SOON, || ()).blocking_join().unwrap();
        assert!(distant.cancel());
        clean_up(&pool);
    });
}

#[test]
fn a_series_against_abort() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        let handle = pool.schedule_with_fixed_delay(Duration::ZERO, NEVER, || ());
        handle.abort();
        assert!(handle.blocking_join().unwrap_err().is_cancelled());
        assert_eq!(pool.stats().cancelled, 1);
        clean_up(&pool);
    });
}

#[test]
fn a_timeout_against_start() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        let result = pool.task().timeout(SOON).submit(|| interrupt::sleep(NEVER)).blocking_join();
        assert!(result.map_or_else(|error| error.is_expired(), |slept| slept.is_err()));
        let s = pool.stats();
        assert_eq!((s.accepted, s.expired + s.completed), (1, 1));
        clean_up(&pool);
    });
}

#[test]
fn the_last_exit_against_a_termination_waiter() {
    model(2, || {
        let (stops, hooks) = (Count::default(), Count::default());
        let builder = sized(2, 2).on_thread_stop(stops.task()).on_terminated(hooks.task());
        let pool = builder.build().unwrap();
        pool.prestart_all_core_threads();
        finish(&pool);
        assert_eq!((stops.get(), hooks.get()), (2, 1));
    });
}

#[test]
fn a_nested_join_against_another_worker() {
    model(2, || {
        let (pool, ran) = (sized(2, 2).build().unwrap(), Count::default());
        warm_up(&pool);
        let (inner, child) = (pool.clone(), ran.task());
        pool.submit(move || inner.submit(child).blocking_join().unwrap()).blocking_join().unwrap();
        assert_eq!((ran.get(), pool.stats().completed), (1, 2));
        clean_up(&pool);
    });
}

#[test]
fn a_nested_join_against_a_task_that_takes_its_worker() {
    model(2, || {
        let (pool, gate) = (sized(2, 2).build().unwrap(), Gate::default());
        warm_up(&pool);
        let (inner, child) = (pool.clone(), gate.opener());
        let parent = pool.submit(move || inner.submit(child).blocking_join().unwrap());
        let rival = pool.task().priority(1).submit(gate.passer());
        parent.blocking_join().unwrap();
        rival.blocking_join().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_cancelled_tasks_drop_against_termination() {
    model(2, || {
        let pool = sized(1, 1).build().unwrap();
        let handle = pool.submit(|| ());
        let remote = handle.abort_handle();
        let canceller = thread::spawn(move || remote.cancel());
        finish(&pool);
        assert!(handle.is_finished());
        canceller.join().unwrap();
    });
}

#[test]
fn a_leaving_worker_against_submit() {
    struct Value(Count);
    impl Drop for Value {
        fn drop(&mut self) {
            thread::yield_now();
            self.0.0.fetch_sub(1, SeqCst);
        }
    }
    model(2, || {
        let (pool, alive) = (sized(0, 1).keep_alive(SOON).build().unwrap(), Count::default());
        let local: WorkerLocal<Value> = WorkerLocal::new(move || {
            assert_eq!(alive.0.fetch_add(1, SeqCst), 0);
            Ok(Value(alive.clone()))
        });
        pool.submit(local.lend(|_| ()));
        pool.submit(local.lend(|_| ())).blocking_join().unwrap().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn spawn_failure_against_submit() {
    for max in [1, 2] {
        model(2, move || {
            let (failed, ran) = (AtomicBool::new(false), Count::default());
            let builder =
                sized(max, max).thread_factory(move |worker| match failed.swap(true, SeqCst) {
                    false => Err(std::io::Error::other("no threads")),
                    true => Ok(thread::spawn(|| worker.run())),
                });
            let pool = builder.build().unwrap();
            let submit = |task| {
                move |pool: ThreadPool| pool.try_submit(task).map(JoinHandle::blocking_join).ok()
            };
            let other = beside(&pool, submit(ran.task()));
            let results = [submit(ran.task())(pool.clone()), other.join().unwrap()];
            let accepted = results.into_iter().flatten().map(Result::unwrap).count();
            clean_up(&pool);
            assert!(
                accepted > 0 && ran.get() == accepted && pool.stats().accepted == accepted as u64
            );
        });
    }
}

#[test]
fn a_dropped_worker_against_its_starter() {
    model(4, || {
        let builder = sized(1, 1).thread_factory(|worker| Ok(thread::spawn(|| drop(worker))));
        let pool = builder.build().unwrap();
        let error = pool.submit(|| ()).blocking_join().unwrap_err();
        assert_eq!(error.reject_reason(), Some(RejectReason::SpawnFailed));
        finish(&pool);
        assert_eq!((pool.stats().spawn_failures, pool.stats().rejected), (1, 1));
    });
}

/// In a model, every thread that the CPU limit reads is blocked.
#[test]
fn a_task_behind_the_cpu_limit_against_the_task_that_waits_for_it() {
    for then_shut_down in [false, true] {
        model(1, move || {
            let (pool, gate) = (sized(0, 2).cpu_limit(1).build().unwrap(), Gate::default());
            let first = pool.submit(gate.passer());
            pool.execute(gate.opener()).unwrap();
            if then_shut_down {
                pool.shutdown();
            }
            first.blocking_join().unwrap();
            clean_up(&pool);
        });
    }
}

#[test]
fn shedding_against_a_start_and_a_cancel() {
    model(1, || {
        let pool = sized(1, 1).target_delay(Duration::from_micros(1)).build().unwrap();
        warm_up(&pool);
        let ran = Count::default();
        let handle = pool.submit(ran.task());
        let is_cancelled = handle.cancel();
        let result = handle.blocking_join();
        let s = pool.stats();
        assert_eq!((s.completed, s.cancelled), (ran.get() as u64, u64::from(is_cancelled)));
        assert_eq!(s.shed, u64::from(result.is_err_and(|error| error.is_rejected())));
        assert_eq!(s.completed + s.cancelled + s.shed, 1);
        clean_up(&pool);
    });
}

/// Three tasks of one key, the first already submitted. Each returns how many ran before it.
fn three_in_a_lane(
    pool: &ThreadPool,
    timeout: Option<Duration>,
) -> ([JoinHandle<usize>; 3], Count) {
    let (lanes, ran, running) = (pool.lanes(1, 2), Count::default(), Count::default());
    let handles = [None, timeout, None].map(|timeout| {
        let (ran, running) = (ran.clone(), running.clone());
        let builder = timeout.into_iter().fold(lanes.task(()), TaskBuilder::timeout);
        builder.submit(move || {
            assert_eq!(running.0.fetch_add(1, SeqCst), 0);
            thread::yield_now();
            running.0.fetch_sub(1, SeqCst);
            ran.0.fetch_add(1, SeqCst)
        })
    });
    (handles, ran)
}

#[test]
fn a_lanes_hand_over_against_cancel() {
    model(2, || {
        let pool = sized(2, 2).build().unwrap();
        warm_up(&pool);
        let ([_, second, third], _) = three_in_a_lane(&pool, None);
        let is_cancelled = second.cancel();
        assert_eq!(third.blocking_join().unwrap(), 2 - usize::from(is_cancelled));
        clean_up(&pool);
    });
}

#[test]
fn a_lanes_hand_over_against_a_timeout() {
    model(1, || {
        let pool = sized(1, 1).build().unwrap();
        warm_up(&pool);
        let ([_, second, third], _) = three_in_a_lane(&pool, Some(SOON));
        let before_third = third.blocking_join().unwrap();
        assert_eq!(before_third, 1 + usize::from(second.blocking_join().is_ok()));
        clean_up(&pool);
    });
}

#[test]
fn a_lanes_hand_over_against_both_shutdowns() {
    for now in [false, true] {
        model(2, move || {
            let pool = sized(1, 1).build().unwrap();
            let (handles, ran) = three_in_a_lane(&pool, None);
            let unrun = if now { pool.shutdown_now() } else { Vec::new() };
            finish(&pool);
            let expected = handles[ran.get()..].iter().map(JoinHandle::id);
            assert!(unrun.iter().map(|task| task.info().id()).eq(expected));
        });
    }
}

#[test]
fn a_lanes_hand_over_against_a_waker_that_stalls() {
    model(2, || {
        let (pool, go, gate) = (sized(2, 2).build().unwrap(), Gate::default(), Gate::default());
        warm_up(&pool);
        let (lanes, held) = (pool.lanes(1, 1), gate.clone());
        let mut first = lanes.task(()).submit(go.passer());
        let stalls = waker(move || held.pass());
        assert!(pin!(&mut first).poll(&mut Context::from_waker(&stalls)).is_pending());
        go.open();
        interrupt::block_on(lanes.task(()).run(gate.opener())).unwrap().unwrap();
        clean_up(&pool);
    });
}

#[test]
fn a_join_behind_a_lane_against_its_hand_over() {
    model(1, || {
        let pool = sized(2, 2).build().unwrap();
        warm_up(&pool);
        let inner = pool.clone();
        let parent = pool.submit(move || {
            let ([.., third], _) = three_in_a_lane(&inner, None);
            third.blocking_join().unwrap()
        });
        assert_eq!(parent.blocking_join().unwrap(), 2);
        clean_up(&pool);
    });
}

fn read_all<S: futures::Stream>(items: S) -> Vec<S::Item> {
    interrupt::block_on(futures::StreamExt::collect(items)).unwrap()
}

#[test]
fn a_streams_pause_against_its_reader() {
    for buffer in [1, 2] {
        model(2, move || {
            let pool = sized(1, 1).build().unwrap();
            warm_up(&pool);
            let items = read_all(pool.stream(buffer, 0..=buffer));
            assert!(items.into_iter().map(Result::unwrap).eq(0..=buffer));
            clean_up(&pool);
        });
    }
}

#[test]
fn a_stream_against_both_shutdowns() {
    for now in [false, true] {
        model(1, move || {
            let pool = sized(1, 1).build().unwrap();
            warm_up(&pool);
            let closer = beside(&pool, move |pool| match now {
                true => drop(pool.shutdown_now()),
                false => pool.shutdown(),
            });
            let mut items = read_all(pool.stream(1, 0..2));
            assert!(items.pop_if(|last| last.is_err()).is_some() || items.len() == 2);
            assert!(items.into_iter().enumerate().all(|(n, item)| item.unwrap() == n));
            closer.join().unwrap();
            clean_up(&pool);
        });
    }
}

#[test]
fn a_dropped_stream_against_its_turn() {
    model(2, || {
        let (pool, source) = (sized(1, 1).build().unwrap(), Arc::new(()));
        warm_up(&pool);
        let items = pool.stream(2, std::iter::repeat(source.clone()));
        read_all(futures::StreamExt::take(items, 1));
        finish(&pool);
        assert_eq!(Arc::strong_count(&source), 1);
    });
}
