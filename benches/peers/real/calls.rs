//! Real calls, on `surgepool::task::spawn_blocking` and on tokio's: `[ROW...] [--samples=N]`.

use std::thread;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

mod common;
use common::*;

#[derive(Clone, Copy, PartialEq)]
enum Call {
    File,
    Query,
    /// For this many milliseconds.
    Sleep(u64),
    /// A file read after each gap of this many milliseconds. The figure is CPU time.
    Sparse(u64),
}

/// A name, the call, how many callers make it, and the target as a multiple of tokio's rate.
const ROWS: [(&str, Call, u64, f64); 10] = [
    ("file/1", Call::File, 1, 1.0),
    ("file/16", Call::File, 16, 2.0),
    ("file/256", Call::File, 256, 2.5),
    ("sqlite/1", Call::Query, 1, 1.0),
    ("sqlite/16", Call::Query, 16, 1.5),
    ("sqlite/256", Call::Query, 256, 2.0),
    ("sleep-10ms/256", Call::Sleep(10), 256, 0.95),
    ("sleep-2ms/256", Call::Sleep(2), 256, 0.95),
    ("cpu-time/2ms", Call::Sparse(2), 1, 0.95),
    ("cpu-time/25ms", Call::Sparse(25), 1, 0.8),
];

fn work(call: Call, n: u64) -> usize {
    match call {
        Call::File | Call::Sparse(_) => read_file(),
        Call::Query => query(n),
        Call::Sleep(millis) => {
            thread::sleep(Duration::from_millis(millis));
            1
        }
    }
}

/// Returns how many calls were made.
async fn callers(is_ours: bool, call: Call, count: u64, length: Duration) -> u64 {
    let (mut callers, end) = (JoinSet::new(), Instant::now() + length);
    for _ in 0..count {
        callers.spawn(async move {
            let mut made = 0;
            while Instant::now() < end {
                if let Call::Sparse(gap) = call {
                    tokio::time::sleep(Duration::from_millis(gap)).await;
                }
                assert!(blocking(is_ours, move || work(call, made)).await > 0);
                made += 1;
            }
            made
        });
    }
    callers.join_all().await.into_iter().sum()
}

fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call only writes to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Nanoseconds for each call.
#[tokio::main]
async fn sample(is_ours: bool, call: Call, count: u64) -> f64 {
    let is_sparse = matches!(call, Call::Sparse(_));
    let length = Duration::from_millis(if call == Call::Sparse(25) { 1_500 } else { 400 });
    callers(is_ours, call, count, length / 3).await;
    let (start, cpu_before) = (Instant::now(), cpu_time());
    let made = callers(is_ours, call, count, length).await;
    let time = if is_sparse { cpu_time() - cpu_before } else { start.elapsed() };
    time.as_nanos() as f64 / made as f64
}

fn main() {
    if let Some((row, pool)) = asked_sample() {
        let (_, call, count, _) = ROWS.into_iter().find(|(name, ..)| *name == row).unwrap();
        return println!("{}", sample(pool == "surgepool", call, count));
    }
    create_files();
    println!("| Row | surgepool, µs | tokio, µs | × tokio | Target |\n|---|--:|--:|--:|--:|");
    for (name, .., target) in ROWS.into_iter().filter(|(name, ..)| is_chosen(name)) {
        let take = |pool: &str| sample_in_fresh_process(name, pool);
        let turns = in_turns(samples(9), ["surgepool", "tokio"], take);
        let [ours, theirs] = [0, 1].map(|pool| median(turns.iter().map(|turn| turn[pool])) / 1e3);
        let ratio = median(turns.iter().map(|turn| turn[1] / turn[0]));
        println!("| {name} | {ours:.1} | {theirs:.1} | {} |", judged(ratio, target));
    }
}
