//! A large file through `reader` and `writer`, beside `tokio::fs::File` and `blocking::Unblock`:
//! `[ROW...] [--samples=N]`. tokio's file is measured bare, and behind a buffer of the row's size.

mod common;

use std::fs::{self, File};
use std::io;
use std::time::Instant;

use blocking::Unblock;
use common::*;
use sha2::{Digest, Sha256};
use surgepool::ThreadPool;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};

const INPUT: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/bytes.in");
const OUTPUT: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/bytes.out");
const LENGTH: usize = 128 << 20;
/// What the caller reads or writes at a time.
const PIECE: usize = 16 << 10;
const SMALL_PIECE: usize = 128;
const CONTENDERS: [&str; 4] = ["surgepool", "tokio", "tokio-buffered", "Unblock"];

/// A row's name says what it does, and ends with its buffer. Only `ahead` changes a default.
const ROWS: [(&str, usize); 17] = [
    ("read/8K", 8 << 10),
    ("read/64K", 64 << 10),
    ("read/256K", 256 << 10),
    ("read/1M", 1 << 20),
    ("read-small/64K", 64 << 10),
    ("read-hash/64K", 64 << 10),
    ("read-hash/1M", 1 << 20),
    ("read-ahead/256K", 256 << 10),
    ("read-ahead/1M", 1 << 20),
    ("read-ahead-hash/1M", 1 << 20),
    ("write/64K", 64 << 10),
    ("write/1M", 1 << 20),
    ("write-small/8K", 8 << 10),
    ("write-small/64K", 64 << 10),
    ("write-small/1M", 1 << 20),
    ("hash-write/64K", 64 << 10),
    ("hash-write/1M", 1 << 20),
];

#[derive(Clone, Copy)]
struct Job {
    writes: bool,
    hashes: bool,
    reads_ahead: bool,
    buffer: usize,
    piece: usize,
    length: usize,
}

impl Job {
    fn of(row: &str) -> Job {
        let (_, buffer) = ROWS.into_iter().find(|(name, _)| *name == row).unwrap();
        let is_small = row.contains("small");
        Job {
            writes: row.contains("write"),
            hashes: row.contains("hash"),
            reads_ahead: row.contains("ahead"),
            buffer,
            piece: if is_small { SMALL_PIECE } else { PIECE },
            // tokio's bare file takes a task for each piece, however small.
            length: if is_small { LENGTH / 8 } else { LENGTH },
        }
    }
}

/// A macro, since `Unblock` has the same methods from other traits.
macro_rules! read_all {
    ($reader:expr, $job:expr, $each:expr) => {{
        let mut reader = $reader;
        let mut piece = vec![0; $job.piece];
        let mut total = 0;
        while total < $job.length {
            let count = reader.read(&mut piece).await?;
            assert!(count > 0);
            $each(&piece[..count]);
            total += count;
        }
    }};
}

macro_rules! write_all {
    ($writer:expr, $job:expr, $each:expr) => {{
        let mut writer = $writer;
        let piece = vec![7; $job.piece];
        for _ in 0..$job.length / $job.piece {
            $each(&piece);
            writer.write_all(&piece).await?;
        }
        writer.flush().await?;
    }};
}

async fn read(name: &str, job: Job, mut each: impl FnMut(&[u8])) -> io::Result<()> {
    let file = File::open(INPUT)?;
    match name {
        "surgepool" if job.reads_ahead => {
            read_all!(ThreadPool::current().reader(job.buffer, file).read_ahead(), job, each)
        }
        "surgepool" => read_all!(ThreadPool::current().reader(job.buffer, file), job, each),
        "tokio" => read_all!(tokio::fs::File::from(file), job, each),
        "tokio-buffered" => {
            read_all!(BufReader::with_capacity(job.buffer, tokio::fs::File::from(file)), job, each)
        }
        _ => {
            use futures::io::AsyncReadExt;
            read_all!(Unblock::with_capacity(job.buffer, file), job, each)
        }
    }
    Ok(())
}

async fn write(name: &str, job: Job, mut each: impl FnMut(&[u8])) -> io::Result<()> {
    let file = File::create(OUTPUT)?;
    match name {
        "surgepool" => write_all!(ThreadPool::current().writer(job.buffer, file), job, each),
        "tokio" => write_all!(tokio::fs::File::from(file), job, each),
        "tokio-buffered" => {
            write_all!(BufWriter::with_capacity(job.buffer, tokio::fs::File::from(file)), job, each)
        }
        _ => {
            use futures::io::AsyncWriteExt;
            write_all!(Unblock::with_capacity(job.buffer, file), job, each)
        }
    }
    Ok(())
}

async fn copy(name: String, job: Job) -> io::Result<()> {
    let mut hash = Sha256::new();
    let each = |piece: &[u8]| {
        if job.hashes {
            hash.update(piece);
        }
    };
    if job.writes {
        write(&name, job, each).await?;
    } else {
        read(&name, job, each).await?;
    }
    std::hint::black_box(hash.finalize());
    Ok(())
}

fn main() {
    if let Some((row, name)) = asked_sample() {
        let job = Job::of(&row);
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let start = Instant::now();
        runtime.block_on(runtime.spawn(copy(name, job))).unwrap().unwrap();
        return println!("{}", job.length as f64 / start.elapsed().as_secs_f64() / 1e6);
    }
    fs::write(INPUT, vec![7; LENGTH]).unwrap();
    println!("| Row | surgepool, MB/s | × tokio | × tokio, buffered | × `Unblock` |");
    println!("|---|--:|--:|--:|--:|");
    for (row, _) in ROWS.into_iter().filter(|(row, _)| is_chosen(row)) {
        let take = |name: &str| {
            drop(fs::remove_file(OUTPUT));
            sample_in_fresh_process(row, name)
        };
        let turns = in_turns(samples(9), &CONTENDERS, take);
        let [bare, buffered, unblock] =
            [1, 2, 3].map(|other| median(turns.iter().map(|turn| turn[0] / turn[other])));
        let rate = median(turns.iter().map(|turn| turn[0]));
        println!("| {row} | {rate:.0} | {bare:.2} | {buffered:.2} | {unblock:.2} |");
    }
    for path in [INPUT, OUTPUT] {
        drop(fs::remove_file(path));
    }
}
