//! A large file through `reader` and `writer`, beside `tokio::fs::File` and `blocking::Unblock`:
//! `[ROW...] [--samples=N]`.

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

/// A name, whether it writes, whether the caller hashes each piece, and the buffer.
const ROWS: [(&str, bool, bool, usize); 9] = [
    ("read/64K", false, false, 64 << 10),
    ("read/256K", false, false, 256 << 10),
    ("read/1M", false, false, 1 << 20),
    ("read-hash/64K", false, true, 64 << 10),
    ("read-hash/1M", false, true, 1 << 20),
    ("write/64K", true, false, 64 << 10),
    ("write/1M", true, false, 1 << 20),
    ("hash-write/64K", true, true, 64 << 10),
    ("hash-write/1M", true, true, 1 << 20),
];

/// A macro, since `Unblock` has the same methods from other traits.
macro_rules! read_all {
    ($reader:expr, $each:expr) => {{
        let (mut reader, mut piece, mut total) = ($reader, vec![0; PIECE], 0);
        while let count @ 1.. = reader.read(&mut piece).await? {
            $each(&piece[..count]);
            total += count;
        }
        assert_eq!(total, LENGTH);
    }};
}

macro_rules! write_all {
    ($writer:expr, $each:expr) => {{
        let (mut writer, piece) = ($writer, vec![7; PIECE]);
        for _ in 0..LENGTH / PIECE {
            $each(&piece);
            writer.write_all(&piece).await?;
        }
        writer.flush().await?;
    }};
}

async fn copy(name: String, writes: bool, hashes: bool, buffer: usize) -> io::Result<()> {
    let mut hash = Sha256::new();
    let mut each = |piece: &[u8]| hash.update(if hashes { piece } else { &[] });
    let file = if writes { File::create(OUTPUT) } else { File::open(INPUT) }?;
    match (name.as_str(), writes) {
        ("surgepool", false) => read_all!(ThreadPool::current().reader(buffer, file), each),
        ("surgepool", true) => write_all!(ThreadPool::current().writer(buffer, file), each),
        ("tokio", false) => {
            read_all!(BufReader::with_capacity(buffer, tokio::fs::File::from(file)), each)
        }
        ("tokio", true) => {
            write_all!(BufWriter::with_capacity(buffer, tokio::fs::File::from(file)), each)
        }
        _ => {
            use futures::io::{AsyncReadExt, AsyncWriteExt};
            match writes {
                false => read_all!(Unblock::with_capacity(buffer, file), each),
                true => write_all!(Unblock::with_capacity(buffer, file), each),
            }
        }
    }
    std::hint::black_box(hash.finalize());
    Ok(())
}

fn main() {
    if let Some((row, name)) = asked_sample() {
        let (_, writes, hashes, buffer) = ROWS.into_iter().find(|(name, ..)| *name == row).unwrap();
        let (runtime, start) = (tokio::runtime::Runtime::new().unwrap(), Instant::now());
        runtime.block_on(runtime.spawn(copy(name, writes, hashes, buffer))).unwrap().unwrap();
        return println!("{}", LENGTH as f64 / start.elapsed().as_secs_f64() / 1e6);
    }
    fs::write(INPUT, vec![7; LENGTH]).unwrap();
    println!("| Row | surgepool, MB/s | × tokio | × `Unblock` |\n|---|--:|--:|--:|");
    for (row, ..) in ROWS.into_iter().filter(|(row, ..)| is_chosen(row)) {
        let take = |name: &str| {
            drop(fs::remove_file(OUTPUT));
            sample_in_fresh_process(row, name)
        };
        let turns = in_turns(samples(9), &["surgepool", "tokio", "Unblock"], take);
        let [tokio, unblock] =
            [1, 2].map(|other| median(turns.iter().map(|turn| turn[0] / turn[other])));
        let rate = median(turns.iter().map(|turn| turn[0]));
        println!("| {row} | {rate:.0} | {tokio:.2} | {unblock:.2} |");
    }
    [INPUT, OUTPUT].into_iter().for_each(|path| drop(fs::remove_file(path)));
}
