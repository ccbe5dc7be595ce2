//! How many CPUs the process has, which std can only say of the calling thread.

use std::fs;

use super::sync::{IS_MODEL, cpus};

pub(crate) fn process_cpus() -> usize {
    let own = cpus();
    let allowed = |path: &str| allowed_cpus(&fs::read_to_string(path).ok()?);
    if IS_MODEL || !cfg!(target_os = "linux") || cfg!(miri) {
        return own;
    }
    match (allowed("/proc/thread-self/status"), allowed("/proc/self/status")) {
        // This thread is pinned, and no quota gives it fewer CPUs still.
        (Some(thread), Some(main)) if thread == own => main.min(quota().unwrap_or(main)).max(own),
        _ => own,
    }
}

fn allowed_cpus(status: &str) -> Option<usize> {
    let mask = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed:"))?;
    let allowed = mask.chars().filter_map(|digit| digit.to_digit(16)).map(u32::count_ones);
    // The mask may name CPUs that are not there.
    let online = fs::read_to_string("/sys/devices/system/cpu/online").ok();
    Some((allowed.sum::<u32>() as usize).min(online.and_then(|list| count(&list))?))
}

/// Counts a list such as `0-3,8`.
fn count(list: &str) -> Option<usize> {
    let length = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        (last.parse::<usize>().ok()? + 1).checked_sub(first.parse().ok()?)
    };
    list.trim().split(',').map(length).sum()
}

/// The quota of a container, whose own cgroup is at the root.
fn quota() -> Option<usize> {
    let read = |name: &str| fs::read_to_string(format!("/sys/fs/cgroup/{name}")).ok();
    let version_1 = || Some(read("cpu/cpu.cfs_quota_us")? + &read("cpu/cpu.cfs_period_us")?);
    let text = read("cpu.max").or_else(version_1)?;
    let mut numbers = text.split_whitespace().map(|number| number.parse::<usize>().ok());
    numbers.next()??.checked_div(numbers.next()??)
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    #[test]
    fn a_list_of_cpus_is_counted() {
        assert_eq!(["0\n", "0-3,8,10-11", "x"].map(super::count), [Some(1), Some(7), None]);
    }
}
