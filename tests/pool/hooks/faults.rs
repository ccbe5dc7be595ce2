//! Every place where user code runs, with that code panicking, stalling and calling back.

use std::cell::RefCell;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Waker};
use std::thread;

use futures::StreamExt;
use surgepool::*;

use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Panic,
    Stall,
    Reenter,
}

/// Goes off the first time that it is struck.
struct Fault {
    kind: Kind,
    pool: OnceLock<ThreadPool>,
    armed: AtomicBool,
    struck: Count,
    stall: Gate,
}

type Trap = Arc<Fault>;

impl Fault {
    fn strike(&self) {
        if !self.armed.swap(false, SeqCst) {
            return;
        }
        let pool = self.pool.get().unwrap();
        if self.kind == Kind::Reenter {
            pool.set_config(pool.config()).unwrap();
            let _ = (pool.stats(), pool.queued_tasks(), pool.running_tasks(), pool.state());
            pool.schedule(HOUR, || ()).cancel();
            drop(pool.try_submit(|| ()));
            poll_once(pool.reserve(), Waker::noop());
        }
        self.struck.add();
        match self.kind {
            Kind::Panic => boom(),
            Kind::Stall => self.stall.pass(),
            Kind::Reenter => {}
        }
    }
}

fn striker(trap: &Trap) -> impl Fn() + Send + Sync + use<> {
    let trap = trap.clone();
    move || trap.strike()
}

fn bomb(trap: &Trap) -> OnDrop {
    OnDrop::new(striker(trap))
}

fn poll_once(future: impl Future, waker: &Waker) {
    let _ = pin!(future).poll(&mut Context::from_waker(waker));
}

/// Does `trigger` while `future` waits with the trap as its waker.
fn with_waker(trap: &Trap, future: impl Future, trigger: impl FnOnce()) {
    let mut future = pin!(future);
    assert!(future.as_mut().poll(&mut Context::from_waker(&waker(striker(trap)))).is_pending());
    trigger();
    until(|| trap.struck.get() == 1);
}

fn hold_all_room(pool: &ThreadPool) -> Vec<Permit> {
    (0..THREADS + CAPACITY).map(|_| wait(pool.reserve()).unwrap()).collect()
}

const THREADS: usize = 3;
const CAPACITY: usize = 4;

/// Sets a fault off in each of the three ways, and checks that the pool is none the worse.
fn check(build: fn(Builder, &Trap) -> Builder, trigger: fn(&ThreadPool, &Trap)) {
    for kind in [Kind::Panic, Kind::Stall, Kind::Reenter] {
        let (armed, struck, stall) = (AtomicBool::new(true), Count::new(), Gate::new());
        let trap = Arc::new(Fault { kind, pool: OnceLock::new(), armed, struck, stall });
        let builder = sized(0, THREADS).queue_capacity(CAPACITY).growth(Growth::Eager);
        let pool = trap.pool.get_or_init(|| build(builder, &trap).build().unwrap());
        let (inner, set_off) = (pool.clone(), trap.clone());
        let triggering = thread::spawn(move || trigger(&inner, &set_off));
        until(|| trap.struck.get() == 1);

        if pool.is_shutdown() {
            assert!(pool.try_submit(|| ()).is_err());
            assert!(!wait(pool.await_termination(ms(1))) || pool.is_terminated());
        } else {
            // Also during a stall: other work runs, and so do timers.
            wait(pool.run(|| ())).unwrap();
            wait(pool.schedule(ms(1), || ())).unwrap();
        }
        trap.stall.open();
        within(move || triggering.join()).expect("the fault reached the caller");
        if !pool.is_shutdown() {
            wait(pool.idle());
            let gate = Gate::new();
            for permit in hold_all_room(pool) {
                permit.submit(gate.task());
            }
            gate.await_arrivals(THREADS);
            assert!(pool.try_submit(|| ()).is_err());
            gate.open();
        }
        finish(pool);
        let s = pool.stats();
        assert_eq!(s.accepted, s.completed + s.cancelled + s.expired + s.discarded, "{s}");
        assert_eq!((s.threads, s.active, s.queued, s.scheduled), (0, 0, 0, 0));
    }
}

fn plain(builder: Builder, _: &Trap) -> Builder {
    builder
}

fn run_one(pool: &ThreadPool, _: &Trap) {
    assert_eq!(wait(pool.submit(|| 7)).unwrap(), 7);
}

fn run_one_and_shut_down(pool: &ThreadPool, trap: &Trap) {
    run_one(pool, trap);
    pool.shutdown();
}

fn holding(value: OnDrop) -> impl FnOnce() + Send {
    move || drop(value)
}

#[test]
fn in_the_closure() {
    check(plain, |pool, trap| {
        assert_eq!(wait(pool.submit(striker(trap))).is_err(), trap.kind == Kind::Panic);
    });
}

#[test]
fn in_on_thread_start() {
    check(|builder, trap| builder.on_thread_start(striker(trap)), run_one);
}

#[test]
fn in_on_thread_stop() {
    check(|builder, trap| builder.keep_alive(ms(0)).on_thread_stop(striker(trap)), run_one);
    check(|builder, trap| builder.on_thread_stop(striker(trap)), run_one_and_shut_down);
}

#[test]
fn in_before_task() {
    let build = |builder: Builder, trap: &Trap| {
        let strike = striker(trap);
        builder.before_task(move |_| strike())
    };
    check(build, |pool, trap| {
        assert_eq!(wait(pool.submit(|| ())).is_err(), trap.kind == Kind::Panic);
    });
}

#[test]
fn in_after_task() {
    let build = |builder: Builder, trap: &Trap| {
        let strike = striker(trap);
        builder.after_task(move |_, _| strike())
    };
    check(build, run_one);
}

#[test]
fn in_on_unobserved_panic() {
    let build = |builder: Builder, trap: &Trap| {
        let strike = striker(trap);
        builder.on_unobserved_panic(move |_, _| strike())
    };
    check(build, |pool, _| pool.execute(|| boom()).unwrap());
}

#[test]
fn in_on_shutdown_and_on_terminated() {
    for trigger in [run_one_and_shut_down, |pool: &ThreadPool, _: &Trap| pool.shutdown()] {
        check(|builder, trap| builder.on_shutdown(striker(trap)), trigger);
        check(|builder, trap| builder.on_terminated(striker(trap)), trigger);
    }
}

#[test]
fn in_the_factory() {
    let build = |builder: Builder, trap: &Trap| {
        let strike = striker(trap);
        builder.thread_factory(move |worker| {
            strike();
            spawn(worker)
        })
    };
    check(build, |pool, _| drop(pool.try_submit(|| ())));
}

#[test]
fn in_a_custom_policy_and_its_destructor() {
    check(plain, |pool, trap| {
        let (room, strike) = (std::sync::Mutex::new(hold_all_room(pool)), striker(trap));
        pool.set_rejection_policy(RejectionPolicy::custom(move |_task, _| {
            room.lock().unwrap().clear();
            strike();
        }));
        assert!(wait(pool.submit(|| ())).unwrap_err().is_cancelled());
    });
    check(plain, |pool, trap| {
        let bomb = std::sync::Mutex::new(bomb(trap));
        pool.set_rejection_policy(RejectionPolicy::custom(move |_, _| drop(bomb.lock())));
        pool.set_rejection_policy(RejectionPolicy::Abort);
    });
}

#[test]
fn in_the_waker_of_a_handle() {
    check(plain, |pool, trap| {
        let gate = Gate::new();
        with_waker(trap, pool.submit(gate.task()), || gate.open());
    });
    check(plain, |pool, trap| {
        let handle = pool.schedule(HOUR, || ());
        let remote = handle.abort_handle();
        with_waker(trap, handle, || remote.abort());
    });
}

#[test]
fn in_the_waker_of_a_set() {
    check(plain, |pool, trap| {
        let (gate, mut set) = (Gate::new(), TaskSet::new());
        set.submit(pool, gate.task());
        with_waker(trap, set.next(), || gate.open());
    });
}

#[test]
fn in_the_waker_of_a_waiter_for_room() {
    check(plain, |pool, trap| {
        let room = hold_all_room(pool);
        let release = || {
            drop(room.into_iter().map(|permit| thread::spawn(|| drop(permit))).collect::<Vec<_>>())
        };
        with_waker(trap, pool.reserve(), release);
    });
    check(plain, |pool, trap| {
        let _room = hold_all_room(pool);
        with_waker(trap, pool.reserve(), || pool.shutdown());
    });
}

#[test]
fn in_the_waker_of_a_waiter_for_termination_or_its_limit() {
    check(plain, |pool, trap| {
        // On a busy machine a limit can run out within the first poll, and then calls no waker.
        let waits = async { while !pool.await_termination(ms(200)).await {} };
        with_waker(trap, waits, || ());
    });
    check(plain, |pool, trap| {
        let mut others = [(); 2].map(|()| tokio_test::task::spawn(pool.terminated()));
        assert!(others[0].poll().is_pending());
        with_waker(trap, pool.terminated(), || {
            assert!(others[1].poll().is_pending());
            pool.shutdown();
        });
        assert!(others.iter().all(|other| other.is_woken()));
    });
}

#[test]
fn in_the_waker_of_a_waiter_for_idleness() {
    check(plain, |pool, trap| {
        let handle = pool.submit(|| interrupt::sleep(HOUR));
        until(|| pool.stats().active == 1);
        with_waker(trap, pool.idle(), || handle.abort());
    });
}

#[test]
fn in_an_interrupt_callback() {
    fn sleeper(pool: &ThreadPool, trap: &Trap) -> JoinHandle<Result<(), Interrupted>> {
        let (strike, armed) = (striker(trap), Count::new());
        let note = armed.task();
        let handle = pool.submit(move || {
            let called = Count::new();
            let call = called.task();
            let _guard = interrupt::on_request(move || _ = (call(), strike()));
            note();
            // The sleep may see the request first, and dropping the guard would then disarm it.
            interrupt::sleep(HOUR).inspect_err(|_| until(|| called.get() == 1))
        });
        until(|| armed.get() == 1);
        handle
    }
    check(plain, |pool, trap| {
        let handle = sleeper(pool, trap);
        handle.abort();
        assert_eq!(wait(handle).unwrap(), Err(Interrupted));
    });
    check(plain, |pool, trap| {
        let _handle = sleeper(pool, trap);
        pool.shutdown_now();
    });
}

#[test]
fn in_the_destructor_of_a_capture() {
    check(plain, |pool, trap| drop(wait(pool.submit(holding(bomb(trap))))));
    check(plain, |pool, trap| {
        let handle = pool.schedule(HOUR, holding(bomb(trap)));
        assert!(handle.cancel() && wait(handle).unwrap_err().is_cancelled());
    });
    check(plain, |pool, trap| {
        let handle = pool.task().timeout(ms(0)).schedule(ms(1), holding(bomb(trap)));
        assert!(wait(handle).unwrap_err().is_expired());
    });
    check(plain, |pool, trap| {
        let handles = [pool.schedule(HOUR, holding(bomb(trap))), pool.schedule(HOUR, || ())];
        drop(pool.shutdown_now());
        assert!(handles.into_iter().all(|handle| wait(handle).unwrap_err().is_cancelled()));
    });
    check(plain, |pool, trap| {
        let bomb = bomb(trap);
        let series = pool.schedule_at_fixed_rate(HOUR, HOUR, move || _ = &bomb);
        pool.shutdown();
        assert!(wait(series).unwrap_err().is_cancelled());
    });
    check(plain, |pool, trap| {
        pool.shutdown();
        assert!(wait(pool.submit(holding(bomb(trap)))).unwrap_err().is_rejected());
    });
}

#[test]
fn in_the_destructor_of_an_evicted_capture() {
    check(
        |builder, _| builder.rejection_policy(RejectionPolicy::DiscardOldest),
        |pool, trap| {
            let (gate, _) = occupy(pool, THREADS);
            let (open, bomb) = (OnDrop::new(move || gate.open()), bomb(trap));
            let oldest = pool.submit(holding(OnDrop::new(move || drop((open, bomb)))));
            (0..CAPACITY).for_each(|_| pool.execute(|| ()).unwrap());
            assert!(wait(oldest).unwrap_err().is_discarded());
        },
    );
}

#[test]
fn in_the_destructor_of_a_result() {
    check(plain, |pool, trap| {
        let (gate, bomb) = (Gate::new(), bomb(trap));
        let pass = gate.task();
        drop(pool.submit(move || {
            pass();
            bomb
        }));
        gate.open();
    });
    check(plain, |pool, trap| {
        let bomb = bomb(trap);
        let unread = pool.submit(move || bomb);
        until(|| unread.is_finished());
    });
}

#[test]
fn in_the_destructor_of_a_panic_payload() {
    check(plain, |pool, trap| {
        let bomb = bomb(trap);
        pool.execute(move || std::panic::resume_unwind(Box::new(bomb))).unwrap();
    });
    let build = |builder: Builder, trap: &Trap| {
        let trap = trap.clone();
        builder.after_task(move |_, _| std::panic::resume_unwind(Box::new(bomb(&trap))))
    };
    check(build, run_one);
}

#[test]
fn in_the_destructor_of_worker_state() {
    check(
        |builder, _| builder.keep_alive(ms(0)),
        |pool, trap| {
            let trap = trap.clone();
            let local: WorkerLocal<OnDrop> = WorkerLocal::new(move || Ok(bomb(&trap)));
            wait(pool.submit(local.lend(|_| ()))).unwrap().unwrap();
        },
    );
}

#[test]
#[cfg_attr(windows, ignore = "it blocks in a thread-local destructor, which holds the loader lock")]
fn a_thread_local_destructor_may_use_the_pool() {
    thread_local!(static LOCAL: RefCell<Option<OnDrop>> = const { RefCell::new(None) });
    let (pool, log) = (sized(0, 2).keep_alive(ms(0)).build().unwrap(), Log::new());
    let (inner, record) = (pool.clone(), log.clone());
    let value = OnDrop::new(move || {
        record.push((inner.submit(|| 7).blocking_join().unwrap(), interrupt::is_requested()));
    });
    pool.submit(move || LOCAL.set(Some(value)));
    until(|| log.get() == [(7, false)]);
    finish(&pool);
}

#[test]
fn a_payload_whose_destructor_panics_without_end_is_let_go() {
    struct Hydra;
    impl Drop for Hydra {
        fn drop(&mut self) {
            std::panic::resume_unwind(Box::new(Hydra));
        }
    }
    let pool = ThreadPool::single();
    pool.execute(|| drop(Hydra)).unwrap();
    assert_eq!(wait(pool.submit(|| 7)).unwrap(), 7);
}
