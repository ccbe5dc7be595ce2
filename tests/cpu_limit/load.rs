//! Pools, and loads to put on them.

use std::time::{Duration, Instant};

use surgepool::*;
use tokio::runtime::Runtime;

use crate::support::*;

pub fn limited(n: usize) -> Builder {
    ThreadPool::builder().cpu_limit(n)
}

pub fn runtime() -> Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap()
}

pub fn job<T: Send + 'static>(
    pool: &ThreadPool,
    f: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    pool.task().kind("job").submit(f)
}

pub fn flood(pool: &ThreadPool, count: usize) -> Treadmill {
    let heavy = Treadmill::default();
    (0..count).for_each(|_| drop(job(pool, heavy.task())));
    heavy
}

/// The most starts that can have been forced on one kind since `start`, however slow the machine.
pub fn forced(start: Instant) -> usize {
    (start.elapsed().as_millis() / 250) as usize
}

pub fn barrier(pool: &ThreadPool) {
    let (gate, handles) = occupy(pool, 60);
    gate.open();
    handles.into_iter().for_each(|handle| wait(handle).unwrap());
}

/// Uses this much CPU time, however busy the machine is.
pub fn compute(length: Duration) {
    let cpu_time = || {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the struct outlives the call.
        assert_eq!(unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) }, 0);
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    };
    let end = cpu_time() + length;
    spin_until(|| cpu_time() >= end);
}
