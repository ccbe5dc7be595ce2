//! Asking the OS whether a thread of this process is blocked. Only Linux's `/proc` can say.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, Read};
use std::time::Duration;

use super::kernel;
use super::sync::{IS_MODEL, elapsed};

/// The unit of the CPU times in `/proc`.
pub(crate) const TICK: Duration = Duration::from_millis(10);

thread_local! {
    /// Whether every thread of a loom model is reported as runnable rather than asleep. A model's
    /// threads all share one OS thread, so the OS cannot be asked.
    pub(crate) static MODELS_COMPUTE: Cell<bool> = const { Cell::new(false) };
}

/// The OS's id for a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OsThread(pub(crate) u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    /// Running, waiting for a CPU, or stopped by a signal. A wait for the process's memory-map lock
    /// counts too, because the holder of that lock needs only CPU time to release it.
    Runnable,
    Asleep,
    /// Waiting for a disk, or for a lock in the kernel.
    Uninterruptible,
}

/// What the OS says of a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reading {
    pub(crate) activity: Activity,
    /// The CPU time of the thread's whole life, in whole `TICK`s.
    pub(crate) cpu_time: Duration,
}

impl OsThread {
    pub(crate) const IS_SUPPORTED: bool =
        IS_MODEL || (cfg!(any(target_os = "linux", target_os = "android")) && !cfg!(miri));

    /// `None` if the platform is not supported.
    pub(crate) fn current() -> Option<OsThread> {
        if IS_MODEL {
            return Some(OsThread(0));
        }
        let own = kernel::thread_id()?;
        // A `/proc` from another PID namespace knows the thread by another id.
        let link = fs::read_link("/proc/thread-self").ok();
        let listed = link.and_then(|link| link.file_name()?.to_str()?.parse().ok());
        Some(OsThread(listed.unwrap_or(own)))
    }

    /// Samples the thread's state. Each call opens and closes the file, so that the pool holds no
    /// file descriptor per thread.
    pub(crate) fn read(self) -> io::Result<Reading> {
        if IS_MODEL {
            let activity = if MODELS_COMPUTE.get() { Activity::Runnable } else { Activity::Asleep };
            return Ok(Reading { activity, cpu_time: elapsed() });
        }
        // Enough for the fields up to the CPU times.
        let mut start = [0; 384];
        let path = format!("/proc/self/task/{}/stat", self.0);
        let length = File::open(path)?.read(&mut start)?;
        let (state, ticks) = state_and_ticks(&start[..length]).ok_or(io::ErrorKind::InvalidData)?;
        let activity = match state {
            "R" | "T" | "t" => Activity::Runnable,
            "D" if self.waits_for_memory_map() => Activity::Runnable,
            "D" => Activity::Uninterruptible,
            _ => Activity::Asleep,
        };
        Ok(Reading { activity, cpu_time: Duration::from_millis(ticks * TICK.as_millis() as u64) })
    }

    /// Whether the thread is waiting for the memory-map lock. On a busy machine that wait lasts as
    /// long as a disk wait, so only the name of the kernel function tells them apart. Returns false
    /// on kernels that hide the name.
    fn waits_for_memory_map(self) -> bool {
        let function = fs::read_to_string(format!("/proc/self/task/{}/wchan", self.0));
        function.is_ok_and(|name| is_about_memory_map(&name))
    }
}

fn is_about_memory_map(kernel_function: &str) -> bool {
    const PARTS: [&str; 7] = ["vm_mmap", "munmap", "mremap", "mprotect", "madvise", "brk", "vma"];
    PARTS.iter().any(|part| kernel_function.contains(part))
}

/// The state in a `stat` line, and the sum of its user and system times. The line begins
/// `id (name) state`. The name may contain anything, and only numbers follow the state.
fn state_and_ticks(line: &[u8]) -> Option<(&str, u64)> {
    let name_end = line.iter().rposition(|byte| *byte == b')')?;
    let mut fields = std::str::from_utf8(&line[name_end + 1..]).ok()?.split_ascii_whitespace();
    let state = fields.next()?;
    let user: u64 = fields.nth(10)?.parse().ok()?;
    let system: u64 = fields.next()?.parse().ok()?;
    Some((state, user + system))
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_threads_name_cannot_pass_for_its_state() {
        let line = b"12 (a) R (b) S 1 12 12 0 -1 4194368 90 0 3 0 700 42 0 0 20";
        assert_eq!(state_and_ticks(line), Some(("S", 742)));
        assert_eq!(state_and_ticks(b"12 (name)"), None);
        assert_eq!(state_and_ticks(b""), None);
    }

    #[test]
    fn a_wait_for_the_memory_map_is_told_from_one_for_a_disk() {
        let waits = ["vm_mmap_pgoff", "__vm_munmap", "filemap_fault", "folio_wait_bit_common", "0"];
        assert_eq!(waits.map(is_about_memory_map), [true, true, false, false, false]);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_thread_that_asks_about_itself_is_not_blocked() {
        assert_eq!(OsThread::current().unwrap().read().unwrap().activity, Activity::Runnable);
        assert!(OsThread(u32::MAX).read().is_err());
    }
}
