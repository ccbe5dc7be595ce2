//! What the benchmarks of real work share: the calls, and taking samples in turns.

#![allow(dead_code, reason = "each benchmark uses its own part")]

use std::cell::LazyCell;
use std::process::Command;
use std::{array, env, fs};

use rusqlite::Connection;

#[path = "../../harness/quiet.rs"]
pub mod quiet;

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
pub fn in_turns<T, const N: usize>(
    turns: usize,
    entrants: [&str; N],
    take: impl Fn(&str) -> T,
) -> Vec<[T; N]> {
    let turn = |first: usize| {
        let mut samples =
            array::from_fn(|offset| quiet::quietly(|_| Some(take(entrants[(first + offset) % N]))));
        samples.rotate_right(first % N);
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

/// The row and the entrant, if this process was started by `sample_in_fresh_process`.
pub fn asked_sample() -> Option<(String, String)> {
    let mut args = env::args().skip_while(|arg| arg != "--sample").skip(1);
    args.next().zip(args.next())
}

pub fn sample_in_fresh_process(row: &str, entrant: &str) -> f64 {
    let output = Command::new(env::current_exe().unwrap())
        .args(["--sample", row, entrant])
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
}

/// Two cells: the ratio and its target.
pub fn judged(ratio: f64, target: f64) -> String {
    format!("{ratio:.2} | {target}{}", if ratio < target - 0.005 { ", **missed**" } else { "" })
}
