//! The `ingest` example's memory and shares, at full size: `cargo bench --bench ingest [-- MIX...]`.
//! An argument such as `--lane-limit=2` is passed on to the daemon. Peak RSS needs Linux.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Lines, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::mpsc;
use std::thread;

const KB: u64 = 1_000;
const MB: u64 = 1_000 * KB;
const GB: u64 = 1_000 * MB;
const MIB: f64 = (1 << 20) as f64;

const TENANTS: [&str; 3] = ["a", "b", "c"];
const SHARES: [u64; 3] = [2, 1, 1];
/// What the first tenant ingests alone, before the others send anything.
const HEAD_START: u64 = 400 * MB;

struct Mix {
    name: &'static str,
    /// The size of each tenant's files. With `None`, sizes are random.
    sizes: [Option<u64>; 3],
    /// A tenant sends this many bytes for each of its shares. The largest file must be a small part
    /// of the total, since a file cannot be split.
    bytes_per_share: u64,
}

const fn fixed(name: &'static str, [a, b, c]: [u64; 3], bytes_per_share: u64) -> Mix {
    Mix { name, sizes: [Some(a), Some(b), Some(c)], bytes_per_share }
}

const MIXES: [Mix; 5] = [
    fixed("equal", [20 * MB, 20 * MB, 20 * MB], GB),
    fixed("c-4x", [25 * MB, 25 * MB, 100 * MB], 2 * GB),
    fixed("a-tiny", [10 * KB, 200 * MB, 200 * MB], 3 * GB),
    fixed("b-tiny", [200 * MB, 10 * KB, 200 * MB], 3 * GB),
    Mix { name: "random", sizes: [None; 3], bytes_per_share: 3 * GB },
];

fn main() {
    let args: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    let (options, names): (Vec<_>, Vec<_>) = args.iter().partition(|arg| arg.starts_with("--"));
    let options: Vec<&str> = options.iter().flat_map(|option| option.split('=')).collect();
    let program = build_daemon();
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("ingest-bench");

    println!("| Mix | First | a, % | b, % | c, % | Most held, MiB | Peak RSS | RSS at rest |");
    println!("|---|---|--:|--:|--:|--:|--:|--:|");
    for mix in &MIXES {
        if !names.is_empty() && !names.iter().any(|name| *name == mix.name) {
            continue;
        }
        for first in 0..TENANTS.len() {
            fs::create_dir_all(&folder).unwrap();
            measure(Daemon::start(&program, &folder, &options), mix, first);
            fs::remove_dir_all(&folder).unwrap();
        }
    }
}

/// `cargo bench` does not build examples.
fn build_daemon() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--quiet", "--release", "--example", "ingest"]);
    assert!(cargo.status().unwrap().success());
    let bench = std::env::current_exe().unwrap();
    bench.ancestors().nth(2).unwrap().join("examples/ingest")
}

fn measure(mut daemon: Daemon, mix: &Mix, first: usize) {
    let mut random = fastrand::Rng::with_seed(first as u64);
    let mut burst = |daemon: &mut Daemon, tenant: usize, extra: u64| {
        let mut sent = 0;
        while sent < SHARES[tenant] * mix.bytes_per_share + extra {
            let size = mix.sizes[tenant].unwrap_or_else(|| random_size(&mut random));
            daemon.send_file(tenant, size);
            sent += size;
        }
    };

    // Bursts arrive during a pause, or tiny files would be ingested as fast as they are sent.
    daemon.send("pause");
    burst(&mut daemon, first, HEAD_START);
    daemon.send("resume");
    while daemon.done[first] < HEAD_START {
        daemon.read_line();
    }
    daemon.send("pause");
    burst(&mut daemon, (first + 1) % 3, 0);
    burst(&mut daemon, (first + 2) % 3, 0);
    while daemon.status("running") != "0" {}
    let at_rest = daemon.mebibytes("VmRSS:");

    let before = daemon.done;
    daemon.send("resume");
    while (0..3).all(|tenant| daemon.done[tenant] < daemon.sent[tenant]) {
        daemon.read_line();
    }
    let bytes = [0, 1, 2].map(|tenant| (daemon.done[tenant] - before[tenant]) as f64);
    let [a, b, c] = bytes.map(|part| 100.0 * part / bytes.iter().sum::<f64>());
    let held = daemon.status("most_held").parse::<f64>().unwrap() / MIB;
    let peak = daemon.mebibytes("VmHWM:");
    let name = mix.name;
    let first = TENANTS[first];
    println!("| {name} | {first} | {a:.1} | {b:.1} | {c:.1} | {held:.1} | {peak} | {at_rest} |");
}

/// From 10 KB to 200 MB, with each order of magnitude as likely as the others.
fn random_size(random: &mut fastrand::Rng) -> u64 {
    (10_000.0 * 20_000f64.powf(random.f64())) as u64
}

struct Daemon {
    child: Child,
    folder: PathBuf,
    input: mpsc::Sender<String>,
    output: Lines<BufReader<ChildStdout>>,
    /// Each tenant's bytes.
    sent: [u64; 3],
    done: [u64; 3],
}

impl Daemon {
    fn start(program: &Path, folder: &Path, options: &[&str]) -> Daemon {
        let mut command = Command::new(program);
        command.args(["--backlog", "1000000"]).args(options).current_dir(folder);
        command.args(TENANTS.iter().zip(SHARES).map(|(name, share)| format!("{name}={share}")));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();

        // A thread writes the commands, since the daemon reads none while its output is blocked.
        let mut stdin = BufWriter::new(child.stdin.take().unwrap());
        let (input, commands) = mpsc::channel::<String>();
        thread::spawn(move || {
            for command in commands {
                writeln!(stdin, "{command}").unwrap();
                if !command.starts_with("file") {
                    stdin.flush().unwrap();
                }
            }
        });
        let output = BufReader::new(child.stdout.take().unwrap()).lines();
        Daemon { child, folder: folder.into(), input, output, sent: [0; 3], done: [0; 3] }
    }

    fn send(&self, command: impl Into<String>) {
        self.input.send(command.into()).unwrap();
    }

    /// There is one sparse file of each size, which is named for it.
    fn send_file(&mut self, tenant: usize, size: u64) {
        if let Ok(file) = File::create_new(self.folder.join(size.to_string())) {
            file.set_len(size).unwrap();
        }
        self.send(format!("file {} {size}", TENANTS[tenant]));
        self.sent[tenant] += size;
    }

    /// Counts a `done` line, and returns a `status` line.
    fn read_line(&mut self) -> Option<String> {
        let line = self.output.next().expect("the daemon is running").unwrap();
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["status", ..] => Some(line),
            ["done", name, bytes, ..] => {
                let tenant = TENANTS.iter().position(|other| *other == name).unwrap();
                self.done[tenant] += bytes.parse::<u64>().unwrap();
                None
            }
            _ => panic!("{line}"),
        }
    }

    fn status(&mut self, field: &str) -> String {
        self.send("status");
        loop {
            if let Some(line) = self.read_line() {
                let mut words = line.split([' ', '=']).skip_while(|word| *word != field);
                return words.nth(1).unwrap().into();
            }
        }
    }

    fn mebibytes(&self, field: &str) -> String {
        let Ok(status) = fs::read_to_string(format!("/proc/{}/status", self.child.id())) else {
            return String::new();
        };
        let mut words = status.split_whitespace().skip_while(|word| *word != field);
        (words.nth(1).unwrap().parse::<u64>().unwrap() / 1024).to_string()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
