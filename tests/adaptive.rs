//! The CPU limit on machines that are busy, small or closed. Each test has a process to itself.

#![cfg(target_os = "linux")]

#[path = "support/process.rs"]
mod process;
mod support;

use std::process::{Child, Command};

use process::*;
use support::*;
use surgepool::*;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// The most of 60 computing tasks that ran at once. A thread can block for a moment on a lock or a
/// page, so that may be a little above the limit.
fn flood(pool: &ThreadPool) -> usize {
    let peak = Peak::default();
    let handles = [(); 60].map(|()| {
        let peak = peak.clone();
        pool.submit(move || {
            peak.during(|| (0..200_000).fold(0u64, |a, b| std::hint::black_box(a ^ b)))
        })
    });
    handles.into_iter().for_each(|handle| _ = wait(handle).unwrap());
    peak.get()
}

fn barrier(pool: &ThreadPool) {
    let (gate, handles) = occupy(pool, 60);
    gate.open();
    handles.into_iter().for_each(|handle| wait(handle).unwrap());
}

struct Hog(Child);

impl Drop for Hog {
    fn drop(&mut self) {
        drop((self.0.kill(), self.0.wait()));
    }
}

#[test]
fn on_one_cpu_that_other_processes_want_a_worker_that_waits_for_it_is_not_blocked() {
    alone(|| {
        pin_to_one_cpu();
        let endless = "while kill -0 $PPID; do :; done";
        let _hogs =
            [(); 2].map(|()| Hog(Command::new("sh").args(["-c", endless]).spawn().unwrap()));
        let pool = ThreadPool::adaptive();
        assert_eq!(pool.config().cpu_limit, Some(1));
        flood(&pool);
        assert!(pool.stats().largest_threads <= 8, "{}", pool.stats());
        barrier(&pool);
        finish(&pool);
    });
}

#[test]
fn the_limit_follows_work_that_changes_from_computing_to_blocking_and_back() {
    alone(|| {
        let pool = ThreadPool::builder().cpu_limit(2).build().unwrap();
        for _ in 0..2 {
            until(|| flood(&pool) <= 4);
            barrier(&pool);
        }
        finish(&pool);
    });
}

#[test]
fn watching_keeps_no_file_open_and_ends_with_the_backlog() {
    alone(|| {
        let files = || std::fs::read_dir("/proc/self/fd").unwrap().count();
        let (before, threads_before) = (files(), threads().len());
        let pool = ThreadPool::builder().cpu_limit(1).target_delay(HOUR).build().unwrap();
        let (gate, _blocked) = occupy(&pool, 60);
        until(|| files() == before);
        until(|| !threads().iter().any(|status| status.contains("timer:")));
        gate.open();
        finish(&pool);
        until(|| threads().len() == threads_before);
    });
}

struct Warnings(Count);

impl<S: Subscriber> Layer<S> for Warnings {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if *event.metadata().level() == Level::WARN {
            self.0.add();
        }
    }
}

fn forbid_opening_files() {
    let none = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the limit outlives the call.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &none) }, 0);
}

fn assert_the_limit_is_off_and_says_so_once() {
    let warnings = Count::new();
    let subscriber = tracing_subscriber::registry().with(Warnings(warnings.clone()));
    tracing::subscriber::set_global_default(subscriber).unwrap();
    let pool = ThreadPool::builder().cpu_limit(1).build().unwrap();
    for _ in 0..2 {
        barrier(&pool);
        pool.set_config(pool.config()).unwrap();
    }
    until(|| warnings.get() > 0);
    finish(&pool);
    assert_eq!((warnings.get(), pool.config().cpu_limit), (1, Some(1)));
}

#[test]
fn with_no_file_descriptors_left_the_limit_is_off() {
    alone(|| {
        forbid_opening_files();
        assert_the_limit_is_off_and_says_so_once();
    });
}

#[test]
fn with_no_proc_the_limit_is_off() {
    alone(|| {
        // Only root can hide `/proc`. For others it is there, but cannot be read.
        if std::os::unix::fs::chroot(env!("CARGO_TARGET_TMPDIR")).is_err() {
            forbid_opening_files();
        }
        assert_the_limit_is_off_and_says_so_once();
    });
}
