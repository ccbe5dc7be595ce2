//! Telling the workers that compute from those that are blocked, even on a busy machine.

use std::process::{Child, Command};
use std::time::Instant;

use surgepool::*;

use crate::load::*;
use crate::process::*;
use crate::support::*;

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
        // No task ends. A busy machine could make one seem short, and the kind seem mixed.
        let (heavy, start) = (Treadmill::default(), Instant::now());
        let handles = [(); 60].map(|()| pool.submit(heavy.task()));
        until(|| heavy.arrived() >= 2);
        let_pass(ms(500));
        // A thread can block for a moment on a lock or a page, which lets another task start.
        let stats = pool.stats();
        assert!(stats.largest_threads <= 6 + forced(start), "{stats}");
        heavy.open();
        handles.into_iter().for_each(|handle| wait(handle).unwrap());
        barrier(&pool);
        finish(&pool);
    });
}

#[test]
fn the_limit_follows_work_that_changes_from_computing_to_blocking_and_back() {
    alone(|| {
        let pool = ThreadPool::builder().cpu_limit(2).build().unwrap();
        for _ in 0..2 {
            let (heavy, start) = (Treadmill::default(), Instant::now());
            let handles = [(); 60].map(|()| pool.submit(heavy.task()));
            until(|| heavy.arrived() >= 2);
            // These tasks start only as samples find them blocked, so the flood is sampled too.
            barrier(&pool);
            // A run that began late in the first round was short, so the kind may reach four times
            // the limit. A slow machine adds forced starts.
            let arrived = heavy.arrived();
            assert!(arrived <= 8 + forced(start), "{}", pool.stats());
            // The backlog would otherwise end at once, and teach the pool that this kind is quick.
            let started: Vec<_> = handles.into_iter().rev().filter(|task| !task.cancel()).collect();
            heavy.open();
            started.into_iter().for_each(|handle| wait(handle).unwrap());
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

#[test]
fn tasks_that_fill_fresh_memory_are_not_taken_for_blocked() {
    alone(|| {
        let pool = ThreadPool::builder().cpu_limit(2).build().unwrap();
        let (started, ended) = (Count::new(), Count::new());
        let handles = [(); 120].map(|()| {
            let (started, ended) = (started.clone(), ended.clone());
            pool.submit(move || {
                let company = started.add().saturating_sub(ended.get());
                std::hint::black_box(vec![1u8; 33 << 20]);
                ended.add();
                company
            })
        });
        let mut company = handles.map(|handle| wait(handle).unwrap());
        company.sort();
        assert!(company[company.len() / 4] <= 4, "{company:?}");
        assert!(company[company.len() - 1] <= 12, "{company:?}");
    });
}

/// Keeps a crowd of computing threads from starving the rest. On Linux this affects one thread.
fn lower_this_threads_priority() {
    // SAFETY: `setpriority` has no preconditions.
    assert_eq!(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 19) }, 0);
}

#[test]
fn tasks_that_block_get_threads_beside_more_computing_tasks_than_one_sample_covers() {
    alone(|| {
        let pool = ThreadPool::builder().cpu_limit(2).build().unwrap();
        let (asleep, heavy) = (Gate::new(), Treadmill::default());
        let computing = [(); 100].map(|()| {
            let (sleep, compute) = (asleep.task(), heavy.task());
            pool.submit(move || {
                sleep();
                lower_this_threads_priority();
                compute();
            })
        });
        asleep.await_arrivals(100);
        asleep.open();
        until(|| heavy.arrived() == 100);
        // A throttled backlog keeps the pool sampling until it has found them all computing.
        (0..20).for_each(|_| pool.execute(heavy.task()).unwrap());
        until(|| pool.stats().blocked == 0);
        // Forced starts alone would need longer than this test's patience.
        let (gate, _blocked) = occupy(&pool, 200);
        gate.open();
        heavy.open();
        // A task that ran out of patience, and so made way, has panicked.
        computing.into_iter().for_each(|handle| wait(handle).unwrap());
        finish(&pool);
    });
}

#[test]
fn a_limit_that_is_added_while_a_worker_starts_holds() {
    alone(|| {
        // No hook runs inside the race, so each round shifts the worker against `set_config`.
        for round in 0..100 {
            let (starts, go) = (Count::new(), Count::new());
            let (arrivals, signal) = (starts.clone(), go.clone());
            let line_up = move || {
                if arrivals.add() == 1 {
                    spin_until(|| signal.get() > 0);
                }
            };
            let builder = sized(0, 512).growth(Growth::Eager).on_thread_start(line_up);
            let (pool, gate) = (builder.build().unwrap(), Gate::new());
            let unlimited = pool.config();
            let mut limited = unlimited;
            limited.cpu_limit = Some(1);
            pool.execute(gate.task()).unwrap();
            // Spinning keeps this thread and the worker on different CPUs.
            spin_until(|| starts.get() == 1);
            go.add();
            // These calls change nothing, but make the worker wait for the pool's lock.
            (0..round % 20).for_each(|_| pool.set_config(unlimited).unwrap());
            pool.set_config(limited).unwrap();
            gate.await_arrivals(1);

            let heavy = Treadmill::default();
            (0..20).for_each(|_| pool.execute(heavy.task()).unwrap());
            // The last of these starts only after a sample, or once the limit is lifted.
            let (sampled, _blocked) = occupy(&pool, 3);
            let stats = pool.stats();
            assert!(stats.queued >= 10, "round {round}: {stats}");
            heavy.open();
            [gate, sampled].iter().for_each(Gate::open);
            finish(&pool);
        }
    });
}

#[test]
fn throttled_counts_the_tasks_that_only_the_limit_holds() {
    alone(|| {
        let pool = ThreadPool::adaptive();
        let heavy = flood(&pool, 40 * cpus());
        until(|| heavy.arrived() >= cpus() && pool.stats().throttled == pool.stats().queued);
        let stats = pool.stats();
        assert!(stats.cpu_limit_active && stats.throttled > 20 * cpus(), "{stats}");
        reconfigure(&pool, |config| config.max_threads = 1);
        assert!(pool.stats().throttled == 0 && pool.stats().queued > 0);
        reconfigure(&pool, |config| config.cpu_limit = None);
        assert!(!pool.stats().cpu_limit_active);
    });
}
