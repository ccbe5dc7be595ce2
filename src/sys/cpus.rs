//! How many CPUs the process may use. std can only say that of the calling thread.

use std::fs;
use std::io;
use std::path::Path;

use super::kernel;
use super::quota::quota;
use super::sync::cpus;

/// The oldest threads, which include a runtime's workers, stand for any number of later ones.
const MOST_THREADS: usize = 256;

/// The CPUs that any thread of the process may run on, within its quota.
pub(crate) fn process_cpus() -> io::Result<usize> {
    let Some(mut all) = kernel::affinity(None) else { return Ok(cpus()) };
    let quota = quota(Path::new("/"))?.unwrap_or(usize::MAX);
    if all.len() < quota {
        let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
        let ids = threads.filter_map(|thread| thread.file_name().to_str()?.parse().ok());
        for id in ids.take(MOST_THREADS) {
            all.extend(kernel::affinity(Some(id)).unwrap_or_default());
        }
    }
    Ok(all.len().min(quota))
}

/// The CPUs that this thread may run on, within the process's quota.
pub(crate) fn thread_cpus() -> io::Result<usize> {
    Ok(process_cpus()?.min(allowed_cpus()))
}

/// The CPUs that this thread may run on, whatever the quota. On Linux this reads no file.
pub(crate) fn allowed_cpus() -> usize {
    kernel::affinity(None).map_or_else(cpus, |allowed| allowed.len())
}
