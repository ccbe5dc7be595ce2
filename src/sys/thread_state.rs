//! Asking the OS whether a thread of this process is blocked. Only Linux's `/proc` can say.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, Read};

use super::sync::IS_MODEL;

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
    /// Running, or waiting for a CPU. A wait for the process's memory-map lock counts too, because
    /// the holder of that lock needs only CPU time to release it.
    Runnable,
    Asleep,
    /// Waiting for a disk, or for a lock in the kernel.
    Uninterruptible,
}

impl OsThread {
    pub(crate) const IS_SUPPORTED: bool =
        IS_MODEL || (cfg!(any(target_os = "linux", target_os = "android")) && !cfg!(miri));

    pub(crate) fn current() -> io::Result<OsThread> {
        if IS_MODEL {
            return Ok(OsThread(0));
        }
        if !OsThread::IS_SUPPORTED {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let link = fs::read_link("/proc/thread-self")?;
        let number = link.file_name().and_then(|name| name.to_str()?.parse().ok());
        number.map(OsThread).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    /// Samples the thread's state. Each call opens and closes the file, so that the pool holds no
    /// file descriptor per thread.
    pub(crate) fn activity(self) -> io::Result<Activity> {
        if IS_MODEL {
            return Ok(if MODELS_COMPUTE.get() { Activity::Runnable } else { Activity::Asleep });
        }
        // Enough for the id, the name and the state. Only numbers follow the state, so the last `)`
        // in this buffer ends the name.
        let mut start = [0; 64];
        let path = format!("/proc/self/task/{}/stat", self.0);
        let length = File::open(path)?.read(&mut start)?;
        let state = state_letter(&start[..length]).ok_or(io::ErrorKind::InvalidData)?;
        Ok(match state {
            b'R' => Activity::Runnable,
            b'D' if self.waits_for_memory_map() => Activity::Runnable,
            b'D' => Activity::Uninterruptible,
            _ => Activity::Asleep,
        })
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

/// The state in a `stat` line. The line begins `id (name) state`, and the name may contain
/// anything.
fn state_letter(line: &[u8]) -> Option<u8> {
    let name_end = line.iter().rposition(|byte| *byte == b')')?;
    line.get(name_end + 2).copied()
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_threads_name_cannot_pass_for_its_state() {
        assert_eq!(state_letter(b"12 (a) R (b) S 1 12"), Some(b'S'));
        assert_eq!(state_letter(b"12 (name)"), None);
        assert_eq!(state_letter(b""), None);
    }

    #[test]
    fn a_wait_for_the_memory_map_is_told_from_one_for_a_disk() {
        let waits = ["vm_mmap_pgoff", "__vm_munmap", "filemap_fault", "folio_wait_bit_common", "0"];
        assert_eq!(waits.map(is_about_memory_map), [true, true, false, false, false]);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_thread_that_asks_about_itself_is_not_blocked() {
        assert_eq!(OsThread::current().unwrap().activity().unwrap(), Activity::Runnable);
        assert!(OsThread(u32::MAX).activity().is_err());
    }
}
