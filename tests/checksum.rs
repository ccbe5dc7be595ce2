//! The `checksum` example, run as a program. `cargo test` builds it; alone, this test needs
//! `cargo build --example checksum` first.

#![cfg(target_os = "linux")]

mod support;

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use support::*;

fn folder(name: &str) -> PathBuf {
    let path =
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{}", std::process::id()));
    fs::create_dir_all(&path).unwrap();
    path
}

fn start(root: &Path) -> Child {
    let program =
        std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples/checksum");
    let mut command = Command::new(program);
    command.arg(root).stdout(Stdio::piped()).stderr(Stdio::piped());
    command.spawn().expect("the example has been built")
}

fn outcome(child: Child) -> (Option<i32>, Vec<u8>, String) {
    let Output { status, stdout, stderr } = within(|| child.wait_with_output().unwrap());
    (status.code(), stdout, String::from_utf8_lossy(&stderr).into_owned())
}

/// One for each file, and one for each turn of the walk.
fn completed(stderr: &str) -> u32 {
    let count = stderr.split_whitespace().find_map(|word| word.strip_prefix("completed="));
    count.expect(stderr).parse().unwrap()
}

#[test]
fn sha256sum_accepts_a_line_for_every_regular_file_whatever_its_name() {
    let root = folder("names");
    let names: [&[u8]; 9] = [
        b"plain",
        b" two  spaces ",
        b"new\nline",
        b"back\\slash",
        b"end\r",
        b"\xff\xfe",
        b"-",
        b"*x",
        b"a/b/c",
    ];
    fs::create_dir_all(root.join("a/b")).unwrap();
    for (size, name) in names.iter().enumerate() {
        fs::write(root.join(OsStr::from_bytes(name)), vec![7; size * 30_000]).unwrap();
    }
    std::os::unix::fs::symlink(&root, root.join("loop")).unwrap();
    assert!(Command::new("mkfifo").arg(root.join("pipe")).status().unwrap().success());

    let (code, lines, stderr) = outcome(start(&root));
    assert_eq!(
        (code, lines.iter().filter(|byte| **byte == b'\n').count()),
        (Some(0), 9),
        "{stderr}"
    );
    assert!(stderr.starts_with("9 files") && completed(&stderr) > 9, "{stderr}");
    let mut check = Command::new("sha256sum");
    let mut check =
        check.args(["-c", "--strict", "--quiet"]).stdin(Stdio::piped()).spawn().unwrap();
    check.stdin.take().unwrap().write_all(&lines).unwrap();
    assert!(check.wait().unwrap().success());
    fs::remove_dir_all(root).unwrap();
}

#[test]
fn what_cannot_be_read_is_named_and_the_rest_goes_on() {
    let root = folder("errors");
    let (code, _, stderr) = outcome(start(&root.join("missing")));
    assert!(code == Some(1) && stderr.contains("missing: No such file"), "{stderr}");

    // Permissions do not stop root, but a path that is too long stops anyone.
    let deep = (0..).try_fold(root.clone(), |path, _| match path.as_os_str().len() {
        ..3900 => Ok(path.join("d".repeat(100))),
        _ => Err(path),
    });
    let (deep, name) = (deep.unwrap_err(), "f".repeat(250));
    fs::create_dir_all(&deep).unwrap();
    assert!(Command::new("touch").arg(&name).current_dir(deep).status().unwrap().success());
    fs::write(root.join("fine"), "").unwrap();
    let (code, lines, stderr) = outcome(start(&root));
    assert!(code == Some(1) && stderr.contains(&name) && lines.ends_with(b"/fine\n"), "{stderr}");
    fs::remove_dir_all(root).unwrap();
}

#[test]
fn ctrl_c_interrupts_a_huge_file_midway() {
    let root = folder("huge");
    fs::File::create(root.join("sparse")).unwrap().set_len(1 << 40).unwrap();
    let child = start(&root);
    let is_huge =
        |fd: fs::DirEntry| fs::read_link(fd.path()).is_ok_and(|to| to.ends_with("sparse"));
    until(|| fs::read_dir(format!("/proc/{}/fd", child.id())).unwrap().flatten().any(is_huge));
    // SAFETY: `kill` has no preconditions, and the child has not been waited for.
    assert_eq!(unsafe { libc::kill(child.id() as libc::pid_t, libc::SIGINT) }, 0);
    let (code, lines, stderr) = outcome(child);
    assert!(code == Some(130) && lines.is_empty() && completed(&stderr) > 1, "{stderr}");
    fs::remove_dir_all(root).unwrap();
}
