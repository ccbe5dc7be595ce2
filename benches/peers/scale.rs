//! How costs grow from 100,000 to 1,000,000 timers or queued tasks and from 10 to 1,000 kinds,
//! what shedding costs, and how late timers fire: `[CASE...] [--samples=N]`.

#[path = "real/common.rs"]
mod common;
#[path = "../../tests/support/process.rs"]
mod process;

use std::process::Command;
use std::sync::mpsc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};
use std::{env, thread};

use common::{cpu_time, is_chosen, samples};
use scheduled_thread_pool::ScheduledThreadPool;
use surgepool::{JoinHandle, TaskBuilder, ThreadPool, interrupt};

const THREADS: usize = 4;

/// A name, the headings of its figures, and a way to measure them.
type Case = (&'static str, &'static str, fn() -> Vec<f64>);

const TIMERS: &str = "schedule ns, cancel ns, bytes a timer, KiB left after cancelling";
const QUEUED: &str = "submit ns, cancel ns (every tenth), run and join ns, bytes a task";
const LATENESS: &str = "p50 µs late, p99 µs late";

const WAITING: &str = "begin to wait ns, run and await ns";
const KINDS: &str = "submit ns, run and join ns, round trip ns";
const REFUSAL: &str = "ns a refusal";
const SHEDDING: &str = "CPU ns a shed task";

const CASES: [Case; 17] = [
    ("surgepool, 10 kinds", KINDS, || kinds(10, 1)),
    ("surgepool, 1,000 kinds", KINDS, || kinds(40, 25)),
    ("surgepool, 1,000,000 keys used once", "ns a task, KiB left", keys),
    ("surgepool, 100,000 waiting", WAITING, || waiting(100_000)),
    ("surgepool, 1,000,000 waiting", WAITING, || waiting(1_000_000)),
    ("surgepool, full with 2 threads", REFUSAL, || refusals(2)),
    ("surgepool, full with 512 threads", REFUSAL, || refusals(512)),
    ("surgepool, shedding with 1 priority", SHEDDING, || shedding(1)),
    ("surgepool, shedding with 2,500 priorities", SHEDDING, || shedding(2_500)),
    ("surgepool, 100,000 timers", TIMERS, || our_timers(100_000)),
    ("surgepool, 1,000,000 timers", TIMERS, || our_timers(1_000_000)),
    ("scheduled-thread-pool, 100,000 timers", TIMERS, || their_timers(100_000)),
    ("scheduled-thread-pool, 1,000,000 timers", TIMERS, || their_timers(1_000_000)),
    ("surgepool, 100,000 queued", QUEUED, || queued(100_000)),
    ("surgepool, 1,000,000 queued", QUEUED, || queued(1_000_000)),
    ("surgepool, lateness", LATENESS, || {
        let pool = ThreadPool::fixed(THREADS);
        pool.prestart_all_core_threads();
        lateness(|delay, job| drop(pool.schedule(delay, job)))
    }),
    ("scheduled-thread-pool, lateness", LATENESS, || {
        let pool = ScheduledThreadPool::new(THREADS);
        lateness(|delay, job| drop(pool.execute_after(delay, job)))
    }),
];

/// Nanoseconds for each of `count`.
fn time(count: usize, f: impl FnOnce()) -> f64 {
    let start = Instant::now();
    f();
    start.elapsed().as_nanos() as f64 / count as f64
}

/// Delays are scattered over an hour, so neither inserts nor removals come in due order.
fn timers<H>(count: usize, schedule: impl Fn(Duration) -> H, cancel: impl Fn(H)) -> Vec<f64> {
    let delay =
        |n: usize| Duration::from_millis(3_600_000 + (n as u64 * 2_654_435_761) % 3_600_000);
    let mut handles = Vec::with_capacity(count);
    let before = process::live_bytes() as f64;
    let scheduling = time(count, || handles.extend((0..count).map(delay).map(schedule)));
    let bytes = (process::live_bytes() as f64 - before) / count as f64;
    let cancelling = time(count, || handles.drain(..).for_each(cancel));
    vec![scheduling, cancelling, bytes, (process::live_bytes() as f64 - before) / 1024.0]
}

fn our_timers(count: usize) -> Vec<f64> {
    let pool = ThreadPool::fixed(THREADS);
    timers(count, |delay| pool.schedule(delay, || ()), |h| assert!(h.cancel()))
}

fn their_timers(count: usize) -> Vec<f64> {
    let pool = ScheduledThreadPool::new(THREADS);
    timers(count, |delay| pool.execute_after(delay, || ()), |h| h.cancel())
}

/// A pool with no queue, whose threads are all blocked until the senders are dropped.
fn full(threads: usize) -> (ThreadPool, Vec<mpsc::Sender<()>>) {
    let pool = ThreadPool::builder().max_threads(threads).queue_capacity(0).build().unwrap();
    let gates = block(&pool, threads);
    (pool, gates)
}

/// Blocks this many threads until the senders are dropped.
fn block(pool: &ThreadPool, threads: usize) -> Vec<mpsc::Sender<()>> {
    let block_one = |_| {
        let (open, gate) = mpsc::channel();
        pool.submit(move || gate.recv());
        open
    };
    (0..threads).map(block_one).collect()
}

fn waiting(count: usize) -> Vec<f64> {
    let ((pool, gates), mut cx) = (full(1), Context::from_waker(Waker::noop()));
    let mut runs: Vec<_> = (0..count).map(|_| Box::pin(pool.run(|| ()))).collect();
    let joining = time(count, || {
        assert!(runs.iter_mut().all(|run| run.as_mut().poll(&mut cx).is_pending()));
    });
    let running = time(count, || {
        drop(gates);
        runs.into_iter().for_each(|run| interrupt::block_on(run).unwrap().unwrap());
    });
    vec![joining, running]
}

fn refusals(threads: usize) -> Vec<f64> {
    let (pool, _gates) = full(threads);
    vec![time(200_000, || assert!((0..200_000).all(|_| pool.try_submit(|| ()).is_err())))]
}

/// 20,000 tasks a second, on a pool whose workers are stuck. The CPU time includes submitting them.
fn shedding(priorities: i32) -> Vec<f64> {
    // A task is shed after twice this, so 2,600 are queued and every priority is in use at once.
    let target = Duration::from_millis(65);
    let pool = ThreadPool::builder().max_threads(THREADS).target_delay(target).build().unwrap();
    let _gates = block(&pool, THREADS);
    // One late task brings on the overload, so the stream builds no backlog before shedding begins.
    pool.submit(|| ());
    thread::sleep(19 * target);
    let mut sent = 0;
    let mut stream = |millis: u64| {
        let start = Instant::now();
        for due in (0..millis).map(Duration::from_millis) {
            thread::sleep(due.saturating_sub(start.elapsed()));
            for _ in 0..20 {
                // None is above the stuck tasks, whose starts would spare it for a while.
                pool.task().priority(-(sent % priorities)).submit(|| ());
                sent += 1;
            }
        }
    };
    stream(400);
    let (shed_before, cpu_before) = (pool.stats().shed, cpu_time());
    assert!(shed_before > 0, "shedding has not begun");
    stream(1_000);
    vec![(cpu_time() - cpu_before).as_nanos() as f64 / (pool.stats().shed - shed_before) as f64]
}

fn queued(count: usize) -> Vec<f64> {
    let pool = ThreadPool::single();
    let (open, gate) = mpsc::channel::<()>();
    pool.submit(move || gate.recv());
    let mut handles = Vec::with_capacity(count);
    let before = process::live_bytes();
    let submitting = time(count, || handles.extend((0..count).map(|_| pool.submit(|| ()))));
    let bytes = (process::live_bytes() - before) as f64 / count as f64;
    let cancel = |handle: &JoinHandle<()>| assert!(handle.cancel());
    let cancelling = time(count / 10, || handles.iter().step_by(10).for_each(cancel));
    let running = time(count, || {
        drop(open);
        let ran = handles.into_iter().flat_map(JoinHandle::blocking_join).count();
        assert_eq!(ran, count - count / 10);
    });
    vec![submitting, cancelling, running, bytes]
}

type Submit = fn(TaskBuilder<'_>) -> JoinHandle<()>;

/// Empty tasks of `types` closure types from `lines` lines, in turn, on a pool with a CPU limit.
fn kinds(types: usize, lines: usize) -> Vec<f64> {
    fn of_type<const N: usize>(task: TaskBuilder<'_>) -> JoinHandle<()> {
        task.submit(|| ())
    }
    macro_rules! types {
        ($($n:literal)*) => { [$(of_type::<$n> as Submit),*] };
    }
    let by_type = types!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32 33 34 35 36 37 38 39);
    let pool = ThreadPool::builder().max_threads(1).cpu_limit(2).build().unwrap();
    let p = &pool;
    #[rustfmt::skip]
    let by_line = [
        p.task(), p.task(), p.task(), p.task(), p.task(), p.task(), p.task(), p.task(), p.task(),
        p.task(), p.task(), p.task(), p.task(), p.task(), p.task(), p.task(), p.task(), p.task(),
        p.task(), p.task(), p.task(), p.task(), p.task(), p.task(), p.task(),
    ];
    let submit = |n: usize| by_type[n % types](by_line[n / types % lines].clone());
    let (count, (open, gate)) = (200_000, mpsc::channel::<()>());
    let round_trip =
        time(count / 10, || (0..count / 10).for_each(|n| submit(n).blocking_join().unwrap()));
    assert_eq!(pool.profile().len(), types * lines);
    pool.submit(move || gate.recv());
    let mut handles = Vec::with_capacity(count);
    let submitting = time(count, || handles.extend((0..count).map(submit)));
    let running = time(count, || {
        drop(open);
        assert_eq!(handles.into_iter().rev().flat_map(JoinHandle::blocking_join).count(), count);
    });
    vec![submitting, running, round_trip]
}

fn keys() -> Vec<f64> {
    let pool = ThreadPool::fixed(THREADS);
    let (lanes, before) = (pool.lanes(1, 0), process::live_bytes());
    let each = time(1_000_000, || {
        (0..1_000_000).for_each(|key| lanes.task(key).execute(|| ()).unwrap());
        interrupt::block_on(pool.idle()).unwrap();
    });
    vec![each, process::live_bytes().saturating_sub(before) as f64 / 1024.0]
}

type Job = Box<dyn FnOnce() + Send>;

/// 1,000 timers, one a millisecond.
fn lateness(schedule: impl Fn(Duration, Job)) -> Vec<f64> {
    let (report, reports) = mpsc::channel();
    for n in 0..1000 {
        let (report, delay) = (report.clone(), Duration::from_millis(20 + n));
        let due = Instant::now() + delay;
        schedule(delay, Box::new(move || report.send(due.elapsed().as_secs_f64() * 1e6).unwrap()));
    }
    // Not in `recv`, where each report would cost its sender a wake-up.
    thread::sleep(Duration::from_millis(1100));
    let mut late: Vec<f64> = reports.iter().take(1000).collect();
    late.sort_by(f64::total_cmp);
    vec![late[500], late[990]]
}

fn in_fresh_process(case: usize) -> Vec<f64> {
    let output =
        Command::new(env::current_exe().unwrap()).arg(format!("--case={case}")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).lines().flat_map(str::parse).collect()
}

fn main() {
    if let Some(case) =
        env::args().find_map(|arg| arg.strip_prefix("--case=")?.parse::<usize>().ok())
    {
        return CASES[case].2().into_iter().for_each(|figure| println!("{figure}"));
    }
    let chosen: Vec<usize> = (0..CASES.len()).filter(|case| is_chosen(CASES[*case].0)).collect();
    let turn = |_: usize| chosen.iter().copied().map(in_fresh_process).collect::<Vec<Vec<f64>>>();
    let turns: Vec<Vec<Vec<f64>>> = (0..samples(7)).map(turn).collect();
    for (at, (name, headings, _)) in chosen.iter().map(|case| CASES[*case]).enumerate() {
        println!("{name}");
        for (column, heading) in headings.split(", ").enumerate() {
            let mut values: Vec<f64> = turns.iter().map(|turn| turn[at][column]).collect();
            values.sort_by(f64::total_cmp);
            let (median, low, high) = (values[turns.len() / 2], values[0], values[turns.len() - 1]);
            println!("  {heading:<28} {median:>9.0}   ({low:.0} to {high:.0})");
        }
    }
}
