//! Where `/proc` cannot be read the limit is off, and a pool with no limit does not read it.

use std::time::Instant;

use surgepool::*;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::load::*;
use crate::support::*;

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
fn a_moment_with_no_file_descriptors_does_not_start_the_throttled_tasks() {
    alone(|| {
        let (pool, start) = (limited(2).build().unwrap(), Instant::now());
        let heavy = flood(&pool, 100);
        until(|| heavy.arrived() >= 3);
        let outage = Instant::now();
        let before = limit_open_files(0);
        let_pass(ms(20));
        limit_open_files(before);
        // A busy machine can stretch the outage until lifting the limit is right.
        let is_brief = outage.elapsed() < ms(200);
        let_pass(ms(20));
        let active = pool.stats().active;
        assert!(active <= 3 + forced(start) || !is_brief, "{active}");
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
        until(|| pool.stats().cpu_limit_active);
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

/// Ends the process if this thread, or one that it starts, opens a file or reads a link.
#[cfg(target_arch = "x86_64")]
fn forbid_files() {
    let step = |code: u32, jt, k: u32| libc::sock_filter { code: code as u16, jt, jf: 0, k };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 4, libc::SYS_open as u32),
        step(libc::BPF_JMP | libc::BPF_JEQ, 3, libc::SYS_openat as u32),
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
}

/// With more than one arena, glibc's allocator opens files of its own.
#[cfg(target_arch = "x86_64")]
const ONE_ARENA: (&str, &str) = ("MALLOC_ARENA_MAX", "1");

/// Long enough for an automatic limit to want the CPUs counted again.
#[cfg(target_arch = "x86_64")]
const RECOUNT: std::time::Duration = std::time::Duration::from_millis(1100);

#[test]
#[cfg(target_arch = "x86_64")]
fn a_pool_with_no_limit_runs_where_files_are_forbidden() {
    if !is_child() {
        return alone_with(&[ONE_ARENA]);
    }
    let pool = ThreadPool::fixed(2);
    forbid_files();
    assert_eq!(wait(pool.submit(|| 7)).unwrap(), 7);
    finish(&pool);
}

#[test]
#[cfg(target_arch = "x86_64")]
fn with_the_limit_off_the_shared_pools_are_made_and_run_where_files_are_forbidden() {
    if !is_child() {
        return alone_with(&[("SURGEPOOL_CPU_LIMIT", "off"), ONE_ARENA]);
    }
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    forbid_files();
    task::configure(|pool| pool.name("sandboxed")).unwrap();
    let pools = [ThreadPool::of(runtime.handle()), global().clone()];
    let_pass(RECOUNT);
    for pool in pools {
        assert_eq!(wait(pool.task().timeout(PATIENCE).submit(|| 7)).unwrap(), 7);
        assert_eq!(pool.config().cpu_limit, None);
        finish(&pool);
    }
}

#[test]
#[cfg(target_arch = "x86_64")]
fn making_a_reader_or_a_writer_reads_no_file_on_the_callers_thread() {
    if !is_child() {
        return alone_with(&[ONE_ARENA]);
    }
    let pool = ThreadPool::adaptive();
    let_pass(RECOUNT);
    forbid_files();
    // Dropping them would start a worker, which reads `/proc` and would inherit the filter.
    std::mem::forget((pool.reader(64, std::io::empty()), pool.writer(64, std::io::sink())));
    assert_eq!(pool.stats().threads, 0);
}
