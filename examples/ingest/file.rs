//! The blocking work on one file.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use surgepool::interrupt;

/// How much is read between checks for an interrupt.
const CHUNK: u64 = 1 << 20;

static HELD: AtomicU64 = AtomicU64::new(0);
static MOST_HELD: AtomicU64 = AtomicU64::new(0);

pub struct Summary {
    pub bytes: u64,
    pub lines: usize,
}

pub fn size(path: &Path) -> io::Result<u64> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    Ok(metadata.len())
}

/// Holds no more than `size` bytes, which is the task's weight, even if the file has grown since.
pub fn ingest(path: &Path, size: u64) -> io::Result<Summary> {
    let mut file = File::open(path)?;
    // This is declared before the buffer, so that it is dropped after it.
    let _held = Held::new(size);
    let mut contents = Vec::new();
    contents.try_reserve_exact(usize::try_from(size).map_err(io::Error::other)?)?;

    let mut unread = (&mut file).take(size);
    while (&mut unread).take(CHUNK).read_to_end(&mut contents)? > 0 {
        interrupt::check()?;
    }
    if unread.limit() > 0 || file.read(&mut [0])? > 0 {
        return Err(io::Error::other("its size has changed"));
    }
    // The weight is given back when the task returns, so the result must not keep the contents.
    Ok(Summary { bytes: size, lines: process(&contents) })
}

/// Your own parsing goes here. If it allocates much, add that to the weight.
fn process(contents: &[u8]) -> usize {
    contents.iter().filter(|byte| **byte == b'\n').count()
}

/// The most bytes of files that have been in memory at once, counted without the pool's help.
pub fn most_held() -> u64 {
    MOST_HELD.load(SeqCst)
}

struct Held(u64);

impl Held {
    fn new(bytes: u64) -> Held {
        let total = HELD.fetch_add(bytes, SeqCst) + bytes;
        MOST_HELD.fetch_max(total, SeqCst);
        Held(bytes)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        HELD.fetch_sub(self.0, SeqCst);
    }
}
