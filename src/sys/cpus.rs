//! How many CPUs the process may use. std can only say that of the calling thread.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::sync::{IS_MODEL, cpus};

/// The CPUs that any thread of the process may run on, within its quota.
pub(crate) fn process_cpus() -> usize {
    let own = cpus();
    if IS_MODEL || !cfg!(target_os = "linux") || cfg!(miri) {
        return own;
    }
    let Some(all) = any_threads_cpus(own) else { return own };
    let within_quota = all.min(quota().unwrap_or(all));
    within_quota.max(own)
}

/// `None` if no other thread can have more than this one's `own`, or the OS cannot say.
fn any_threads_cpus(own: usize) -> Option<usize> {
    let online = parse(&fs::read_to_string("/sys/devices/system/cpu/online").ok()?)?;
    let allowed = |thread: &Path| {
        let status = fs::read_to_string(thread.join("status")).ok()?;
        let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"))?;
        Some(&parse(list)? & &online)
    };
    let mut all = allowed(Path::new("/proc/thread-self"))?;
    // If std gave fewer CPUs than this thread is allowed, a quota binds, which all threads share.
    let is_pinned = all.len() == own && own < online.len();
    if !is_pinned {
        return None;
    }
    // The oldest threads, which include a runtime's workers, stand for any number of later ones.
    for thread in fs::read_dir("/proc/self/task").ok()?.flatten().take(16 + 2 * online.len()) {
        all.extend(allowed(&thread.path()).unwrap_or_default());
    }
    Some(all.len())
}

/// Parses a list such as `0-3,8`.
fn parse(list: &str) -> Option<BTreeSet<usize>> {
    let mut cpus = BTreeSet::new();
    for range in list.trim().split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        cpus.extend(first.parse::<usize>().ok()?..=last.parse().ok()?);
    }
    Some(cpus)
}

/// The cgroup CPU quota, in whole CPUs. This reads only the root cgroup, which inside a container
/// is the container's own.
fn quota() -> Option<usize> {
    let read = |name: &str| fs::read_to_string(format!("/sys/fs/cgroup/{name}")).ok();
    let version_1 = || Some(read("cpu/cpu.cfs_quota_us")? + &read("cpu/cpu.cfs_period_us")?);
    let text = read("cpu.max").or_else(version_1)?;
    let mut numbers = text.split_whitespace().map(|number| number.parse::<usize>().ok());
    let quota = numbers.next()??;
    let period = numbers.next()??;
    quota.checked_div(period)
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    #[test]
    fn a_list_of_cpus_is_counted() {
        assert_eq!(
            ["0\n", "0-3,8,10-11", "x"].map(|list| Some(super::parse(list)?.len())),
            [Some(1), Some(7), None]
        );
    }
}
