//! Real calls, on `surgepool::task::spawn_blocking` and on tokio's with each of its queues.
//!
//! Arguments: `[ROW...] [--samples=N] [--current-thread]`.

use std::thread;
use std::time::{Duration, Instant};

use futures::future::join_all;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;

mod common;
use common::*;

#[derive(Clone, Copy, PartialEq)]
enum Call {
    File,
    Query,
    /// Writing a 4 KiB file, with an `fsync`.
    Save,
    /// For this many microseconds.
    Sleep(u64),
    /// A sleep of this many microseconds, which all callers begin at once after each `PAUSE`.
    FanOut(u64),
    /// About this many microseconds of it.
    Arithmetic(u64),
    /// A file read after each gap of this many milliseconds. The figure is CPU time.
    Sparse(u64),
}

const PAUSE: Duration = Duration::from_millis(50);

/// A name, the call, and how many callers make it.
const ROWS: [(&str, Call, u64); 15] = [
    ("file/1", Call::File, 1),
    ("file/16", Call::File, 16),
    ("file/256", Call::File, 256),
    ("sqlite/1", Call::Query, 1),
    ("sqlite/16", Call::Query, 16),
    ("sqlite/256", Call::Query, 256),
    ("fsync/32", Call::Save, 32),
    ("sleep-10ms/256", Call::Sleep(10_000), 256),
    ("sleep-2ms/256", Call::Sleep(2_000), 256),
    ("sleep-1ms/256", Call::Sleep(1_000), 256),
    ("sleep-200us/64", Call::Sleep(200), 64),
    ("fan-out-2ms/100", Call::FanOut(2_000), 100),
    ("arithmetic-50us/64", Call::Arithmetic(50), 64),
    ("cpu-time/2ms", Call::Sparse(2), 1),
    ("cpu-time/25ms", Call::Sparse(25), 1),
];

fn work(call: Call, caller: u64, n: u64) -> usize {
    match call {
        Call::File | Call::Sparse(_) => read_file(),
        Call::Query => query(n),
        Call::Save => save_file(caller),
        Call::Arithmetic(micros) => compute::arithmetic(micros) as usize,
        Call::Sleep(micros) | Call::FanOut(micros) => {
            thread::sleep(Duration::from_micros(micros));
            1
        }
    }
}

/// Returns how many calls were made.
async fn callers(is_ours: bool, call: Call, count: u64, length: Duration) -> u64 {
    let (mut callers, end) = (JoinSet::new(), Instant::now() + length);
    for caller in 0..count {
        callers.spawn(async move {
            let mut made = 0;
            while Instant::now() < end {
                if let Call::Sparse(gap) = call {
                    tokio::time::sleep(Duration::from_millis(gap)).await;
                }
                assert!(blocking(is_ours, move || work(call, caller, made)).await > 0);
                made += 1;
            }
            made
        });
    }
    callers.join_all().await.into_iter().sum()
}

/// Nanoseconds for each call, without the pauses.
async fn fan_outs(is_ours: bool, call: Call, width: u64, rounds: u64) -> f64 {
    let mut time = Duration::ZERO;
    for _ in 0..rounds {
        tokio::time::sleep(PAUSE).await;
        let start = Instant::now();
        join_all((0..width).map(|n| blocking(is_ours, move || work(call, n, 0)))).await;
        time += start.elapsed();
    }
    time.as_nanos() as f64 / (rounds * width) as f64
}

/// Nanoseconds for each call.
async fn sample(is_ours: bool, call: Call, count: u64) -> f64 {
    if let Call::FanOut(_) = call {
        // Spawned, so that the calls come from a worker of the runtime, as in the other rows.
        let take = |rounds| tokio::spawn(fan_outs(is_ours, call, count, rounds));
        take(5).await.unwrap();
        return take(20).await.unwrap();
    }
    let is_sparse = matches!(call, Call::Sparse(_));
    let length = Duration::from_millis(if call == Call::Sparse(25) { 1_500 } else { 400 });
    callers(is_ours, call, count, length / 3).await;
    let (start, cpu_before) = (Instant::now(), cpu_time());
    let made = callers(is_ours, call, count, length).await;
    let time = if is_sparse { cpu_time() - cpu_before } else { start.elapsed() };
    time.as_nanos() as f64 / made as f64
}

fn runtime() -> Runtime {
    let mut builder = if std::env::args().any(|arg| arg == "--current-thread") {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    builder.enable_all().build().unwrap()
}

fn main() {
    if let Some((row, pool)) = asked_sample() {
        let (_, call, count) = ROWS.into_iter().find(|(name, ..)| *name == row).unwrap();
        return println!("{}", runtime().block_on(sample(pool == "surgepool", call, count)));
    }
    create_files();
    println!(
        "| Row | surgepool, µs | tokio, µs | sharded, µs | × the faster |\n|---|--:|--:|--:|--:|"
    );
    for (name, ..) in ROWS.into_iter().filter(|(name, ..)| is_chosen(name)) {
        let take = |pool: &str| sample_in_fresh_process(name, pool);
        let turns = in_turns(samples(9), &["surgepool", "tokio", sharded::SHARDED], take);
        let [ours, plain, sharded] =
            [0, 1, 2].map(|pool| median(turns.iter().map(|turn| turn[pool])) / 1e3);
        let ratio = median(turns.iter().map(|turn| turn[1].min(turn[2]) / turn[0]));
        println!("| {name} | {ours:.1} | {plain:.1} | {sharded:.1} | {ratio:.2} |");
    }
}
