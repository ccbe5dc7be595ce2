//! The `backup` example, run as a program. `cargo test` builds it; alone, this test needs
//! `cargo build --example backup` first.

#![cfg(target_os = "linux")]

#[path = "support/child.rs"]
mod child;
mod support;

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::SystemTime;

use child::{Lease, Running};
use support::*;

/// The example's threads, and the files that it accepts while they are all blocked.
const THREADS: usize = 4;
const ACCEPTED: usize = THREADS + 16;

/// A folder that holds `from`, `to` and the program's output.
struct Scene(PathBuf);

impl Scene {
    fn new() -> Scene {
        let name = format!("{}-{}", std::thread::current().name().unwrap(), std::process::id());
        let scene = Scene(Path::new(env!("CARGO_TARGET_TMPDIR")).join(name));
        fs::create_dir_all(scene.path("from")).unwrap();
        scene
    }

    fn path(&self, name: impl AsRef<[u8]>) -> PathBuf {
        self.0.join(OsStr::from_bytes(name.as_ref()))
    }

    fn write(&self, name: impl AsRef<[u8]>, contents: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn chmod(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), Permissions::from_mode(mode)).unwrap();
    }

    fn names_in(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        sorted(entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()))
    }

    fn list(&self) -> Vec<String> {
        sorted(self.read("stdout").lines().map(String::from))
    }

    /// Makes files in `from` that cannot be opened until the lease is released.
    fn block(&self, names: &[String]) -> Lease {
        self.write("leased", "new");
        for name in names {
            let path = self.path(format!("from/{name}"));
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::hard_link(self.path("leased"), path).unwrap();
        }
        Lease::take(&self.path("leased"))
    }

    fn command(&self, args: &[&str]) -> Command {
        let test = std::env::current_exe().unwrap();
        let mut command = Command::new(test.ancestors().nth(2).unwrap().join("examples/backup"));
        command.args(args).current_dir(&self.0);
        command.stdout(File::create(self.path("stdout")).unwrap());
        command.stderr(File::create(self.path("stderr")).unwrap());
        // SAFETY: the closure makes only system calls.
        unsafe { command.pre_exec(obey_permissions) };
        command
    }

    fn start(&self, args: &[&str]) -> Running {
        Running::start(&mut self.command(args))
    }

    /// Waits for the program to exit with `code`, and returns its standard error.
    #[track_caller]
    fn expect(&self, mut running: Running, code: i32) -> String {
        until(|| running.0.try_wait().unwrap().is_some());
        let stderr = self.read("stderr");
        assert_eq!(running.0.wait().unwrap().code(), Some(code), "{stderr}");
        stderr
    }

    #[track_caller]
    fn run(&self, args: &[&str], code: i32) -> String {
        self.expect(self.start(args), code)
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// Gives up the two capabilities with which root ignores permissions. Other users have neither.
fn obey_permissions() -> std::io::Result<()> {
    const CAP_DAC_OVERRIDE: libc::c_ulong = 1;
    const CAP_DAC_READ_SEARCH: libc::c_ulong = 2;
    for capability in [CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH] {
        // SAFETY: this request takes no pointers.
        unsafe { libc::prctl(libc::PR_CAPBSET_DROP, capability) };
    }
    Ok(())
}

impl Running {
    fn ctrl_c(&self) {
        self.signal(libc::SIGINT);
    }

    fn peak_kibibytes(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let mut words = status.split_whitespace().skip_while(|word| *word != "VmHWM:");
        words.nth(1).unwrap().parse().unwrap()
    }
}

fn sorted(names: impl Iterator<Item = String>) -> Vec<String> {
    let mut names: Vec<String> = names.collect();
    names.sort();
    names
}

fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|n| n.to_string()).collect()
}

fn in_source(names: &[String]) -> Vec<String> {
    sorted(names.iter().map(|name| format!("from/{name}")))
}

#[test]
fn every_file_link_and_folder_is_copied_whatever_its_name() {
    let scene = Scene::new();
    let names: [&[u8]; 6] = [b"empty", b"new\nline", b"\xff\xfe", b"-", b"a/b/c", &[b'n'; 255]];
    for (size, name) in names.iter().enumerate() {
        scene.write([b"from/", *name].concat(), vec![size as u8; size * 30_000]);
    }
    fs::create_dir(scene.path("from/hollow")).unwrap();
    symlink(".", scene.path("from/loop")).unwrap();
    symlink("nowhere", scene.path("from/dangling")).unwrap();

    // The second backup replaces the first.
    for _ in 0..2 {
        assert!(scene.run(&["from", "to"], 0).ends_with("backup: 8 copied, 0 not copied\n"));
        assert!(scene.list().is_empty());
        for (size, name) in names.iter().enumerate() {
            let copy = fs::read(scene.path([b"to/", *name].concat())).unwrap();
            assert!(copy == vec![size as u8; size * 30_000]);
        }
        assert!(scene.names_in("to/hollow").is_empty());
        assert_eq!(fs::read_link(scene.path("to/loop")).unwrap(), Path::new("."));
        assert_eq!(fs::read_link(scene.path("to/dangling")).unwrap(), Path::new("nowhere"));
        assert_eq!(fs::read_dir(scene.path("to")).unwrap().count(), 9);
    }
}

#[test]
fn a_copy_keeps_its_time_and_stays_private() {
    let scene = Scene::new();
    scene.write("from/private/key", "secret");
    let key = File::open(scene.path("from/private/key")).unwrap();
    key.set_modified(SystemTime::UNIX_EPOCH + HOUR).unwrap();
    scene.chmod("from/private/key", 0o4500);
    scene.chmod("from/private", 0o700);

    scene.run(&["from", "to"], 0);
    let copy = fs::metadata(scene.path("to/private/key")).unwrap();
    assert_eq!(copy.mtime(), 3600);
    assert_eq!(copy.mode() & 0o7777, 0o500);
    assert_eq!(fs::metadata(scene.path("to/private")).unwrap().mode() & 0o777, 0o700);
}

#[test]
fn an_unreadable_file_or_folder_is_named_and_the_rest_goes_on() {
    let scene = Scene::new();
    for name in ["from/fine", "from/file", "from/folder/hidden"] {
        scene.write(name, "new");
    }
    scene.write("to/file", "old");
    scene.chmod("from/file", 0);
    scene.chmod("from/folder", 0);

    let stderr = scene.run(&["from", "to"], 1);
    scene.chmod("from/folder", 0o700);
    assert!(stderr.contains("from/file: cannot read it: Permission denied"), "{stderr}");
    assert!(stderr.contains("from/folder/: cannot read the folder: Permission denied"), "{stderr}");
    assert_eq!(scene.list(), ["from/file", "from/folder/"]);
    assert_eq!(scene.read("to/fine"), "new");
    assert_eq!(scene.read("to/file"), "old");
}

#[test]
fn a_special_file_is_listed_on_one_line_whatever_its_name() {
    let scene = Scene::new();
    let names: [&[u8]; 5] = [b"a\nb", b"a\\nb", b"\x1b[2J", b"\xff", "हिन्दी 'é'".as_bytes()];
    let paths = names.map(|name| scene.path([b"from/", name].concat()));
    assert!(Command::new("mkfifo").args(paths).status().unwrap().success());

    let stderr = scene.run(&["from", "to"], 1);
    let lines = [r"from/\x1b[2J", r"from/\xff", r"from/a\\nb", r"from/a\nb", "from/हिन्दी 'é'"];
    assert_eq!(scene.list(), lines);
    for line in lines {
        assert!(stderr.contains(&format!("{line}: it is not a regular file\n")), "{stderr}");
    }
    assert!(scene.names_in("to").is_empty());
}

#[test]
fn bad_arguments_and_overlapping_folders_are_refused_before_anything_is_written() {
    let scene = Scene::new();
    scene.write("from/file", "new");
    symlink("from", scene.path("alias")).unwrap();
    let cases: [(&[&str], &str); 13] = [
        (&["from"], "usage:"),
        (&["--fast", "from", "to"], "is not an option"),
        (&["from", "to", "--drain"], "--drain needs a number"),
        (&["--drain", "-1", "from", "to"], "--drain needs a number"),
        (&["--time-limit", "0", "from", "to"], "above zero"),
        (&["--", "-missing", "to"], "-missing: No such file"),
        (&["from/file", "to"], "from/file: Not a directory"),
        (&["from", "to/deep"], "to/deep: No such file"),
        (&["from", "stdout"], "stdout: File exists"),
        (&["from", "from/"], "overlap"),
        (&["from", "alias"], "overlap"),
        (&["from", "alias/inside"], "overlap"),
        (&["from", "."], "overlap"),
    ];
    for (args, message) in cases {
        let stderr = scene.run(args, 2);
        assert!(stderr.contains(message), "{args:?}: {stderr}");
        assert_eq!(scene.names_in("from"), ["file"]);
        assert_eq!(scene.names_in("."), ["alias", "from", "stderr", "stdout"]);
    }
}

#[test]
fn nothing_is_written_through_a_link_in_the_destination() {
    let scene = Scene::new();
    scene.write("from/file", "new");
    scene.write("from/folder/file", "new");
    scene.write("outside/file", "old");
    fs::create_dir(scene.path("to")).unwrap();
    symlink("../outside/file", scene.path("to/file")).unwrap();
    symlink("../outside", scene.path("to/folder")).unwrap();

    let stderr = scene.run(&["from", "to"], 1);
    assert!(stderr.contains("from/folder/: cannot make its copy"), "{stderr}");
    assert_eq!(scene.list(), ["from/folder/", "from/folder/file"]);
    assert_eq!(scene.read("to/file"), "new");
    assert_eq!(scene.read("outside/file"), "old");
}

#[test]
fn a_file_past_its_time_limit_leaves_only_the_older_copy() {
    let scene = Scene::new();
    File::create(scene.path("from/huge")).unwrap().set_len(1 << 32).unwrap();
    scene.write("to/huge", "old");

    let stderr = scene.run(&["--time-limit", "0.02", "from", "to"], 1);
    assert!(stderr.contains("from/huge: it took longer than the time limit"), "{stderr}");
    assert_eq!(scene.list(), ["from/huge"]);
    assert_eq!(scene.names_in("to"), ["huge"]);
    assert_eq!(scene.read("to/huge"), "old");
}

#[test]
fn files_that_block_every_thread_do_not_stop_or_time_out_those_behind_them() {
    let scene = Scene::new();
    let names = numbered(50);
    for name in &names {
        scene.write(format!("from/{name}"), "new");
    }
    // The example meets the files in this order too.
    let entries = fs::read_dir(scene.path("from")).unwrap().map(Result::unwrap);
    let first: Vec<fs::DirEntry> = entries.take(THREADS).collect();
    let _leases: Vec<Lease> = first.iter().map(|entry| Lease::take(&entry.path())).collect();

    let stderr = scene.run(&["--time-limit", "3", "from", "to"], 1);
    let blocked = first.iter().map(|entry| format!("from/{}", entry.file_name().to_str().unwrap()));
    assert_eq!(scene.list(), sorted(blocked));
    assert_eq!(stderr.matches("still blocked").count(), THREADS, "{stderr}");
    assert_eq!(scene.names_in("to").len(), names.len() - THREADS);
}

#[test]
fn progress_is_shown_while_a_file_is_being_copied() {
    let scene = Scene::new();
    scene.write("from/quick", "new");
    let lease = scene.block(&numbered(1));
    let running = scene.start(&["from", "to"]);
    until(|| scene.read("stderr").contains("1 copied, 0 not copied"));
    lease.release();
    assert!(scene.expect(running, 0).ends_with("2 copied, 0 not copied\n"));
}

#[test]
fn ctrl_c_finishes_the_accepted_files_and_lists_exactly_the_rest() {
    let scene = Scene::new();
    let names: Vec<String> = (0..400).map(|n| format!("{}/{n}", n % 4)).collect();
    let lease = scene.block(&names);
    let running = scene.start(&["--drain", "3600", "from", "to"]);
    lease.await_open();
    running.ctrl_c();
    until(|| !scene.list().is_empty());
    lease.release();
    scene.expect(running, 1);

    let is_copied = |name: &String| scene.path(format!("to/{name}")).exists();
    let (copied, mut missed): (Vec<String>, Vec<String>) = names.into_iter().partition(is_copied);
    assert!((1..=ACCEPTED).contains(&copied.len()), "{copied:?}");
    assert!(copied.iter().all(|name| scene.read(&format!("to/{name}")) == "new"));
    assert_eq!(scene.names_in("to").len(), 1);
    missed.extend((0..4).map(|n| format!("{n}/")).filter(|folder| !is_copied(folder)));
    assert_eq!(scene.list(), in_source(&missed));
}

#[test]
fn the_drain_ends_at_its_deadline_though_files_are_blocked() {
    let scene = Scene::new();
    let names = numbered(100);
    let lease = scene.block(&names);
    let running = scene.start(&["--drain", "0.1", "from", "to"]);
    lease.await_open();
    running.ctrl_c();
    scene.expect(running, 1);
    assert_eq!(scene.list(), in_source(&names));
    assert!(scene.names_in("to").is_empty());
}

#[test]
fn a_file_that_wakes_after_it_was_listed_is_not_copied() {
    let scene = Scene::new();
    // They take the threads in three rounds, so the program outlasts the first that is listed.
    let names = numbered(3 * THREADS);
    let lease = scene.block(&names);
    let running = scene.start(&["--time-limit", "0.1", "from", "to"]);
    until(|| !scene.list().is_empty());
    lease.release();
    scene.expect(running, 1);
    let copied = in_source(&scene.names_in("to"));
    assert_eq!(sorted(scene.list().into_iter().chain(copied)), in_source(&names));
}

#[test]
fn a_second_ctrl_c_ends_the_drain_and_the_list_is_still_whole() {
    let scene = Scene::new();
    let names = numbered(100);
    let lease = scene.block(&names);
    let running = scene.start(&["--drain", "3600", "from", "to"]);
    lease.await_open();
    running.ctrl_c();
    until(|| !scene.list().is_empty());
    running.ctrl_c();
    scene.expect(running, 1);
    assert_eq!(scene.list(), in_source(&names));
}

#[test]
fn a_second_ctrl_c_quits_though_nobody_reads_the_list() {
    let scene = Scene::new();
    // The list is larger than a pipe's buffer.
    let names: Vec<String> = (0..6_000).map(|n| format!("{n:0250}")).collect();
    let lease = scene.block(&names);
    let running = Running::start(scene.command(&["from", "to"]).stdout(Stdio::piped()));
    lease.await_open();
    running.ctrl_c();
    until(|| scene.read("stderr").contains("stopping"));
    running.ctrl_c();
    assert!(scene.expect(running, 130).contains("is incomplete"));
}

#[test]
fn a_list_that_cannot_be_written_is_an_error_and_the_rest_goes_on() {
    let scene = Scene::new();
    scene.write("from/fine", "new");
    scene.write("from/unreadable", "new");
    scene.chmod("from/unreadable", 0);
    let full = File::options().write(true).open("/dev/full").unwrap();
    let running = Running::start(scene.command(&["from", "to"]).stdout(full));
    assert!(scene.expect(running, 2).contains("cannot write the list"));
    assert_eq!(scene.read("to/fine"), "new");
}

#[test]
fn a_huge_folder_is_not_held_in_memory() {
    let scene = Scene::new();
    // Their paths add up to 20 MB.
    let folder = vec!["d".repeat(250); 7].join("/");
    let names: Vec<String> = (0..10_000).map(|n| format!("{folder}/{n:0250}")).collect();
    let lease = scene.block(&names);
    let running = scene.start(&["--drain", "3600", "from", "to"]);
    lease.await_open();
    running.ctrl_c();
    let line = format!("from/{}\n", names[0]).len();
    let listed = || fs::metadata(scene.path("stdout")).unwrap().len() as usize / line;
    until(|| listed() >= names.len() - ACCEPTED);
    let peak = running.peak_kibibytes();
    assert!(peak < 16 * 1024, "{peak} KiB");
    lease.release();
    scene.expect(running, 1);
    assert_eq!(listed() + scene.names_in(&format!("to/{folder}")).len(), names.len());
}
