//! Every interleaving of small races, on the production code. See `.ci/loom`.
//!
//! In these models a wait of `SOON` runs out wherever loom puts it, and one of `NEVER` does not,
//! so a lost wake-up is a deadlock. loom allows five threads: the reaper and the timer count.

#![cfg(surgepool_loom)]

mod cpu_limit;
mod exit;
mod flow;
mod join;
mod lanes;
mod pause;
mod queue;
mod shedding;
mod timer;
mod weights;
mod workers;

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

fn reconfigure(pool: &ThreadPool, change: impl FnOnce(&mut Config)) {
    let mut config = pool.config();
    change(&mut config);
    pool.set_config(config).unwrap();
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
