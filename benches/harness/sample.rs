//! One measurement.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

/// Times are in nanoseconds.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub tasks: f64,
    /// This and the next three are for one task.
    pub wall: f64,
    pub cpu: f64,
    pub switches: f64,
    pub allocations: f64,
    /// This and the next two are of the latencies that the row takes.
    pub p50: f64,
    pub p99: f64,
    pub longest: f64,
    /// The most tasks that computed at once.
    pub peak: f64,
    /// The share of requests that were not served.
    pub lost: f64,
}

impl Sample {
    pub fn fields(self) -> [f64; 10] {
        let Sample { tasks, wall, cpu, switches, allocations, p50, p99, longest, peak, lost } =
            self;
        [tasks, wall, cpu, switches, allocations, p50, p99, longest, peak, lost]
    }

    pub fn from_fields(fields: [f64; 10]) -> Sample {
        let [tasks, wall, cpu, switches, allocations, p50, p99, longest, peak, lost] = fields;
        Sample { tasks, wall, cpu, switches, allocations, p50, p99, longest, peak, lost }
    }

    /// Each field's median.
    pub fn median(samples: &[Sample]) -> Sample {
        Sample::from_fields(std::array::from_fn(|index| {
            percentile(&mut samples.iter().map(|s| s.fields()[index]).collect::<Vec<_>>(), 50)
        }))
    }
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
            tasks,
            wall: wall / tasks,
            cpu: (after.cpu - self.before.cpu) / tasks,
            switches: (after.switches - self.before.switches) / tasks,
            allocations: (after.allocations - self.before.allocations) / tasks,
            ..Sample::default()
        }
    }
}

/// Only Unix says how much CPU time a process has used, and how often it has switched.
#[cfg(not(unix))]
fn totals() -> Sample {
    let allocations = ALLOCATIONS.load(Relaxed) as f64;
    Sample { cpu: f64::NAN, switches: f64::NAN, allocations, ..Sample::default() }
}

/// The whole process's use so far.
#[cfg(unix)]
fn totals() -> Sample {
    // SAFETY: `rusage` is plain integers, and `getrusage` only writes to it.
    let usage = unsafe {
        let mut usage = std::mem::zeroed();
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
    values.get(values.len() * percent / 100).or(values.last()).copied().unwrap_or(0.0)
}
