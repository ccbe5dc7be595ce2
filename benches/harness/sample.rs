//! One measurement, and taking many of them in turns.

use std::alloc::{GlobalAlloc, Layout, System};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;
use std::{env, mem};

use super::pools::Entrant;
use super::workloads::{ROWS, Row};

/// Times are in nanoseconds. All but the percentiles are for one task.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub wall: f64,
    pub cpu: f64,
    pub switches: f64,
    pub allocations: f64,
    pub p50: f64,
    pub p99: f64,
}

/// Counting makes threads share a word, so it is on only in a sample whose times go unused.
struct Counting;

static COUNTING: AtomicBool = AtomicBool::new(false);
static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count() {
    if COUNTING.load(Relaxed) {
        ALLOCATIONS.fetch_add(1, Relaxed);
    }
}

// SAFETY: every call goes to the system allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count();
        unsafe { System.alloc(layout) }
    }

    unsafe fn realloc(&self, ptr: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count();
        unsafe { System.realloc(ptr, layout, size) }
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        unsafe { System.dealloc(ptr, layout) }
    }
}

pub struct Meter {
    start: Instant,
    before: Sample,
}

impl Meter {
    pub fn start() -> Meter {
        Meter { before: totals(), start: Instant::now() }
    }

    pub fn stop(self, tasks: u64) -> Sample {
        let wall = self.start.elapsed().as_nanos() as f64;
        let (after, tasks) = (totals(), tasks as f64);
        Sample {
            wall: wall / tasks,
            cpu: (after.cpu - self.before.cpu) / tasks,
            switches: (after.switches - self.before.switches) / tasks,
            allocations: (after.allocations - self.before.allocations) / tasks,
            ..Sample::default()
        }
    }
}

/// The whole process's use so far.
fn totals() -> Sample {
    // SAFETY: `rusage` is plain integers, and `getrusage` only writes to it.
    let usage = unsafe {
        let mut usage = mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage
    };
    let nanos = |time: libc::timeval| time.tv_sec as f64 * 1e9 + time.tv_usec as f64 * 1e3;
    Sample {
        cpu: nanos(usage.ru_utime) + nanos(usage.ru_stime),
        switches: (usage.ru_nvcsw + usage.ru_nivcsw) as f64,
        allocations: ALLOCATIONS.load(Relaxed) as f64,
        ..Sample::default()
    }
}

/// 0 if there are no values.
pub fn percentile(values: &mut [f64], percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() * percent / 100).copied().unwrap_or(0.0)
}

/// If this process was started as `--sample ROW POOL [--count]`, takes that sample and exits.
pub fn serve_sample(entrants: &[Entrant]) {
    let args: Vec<String> = env::args().skip(1).collect();
    let [flag, row, pool, rest @ ..] = args.as_slice() else { return };
    if flag != "--sample" {
        return;
    }
    COUNTING.store(!rest.is_empty(), Relaxed);
    let row = ROWS.iter().find(|known| known.name == row).expect("a known row");
    let pool = entrants.iter().find(|known| known.name == pool).expect("a known pool");
    let Sample { wall, cpu, switches, allocations, p50, p99 } = (pool.sample)(row);
    println!("{wall:.1} {cpu:.1} {switches:.4} {allocations:.4} {p50} {p99}");
    std::process::exit(0);
}

fn in_fresh_process(row: &Row, pool: &Entrant, extra: &[&str]) -> Sample {
    let mut command = Command::new(env::current_exe().unwrap());
    let output = command.args(["--sample", row.name, pool.name]).args(extra).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    let fields: Vec<f64> = text.split_whitespace().flat_map(str::parse).collect();
    let &[wall, cpu, switches, allocations, p50, p99] = fields.as_slice() else {
        panic!("{} on {}: {}", pool.name, row.name, String::from_utf8_lossy(&output.stderr));
    };
    Sample { wall, cpu, switches, allocations, p50, p99 }
}

/// One pool's samples of one row. Samples with the same index were taken in the same turn.
pub struct Series {
    pub pool: &'static str,
    pub samples: Vec<Sample>,
    pub allocations: f64,
}

/// Each turn starts with a different pool, so that none always follows the same one.
pub fn in_turns(row: &Row, entrants: &[Entrant], turns: usize) -> Vec<Series> {
    let pools: Vec<&Entrant> = entrants.iter().filter(|pool| (pool.enters)(row)).collect();
    let begin = |pool: &&Entrant| Series {
        pool: pool.name,
        samples: Vec::new(),
        allocations: in_fresh_process(row, pool, &["--count"]).allocations,
    };
    let mut all: Vec<Series> = pools.iter().map(begin).collect();
    for turn in 0..turns {
        for index in (0..pools.len()).map(|offset| (turn + offset) % pools.len()) {
            all[index].samples.push(in_fresh_process(row, pools[index], &[]));
        }
    }
    all
}
