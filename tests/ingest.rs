//! The `ingest` example, run as a program. `cargo test` builds it; alone, this test needs
//! `cargo build --example ingest` first.

#![cfg(target_os = "linux")]

#[path = "support/child.rs"]
mod child;
mod support;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use child::{Lease, Running};
use support::*;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const TENANTS: [&str; 3] = ["a", "b", "c"];

/// The program, in a folder that holds its files and its output.
struct Daemon {
    folder: PathBuf,
    running: Running,
}

impl Daemon {
    /// Starts it with shares of 2, 1 and 1.
    fn start(options: &str) -> Daemon {
        Daemon::start_with(&format!("{options} a=2 b=1 c=1"), "stdout")
    }

    fn start_with(args: &str, stdout: &str) -> Daemon {
        let name = format!("{}-{}", std::thread::current().name().unwrap(), std::process::id());
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        fs::create_dir_all(&folder).unwrap();
        let test = std::env::current_exe().unwrap();
        let mut command = Command::new(test.ancestors().nth(2).unwrap().join("examples/ingest"));
        command.args(args.split_whitespace()).current_dir(&folder).stdin(Stdio::piped());
        command.stdout(File::create(folder.join(stdout)).unwrap());
        command.stderr(File::create(folder.join("stderr")).unwrap());
        Daemon { folder, running: Running::start(&mut command) }
    }

    fn write(&self, name: &str, contents: &str) {
        // The daemon must not find the file half written.
        fs::write(self.folder.join("new"), contents).unwrap();
        fs::rename(self.folder.join("new"), self.folder.join(name)).unwrap();
    }

    fn sparse(&self, name: &str, size: u64) {
        File::create(self.folder.join(name)).unwrap().set_len(size).unwrap();
    }

    /// Makes a file that cannot be opened until the lease is released.
    fn blocked(&self, name: &str, size: u64) -> Lease {
        self.sparse(name, size);
        Lease::take(&self.folder.join(name))
    }

    fn send(&self, lines: impl AsRef<[u8]>) {
        let mut stdin = self.running.0.stdin.as_ref().unwrap();
        stdin.write_all(&[lines.as_ref(), b"\n"].concat()).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.folder.join(name)).unwrap()
    }

    /// The whole lines of output so far that are, or are not, `status` lines.
    fn lines(&self, is_status: bool) -> Vec<String> {
        let output = self.read("stdout");
        let lines = output.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        lines.filter(|line| line.starts_with("status") == is_status).map(String::from).collect()
    }

    fn reports(&self) -> Vec<String> {
        self.lines(false)
    }

    fn sorted_reports(&self) -> Vec<String> {
        let mut reports = self.reports();
        reports.sort();
        reports
    }

    /// By the time this returns, every earlier command has taken effect.
    fn status(&self) -> String {
        let earlier = self.lines(true).len();
        self.send("status");
        until(|| self.lines(true).len() > earlier);
        self.lines(true).pop().unwrap()
    }

    fn terminate(&self) {
        // It listens for the signal before it answers any command.
        self.status();
        self.running.signal(libc::SIGTERM);
        until(|| self.read("stderr").contains("stopping"));
    }

    /// Waits for the program to exit with `code`, and returns its standard error.
    #[track_caller]
    fn expect(&mut self, code: i32) -> String {
        until(|| self.running.0.try_wait().unwrap().is_some());
        let stderr = self.read("stderr");
        assert_eq!(self.running.0.wait().unwrap().code(), Some(code), "{stderr}");
        stderr
    }

    #[track_caller]
    fn end_input(&mut self, code: i32) -> String {
        self.running.0.stdin = None;
        self.expect(code)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}

#[test]
fn each_file_is_read_and_processed() {
    let mut daemon = Daemon::start("");
    daemon.write("two words", "one\ntwo\n");
    daemon.write("empty", "");
    daemon.write("long", &format!("\n{}\n", "x".repeat(MIB as usize)));
    daemon.send("file a two words\nfile b empty\r\nfile c long");
    assert_eq!(daemon.end_input(0), "ingest: 3 done, 0 failed, 0 left\n");
    let lines = ["done a 8 2 two words", "done b 0 0 empty", "done c 1048578 2 long"];
    assert_eq!(daemon.sorted_reports(), lines);
}

#[test]
fn a_file_above_the_budget_gets_an_error_and_the_others_go_on() {
    let mut daemon = Daemon::start("");
    daemon.sparse("huge", 300_000_000);
    daemon.sparse("small", 10);
    daemon.send("file a huge\nfile a small");
    daemon.end_input(1);
    let error = "failed a huge: its 300000000 bytes are above the budget of 268435456 bytes";
    assert_eq!(daemon.reports(), [error, "done a 10 0 small"]);
}

#[test]
fn files_wait_for_the_budget_though_threads_are_free() {
    let mut daemon = Daemon::start("--budget 1");
    let lease = daemon.blocked("file", 400 * KIB);
    daemon.send("file a file\nfile b file\nfile c file\nfile a file");
    until(|| daemon.status().contains("running=2 waiting=2 retrying=0 held=819200"));
    lease.release();
    until(|| daemon.reports().len() == 4);
    let most_held: u64 = daemon.status().rsplit('=').next().unwrap().parse().unwrap();
    assert!((400 * KIB..=MIB).contains(&most_held), "{most_held}");
    daemon.end_input(0);
}

#[test]
fn tenants_get_their_shares_of_the_bytes_whoever_came_first() {
    const SHARES: [u64; 3] = [2, 1, 1];
    const SIZES: [u64; 3] = [2 * KIB, KIB, 8 * KIB];
    const BYTES_PER_SHARE: u64 = 256 * KIB;
    for first in 0..3 {
        // With one thread, files end in the order in which they began.
        let mut daemon = Daemon::start("--threads 1");
        daemon.send("pause");
        for tenant in [first, (first + 1) % 3, (first + 2) % 3] {
            let name = TENANTS[tenant];
            daemon.sparse(name, SIZES[tenant]);
            for _ in 0..SHARES[tenant] * BYTES_PER_SHARE / SIZES[tenant] {
                daemon.send(format!("file {name} {name}"));
            }
        }
        daemon.end_input(0);

        // Until half of the bytes are done, every tenant should have files waiting.
        let mut bytes = [0; 3];
        let mut reports = daemon.reports().into_iter();
        while bytes.iter().sum::<u64>() < 2 * BYTES_PER_SHARE {
            let report = reports.next().unwrap();
            let tenant = TENANTS.iter().position(|name| report.ends_with(name)).unwrap();
            bytes[tenant] += SIZES[tenant];
        }
        for tenant in 0..3 {
            let percent = 100.0 * bytes[tenant] as f64 / bytes.iter().sum::<u64>() as f64;
            assert!((percent - 25.0 * SHARES[tenant] as f64).abs() <= 3.0, "{first}: {bytes:?}");
        }
    }
}

#[test]
fn a_full_backlog_refuses_only_its_own_tenant() {
    let mut daemon = Daemon::start("--lane-limit 1 --backlog 1");
    daemon.sparse("file", 1);
    daemon.send("pause\nfile a file\nfile a file\nfile a file\nfile b file");
    daemon.end_input(1);
    let done = "done a 1 0 file";
    let lines = [done, done, "done b 1 0 file", "failed a file: the tenant's backlog is full"];
    assert_eq!(daemon.sorted_reports(), lines);
}

#[test]
fn a_pause_lets_the_running_file_finish_and_holds_the_rest_until_resume() {
    let mut daemon = Daemon::start("");
    let lease = daemon.blocked("begun", 1);
    daemon.sparse("later", 2);
    daemon.send("file a begun");
    lease.await_open();
    daemon.send("pause\nfile b later");
    assert!(daemon.status().contains("paused=true running=1 waiting=1"));
    lease.release();
    until(|| daemon.reports() == ["done a 1 0 begun"]);
    assert!(daemon.status().contains("paused=true running=0 waiting=1"));

    daemon.send("resume");
    until(|| daemon.reports() == ["done a 1 0 begun", "done b 2 0 later"]);
    daemon.end_input(0);
}

#[test]
fn the_back_off_doubles_until_the_last_attempt_fails() {
    let mut daemon = Daemon::start("--back-off 0.01");
    daemon.send("file a missing");
    let stderr = daemon.end_input(1);
    let waits = stderr.lines().filter_map(|line| Some(line.split_once("again in ")?.1));
    assert_eq!(waits.collect::<Vec<_>>(), ["10ms", "20ms", "40ms"]);
    assert_eq!(daemon.reports(), ["failed a missing: No such file or directory (os error 2)"]);
}

#[test]
fn a_file_that_appears_late_is_ingested_by_a_retry() {
    let mut daemon = Daemon::start("--back-off 0.01 --attempts 100");
    daemon.send("file a late");
    until(|| daemon.read("stderr").contains("trying again"));
    daemon.write("late", "here\n");
    daemon.end_input(0);
    assert_eq!(daemon.reports(), ["done a 5 1 late"]);
}

#[test]
fn a_file_whose_size_changes_while_it_waits_is_weighed_again() {
    let mut daemon = Daemon::start("--back-off 0 --budget 1");
    for name in ["grows", "shrinks", "outgrows"] {
        daemon.sparse(name, 10);
        daemon.send(format!("pause\nfile a {name}"));
    }
    daemon.status();
    daemon.sparse("grows", 20);
    daemon.sparse("shrinks", 5);
    daemon.sparse("outgrows", 2 * MIB);
    assert_eq!(daemon.end_input(1).matches("its size has changed").count(), 3);
    let error = "failed a outgrows: its 2097152 bytes are above the budget of 1048576 bytes";
    assert_eq!(daemon.sorted_reports(), ["done a 20 0 grows", "done a 5 0 shrinks", error]);
}

#[test]
fn sigterm_finishes_what_has_begun_and_lists_the_rest_even_while_paused() {
    for command in ["resume", "pause"] {
        let mut daemon = Daemon::start("--budget 1 --back-off 3600 --drain 3600");
        let lease = daemon.blocked("begun", MIB);
        daemon.sparse("waits", 1);
        daemon.send("file a begun");
        lease.await_open();
        // Some of these are in the pool's queue, and the others are in their lane.
        daemon.send(["file b waits"; 20].join("\n"));
        daemon.send(format!("file c missing\n{command}"));
        daemon.terminate();
        daemon.send("resume\nfile a waits");
        until(|| daemon.reports().len() == 21);
        lease.release();

        assert!(daemon.expect(1).ends_with("1 done, 0 failed, 22 left\n"));
        let mut lines = vec!["done a 1048576 0 begun", "left a waits"];
        lines.extend(["left b waits"; 20]);
        lines.push("left c missing");
        assert_eq!(daemon.sorted_reports(), lines);
    }
}

#[test]
fn sigterm_in_a_flood_reports_every_file_once() {
    let mut daemon = Daemon::start("--budget 1 --back-off 3600");
    let mut names: Vec<String> = (0..600).map(|n| format!("{n:03}")).collect();
    for (n, name) in names.iter().enumerate() {
        daemon.sparse(name, if n % 20 == 0 { 700 * KIB } else { 10 * KIB });
    }
    // This one stays in its back-off, so something is always left.
    names.push("missing".into());
    for (n, name) in names.iter().enumerate() {
        daemon.send(format!("file {} {name}", TENANTS[n % 3]));
    }
    daemon.terminate();
    daemon.expect(1);
    let reports = daemon.reports();
    let mut reported: Vec<_> = reports.iter().filter_map(|line| line.rsplit(' ').next()).collect();
    reported.sort_unstable();
    assert_eq!(reported, names);
}

#[test]
fn an_idle_daemon_exits_cleanly_on_sigterm() {
    let mut daemon = Daemon::start("");
    daemon.terminate();
    assert!(daemon.expect(0).ends_with("0 done, 0 failed, 0 left\n"));
}

#[test]
fn a_file_that_is_still_blocked_after_the_drain_is_listed() {
    let mut daemon = Daemon::start("--drain 0.01");
    let lease = daemon.blocked("stuck", 1);
    daemon.send("file a stuck");
    lease.await_open();
    daemon.terminate();
    daemon.expect(1);
    assert_eq!(daemon.reports(), ["left a stuck"]);
}

#[test]
fn bad_input_is_named_and_the_rest_goes_on() {
    let mut daemon = Daemon::start("--attempts 1");
    daemon.sparse("fine", 1);
    daemon.send(b"jump\nfile a\nfile a \xff\nfile z fine\nfile a .\nfile a fine");
    assert_eq!(daemon.end_input(1).matches("is not a command").count(), 3);
    let lines = [
        "failed z fine: there is no such tenant",
        "failed a .: it is not a regular file",
        "done a 1 0 fine",
    ];
    assert_eq!(daemon.reports(), lines);
}

#[test]
fn bad_arguments_are_refused() {
    let cases = [
        ("", "at least one tenant"),
        ("a", "is not TENANT=SHARE"),
        ("a=0", "a needs a whole number above zero"),
        ("a=1 a=2", "a is given twice"),
        ("a=1 --fast", "is not an option"),
        ("a=1 --budget", "--budget needs a whole number"),
        ("a=1 --drain -1", "--drain needs a number of seconds"),
    ];
    for (args, message) in cases {
        let stderr = Daemon::start_with(args, "stdout").expect(2);
        assert!(stderr.contains(message), "{args}: {stderr}");
    }
}

#[test]
fn output_that_cannot_be_written_stops_the_daemon() {
    let mut daemon = Daemon::start_with("a=1", "/dev/full");
    daemon.sparse("file", 1);
    daemon.send("file a file");
    assert!(daemon.expect(2).contains("cannot write the output"));
}
