//! One measurement.

use std::alloc::{GlobalAlloc, Layout, System};
use std::mem;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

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

pub fn count_allocations(on: bool) {
    COUNTING.store(on, Relaxed);
}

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
