//! What the benchmarks of real work share: the calls, and taking samples in turns.

#![allow(dead_code, reason = "each benchmark uses its own part")]

use std::cell::LazyCell;
use std::io::Write;
use std::process::Command;
use std::time::Duration;
use std::{env, fs, thread};

use rusqlite::Connection;

#[path = "../../harness/compute.rs"]
pub mod compute;
#[path = "../../harness/quiet.rs"]
pub mod quiet;
#[path = "../../harness/sharded.rs"]
pub mod sharded;

const FILE: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/bench.txt");
const DATABASE: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/bench.db");
const ROWS: u64 = 10_000;

pub fn create_files() {
    fs::write(FILE, [b'x'; 4096]).unwrap();
    let sql = format!(
        "DROP TABLE IF EXISTS items;
         CREATE TABLE items (id INTEGER PRIMARY KEY, name TEXT);
         WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n LIMIT {ROWS})
         INSERT INTO items SELECT i, printf('item %d', i) FROM n"
    );
    Connection::open(DATABASE).unwrap().execute_batch(&sql).unwrap();
}

pub fn read_file() -> usize {
    fs::read(FILE).unwrap().len()
}

pub fn save_file(number: u64) -> usize {
    let mut file = fs::File::create(format!("{FILE}.{number}")).unwrap();
    let written = file.write(&[b'x'; 4096]).unwrap();
    file.sync_all().unwrap();
    written
}

/// A point query, on this thread's own connection.
pub fn query(n: u64) -> usize {
    thread_local!(static CONNECTION: LazyCell<Connection> = LazyCell::new(|| Connection::open(DATABASE).unwrap()));
    CONNECTION.with(|connection| {
        let mut select = connection.prepare_cached("SELECT name FROM items WHERE id = ?").unwrap();
        select.query_row([(n * 7_919 % ROWS) as i64], |row| row.get::<_, String>(0)).unwrap().len()
    })
}

/// The one import that differs.
pub async fn blocking<T: Send + 'static>(
    is_ours: bool,
    f: impl FnOnce() -> T + Send + 'static,
) -> T {
    match is_ours {
        true => surgepool::task::spawn_blocking(f).await.unwrap(),
        false => tokio::task::spawn_blocking(f).await.unwrap(),
    }
}

pub fn cpus() -> usize {
    thread::available_parallelism().unwrap().get()
}

/// Of this process, including threads that have ended.
pub fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call only writes to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Whether a row's name starts with a plain argument, or there are none.
pub fn is_chosen(row: &str) -> bool {
    let filters: Vec<_> = env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    filters.is_empty() || filters.iter().any(|filter| row.starts_with(filter))
}

/// The number in an argument that starts with `prefix`.
pub fn number(prefix: &str) -> Option<usize> {
    env::args().find_map(|arg| arg.strip_prefix(prefix)?.parse().ok())
}

pub fn samples(default: usize) -> usize {
    number("--samples=").unwrap_or(default)
}

/// Each turn starts with a different entrant, and gives their samples in the order of `entrants`.
pub fn in_turns<T>(turns: usize, entrants: &[&str], take: impl Fn(&str) -> T) -> Vec<Vec<T>> {
    let count = entrants.len();
    let turn = |first: usize| {
        let sample = |at: usize| quiet::quietly(|_| Some(take(entrants[at % count])));
        let mut samples: Vec<T> = (first..first + count).map(sample).collect();
        samples.rotate_right(first % count);
        samples
    };
    (0..turns).map(turn).collect()
}

pub fn percentile(values: impl Iterator<Item = f64>, percent: usize) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() * percent / 100]
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    percentile(values, 50)
}

/// The row and the entrant, if this process was started by `figures_in_fresh_process`.
pub fn asked_sample() -> Option<(String, String)> {
    let mut args = env::args().skip_while(|arg| arg != "--sample").skip(1);
    args.next().zip(args.next())
}

pub fn sample_in_fresh_process(row: &str, entrant: &str) -> f64 {
    figures_in_fresh_process(row, entrant)[0]
}

pub fn figures_in_fresh_process(row: &str, entrant: &str) -> Vec<f64> {
    let mut command = Command::new(env::current_exe().unwrap());
    sharded::choose_queue(&mut command, entrant);
    let output = command
        .args(["--sample", row, entrant])
        .args(env::args().filter(|arg| arg.starts_with("--")))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout).unwrap();
    text.split_whitespace().map(|figure| figure.parse().unwrap()).collect()
}
