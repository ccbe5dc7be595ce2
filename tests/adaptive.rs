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
        // No task ends. A busy machine could make one seem short, and the kind seem mixed.
        let (heavy, start) = (Treadmill::default(), std::time::Instant::now());
        let handles = [(); 60].map(|()| pool.submit(heavy.task()));
        until(|| heavy.arrived() >= 2);
        let_pass(ms(500));
        // A thread can block for a moment on a lock or a page, which lets another task start.
        let (stats, forced) = (pool.stats(), start.elapsed().as_millis() as usize / 250);
        assert!(stats.largest_threads <= 6 + forced, "{stats}");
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
            let (heavy, start) = (Treadmill::default(), std::time::Instant::now());
            let handles = [(); 60].map(|()| pool.submit(heavy.task()));
            until(|| heavy.arrived() >= 2);
            // These tasks start only as samples find them blocked, so the flood is sampled too.
            barrier(&pool);
            // A run that began late in the first round was short, so the kind may reach four times
            // the limit. A slow machine adds forced starts.
            let (arrived, forced) = (heavy.arrived(), start.elapsed().as_millis() as usize / 250);
            assert!(arrived <= 8 + forced, "{}", pool.stats());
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

struct Warnings<F>(F);

impl<S: Subscriber, F: Fn() + 'static> Layer<S> for Warnings<F> {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if *event.metadata().level() == Level::WARN {
            self.0();
        }
    }
}

fn on_warning(f: impl Fn() + Send + Sync + 'static) {
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Warnings(f)))
        .unwrap();
}

/// Returns the limit that there was.
fn limit_open_files(most: libc::rlim_t) -> libc::rlim_t {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the limit outlives both calls.
    unsafe {
        assert_eq!(libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit), 0);
        let before = std::mem::replace(&mut limit.rlim_cur, most);
        assert_eq!(libc::setrlimit(libc::RLIMIT_NOFILE, &limit), 0);
        before
    }
}

/// Only root can hide `/proc`. For others it is there, but cannot be read.
fn hide_proc() {
    if std::os::unix::fs::chroot(env!("CARGO_TARGET_TMPDIR")).is_err() {
        limit_open_files(0);
    }
}

fn assert_the_limit_is_off_and_says_so_once() {
    let warnings = Count::new();
    on_warning(warnings.task());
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
        limit_open_files(0);
        assert_the_limit_is_off_and_says_so_once();
    });
}

#[test]
fn with_no_proc_the_limit_is_off() {
    alone(|| {
        hide_proc();
        assert_the_limit_is_off_and_says_so_once();
    });
}

#[test]
fn the_limit_comes_back_after_a_passing_fault_while_a_task_lives_on() {
    alone(|| {
        let (pool, warnings) = (ThreadPool::builder().cpu_limit(2).build().unwrap(), Count::new());
        on_warning(warnings.task());
        let (gate, _long_lived) = occupy(&pool, 1);
        let before = limit_open_files(0);
        barrier(&pool);
        limit_open_files(before);
        until(|| wait(pool.submit(|| ())).is_ok() && pool.stats().cpu_limit_active);
        let heavy = Treadmill::default();
        (0..40).for_each(|_| drop(pool.submit(heavy.task())));
        // Without a limit the tasks ahead of this one would all have been given threads.
        wait(pool.submit(|| ())).unwrap();
        assert!(pool.stats().active < 20);
        until(|| warnings.get() == 1);
        gate.open();
    });
}

#[test]
fn a_subscriber_that_ships_its_warnings_through_the_global_pool_hears_one() {
    alone(|| {
        let shipped = Count::new();
        let ship = shipped.task();
        on_warning(move || drop(spawn_blocking(ship.clone())));
        hide_proc();
        barrier(global());
        until(|| shipped.get() > 0);
        finish(global());
        assert_eq!(shipped.get(), 1);
    });
}

#[test]
fn a_pinned_thread_that_is_first_to_use_a_shared_pool_does_not_set_its_limit() {
    alone(|| {
        let cpus = std::thread::available_parallelism().unwrap().get();
        let limits = within(|| {
            pin_to_one_cpu();
            let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
            [global(), &ThreadPool::of(runtime.handle())].map(|pool| pool.config().cpu_limit)
        });
        assert_eq!(limits, [Some(cpus); 2]);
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

#[test]
#[cfg(target_arch = "x86_64")]
fn a_pool_with_no_limit_runs_where_readlink_is_forbidden() {
    alone(|| {
        let step = |code: u32, jt, k: u32| libc::sock_filter { code: code as u16, jt, jf: 0, k };
        let mut filter = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JEQ, 2, libc::SYS_readlink as u32),
            step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_readlinkat as u32),
            step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
            step(libc::BPF_RET, 0, libc::SECCOMP_RET_KILL_PROCESS),
        ];
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        // SAFETY: the program outlives the call, which copies it.
        unsafe {
            assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
            assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program), 0);
        }
        let pool = ThreadPool::fixed(2);
        assert_eq!(wait(pool.submit(|| 7)).unwrap(), 7);
        finish(&pool);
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
