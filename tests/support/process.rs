//! What the whole process uses. Including this module installs a counting allocator.

#![allow(dead_code, reason = "each test binary uses its own part")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

struct Counting;

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);
static LIVE: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to the system allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        let live = LIVE.fetch_add(layout.size(), Relaxed) + layout.size();
        if live > PEAK.load(Relaxed) {
            PEAK.fetch_max(live, Relaxed);
        }
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        LIVE.fetch_sub(layout.size(), Relaxed);
        unsafe { System.dealloc(ptr, layout) }
    }
}

pub fn allocations() -> usize {
    ALLOCATIONS.load(Relaxed)
}

pub fn live_bytes() -> usize {
    LIVE.load(Relaxed)
}

pub fn peak_bytes() -> usize {
    PEAK.load(Relaxed)
}

/// The status file of each thread. Linux only.
pub fn threads() -> Vec<String> {
    let status = |task: std::fs::DirEntry| std::fs::read_to_string(task.path().join("status")).ok();
    std::fs::read_dir("/proc/self/task").unwrap().flatten().filter_map(status).collect()
}

/// Keeps this thread, and those that it starts, on the CPU that it is on.
#[cfg(target_os = "linux")]
pub fn pin_to_one_cpu() {
    // SAFETY: the set is plain bits, and outlives the call.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut set);
        assert_eq!(libc::sched_setaffinity(0, size_of_val(&set), &set), 0);
    }
}

/// Lets the address space grow by only `spare` bytes, until the guard is dropped.
#[cfg(target_os = "linux")]
pub fn limit_address_space(spare: libc::rlim_t) -> impl Drop {
    struct Restore(libc::rlimit);

    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: `setrlimit` only reads the struct.
            assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &self.0) }, 0);
        }
    }

    let statm = std::fs::read_to_string("/proc/self/statm").unwrap();
    let pages: libc::rlim_t = statm.split(' ').next().unwrap().parse().unwrap();
    let mut before = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: each struct outlives its call, and `sysconf` has no preconditions.
    unsafe {
        assert_eq!(libc::getrlimit(libc::RLIMIT_AS, &mut before), 0);
        let rlim_cur = pages * libc::sysconf(libc::_SC_PAGESIZE) as libc::rlim_t + spare;
        assert_eq!(libc::setrlimit(libc::RLIMIT_AS, &libc::rlimit { rlim_cur, ..before }), 0);
    }
    Restore(before)
}

/// The id and name of each thread that has not begun to exit. Linux only.
///
/// The kernel may still list a thread for a moment after it has been joined.
pub fn live_threads() -> Vec<String> {
    const PF_EXITING: u64 = 4;
    let live = |task: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(task.path().join("stat")).ok()?;
        let (thread, fields) = stat.rsplit_once(") ")?;
        let flags: u64 = fields.split(' ').nth(6).unwrap().parse().unwrap();
        (flags & PF_EXITING == 0).then(|| format!("{thread})"))
    };
    std::fs::read_dir("/proc/self/task").unwrap().flatten().filter_map(live).collect()
}
