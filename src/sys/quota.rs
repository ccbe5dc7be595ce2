//! The CPU quota of the process's cgroup. std rounds it down, and `num_cpus` reads it only once and
//! ignores the cgroup's parents.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    One,
    Two,
}

/// The lowest quota of the process's cgroup and its parents, rounded up to whole CPUs. `root` is
/// the root of the file system. An error may be temporary, as when the process has too many files
/// open.
pub(super) fn quota(root: &Path) -> io::Result<Option<usize>> {
    let cgroups = read(&root.join("proc/self/cgroup"))?;
    let Some((version, cgroup)) = own_cgroup(&cgroups) else { return Ok(None) };
    let mounts = read(&root.join("proc/self/mountinfo"))?;
    let mut quotas = Vec::new();
    for (top, mount_point) in mounts.lines().filter_map(|line| cpu_mount(line, version)) {
        // A mount shows only the cgroups at and below its top.
        let Ok(below) = cgroup.strip_prefix(top) else { continue };
        let mount_point = root.join(mount_point.strip_prefix("/").unwrap_or(&mount_point));
        for level in below.ancestors() {
            quotas.extend(quota_in(&mount_point.join(level), version)?);
        }
    }
    Ok(quotas.into_iter().min())
}

/// Each line is `id:controllers:path`. Version 2 has the CPU controller unless version 1 does.
fn own_cgroup(cgroups: &str) -> Option<(Version, &Path)> {
    let mut unified = None;
    for line in cgroups.lines() {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        if lists_cpu(controllers) {
            return Some((Version::One, Path::new(path)));
        }
        if controllers.is_empty() {
            unified = Some((Version::Two, Path::new(path)));
        }
    }
    unified
}

/// The top cgroup and the mount point, if this line of `mountinfo` mounts the CPU controller.
fn cpu_mount(line: &str, version: Version) -> Option<(PathBuf, PathBuf)> {
    let (mount, file_system) = line.split_once(" - ")?;
    let mut file_system = file_system.split(' ');
    let has_controller = match (version, file_system.next()?) {
        (Version::One, "cgroup") => lists_cpu(file_system.nth(1)?),
        (Version::Two, "cgroup2") => true,
        _ => false,
    };
    if !has_controller {
        return None;
    }
    let mut paths = mount.split(' ').skip(3).map(unescape);
    Some((paths.next()?, paths.next()?))
}

fn lists_cpu(controllers: &str) -> bool {
    controllers.split(',').any(|controller| controller == "cpu")
}

/// `mountinfo` writes a space or a backslash in octal, and systemd's names often have a backslash.
fn unescape(path: &str) -> PathBuf {
    path.replace(r"\040", " ").replace(r"\134", r"\").into()
}

fn quota_in(directory: &Path, version: Version) -> io::Result<Option<usize>> {
    let file = |name| read(&directory.join(name));
    let text = match version {
        Version::One => file("cpu.cfs_quota_us")? + " " + &file("cpu.cfs_period_us")?,
        Version::Two => file("cpu.max")?,
    };
    // The text is the quota and then the period. With no quota, the first is `-1` or `max`.
    let mut numbers = text.split_whitespace().map(str::parse::<usize>);
    match (numbers.next(), numbers.next()) {
        (Some(Ok(time @ 1..)), Some(Ok(period @ 1..))) => Ok(Some(time.div_ceil(period))),
        _ => Ok(None),
    }
}

/// A file that is missing or forbidden will stay so, and counts as empty.
fn read(path: &Path) -> io::Result<String> {
    match fs::read(path) {
        Ok(bytes) => Ok(String::from_utf8_lossy(&bytes).into_owned()),
        Err(error) => match error.kind() {
            ErrorKind::NotFound | ErrorKind::PermissionDenied => Ok(String::new()),
            _ => Err(error),
        },
    }
}

#[cfg(all(test, target_os = "linux", not(surgepool_loom)))]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    const UNIFIED: &str = "30 20 0:26 / /cg rw,nosuid shared:4 - cgroup2 cgroup2 rw\n";

    /// The quota on a file system that has only these files. The cgroups are under `/cg`.
    fn quota_with(
        cgroups: &str,
        mounts: &str,
        files: &[(&str, &str)],
    ) -> io::Result<Option<usize>> {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("surgepool-quota-{}-{}", std::process::id(), NEXT.fetch_add(1, Relaxed));
        let root = std::env::temp_dir().join(name);
        let proc = [("proc/self/cgroup", cgroups), ("proc/self/mountinfo", mounts)];
        for (path, text) in proc.iter().chain(files) {
            let path = root.join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let answer = quota(&root);
        fs::remove_dir_all(root).unwrap();
        answer
    }

    #[test]
    fn a_fractional_quota_is_rounded_up() {
        let cases = [
            ("190000 100000\n", Some(2)),
            ("200000 100000\n", Some(2)),
            ("10000 100000\n", Some(1)),
            ("max 100000\n", None),
            ("100000 0\n", None),
            ("", None),
        ];
        for (text, cpus) in cases {
            assert_eq!(quota_with("0::/\n", UNIFIED, &[("cg/cpu.max", text)]).unwrap(), cpus);
        }
    }

    #[test]
    fn the_lowest_quota_of_the_processs_cgroup_and_its_parents_holds() {
        let files = [
            ("cg/a/cpu.max", "350000 100000\n"),
            ("cg/a/b/cpu.max", "max 100000\n"),
            ("cg/a/b/wide/cpu.max", "800000 100000\n"),
            ("cg/a/b/narrow/cpu.max", "150000 100000\n"),
        ];
        let of = |cgroup| quota_with(cgroup, UNIFIED, &files).unwrap();
        assert_eq!(of("0::/a/b/wide\n"), Some(4));
        assert_eq!(of("0::/a/b/narrow\n"), Some(2));
        assert_eq!(of("0::/other\n"), None);
    }

    #[test]
    fn version_1_is_read_where_it_has_the_controller_even_if_only_a_part_is_mounted() {
        let cgroups = "5:cpuset:/\n4:cpu,cpuacct:/pods/a\\x2db/app\n0::/\n";
        let mounts = [
            UNIFIED,
            "31 20 0:27 / /cg/cpuset rw - cgroup cgroup rw,cpuset\n",
            "32 20 0:28 /pods/a\\134x2db /cg/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n",
        ];
        let files = [
            ("cg/cpu.max", "100000 100000\n"),
            ("cg/cpu,cpuacct/cpu.cfs_quota_us", "125000\n"),
            ("cg/cpu,cpuacct/cpu.cfs_period_us", "50000\n"),
            ("cg/cpu,cpuacct/app/cpu.cfs_quota_us", "-1\n"),
            ("cg/cpu,cpuacct/app/cpu.cfs_period_us", "100000\n"),
        ];
        assert_eq!(quota_with(cgroups, &mounts.concat(), &files).unwrap(), Some(3));
    }

    #[test]
    fn a_missing_file_means_no_quota_and_a_failed_read_does_not() {
        assert_eq!(quota(Path::new("/no/such/root")).unwrap(), None);
        assert!(quota_with("0::/\n", UNIFIED, &[("cg/cpu.max/is-a-directory", "")]).is_err());
    }
}
