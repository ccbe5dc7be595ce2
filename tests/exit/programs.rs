//! Whole programs. Each runs in a child process, which exits as soon as its `#[tokio::main]`
//! function has returned or panicked.

use std::io::{self, BufWriter, Read, Write};
use std::panic::{self, AssertUnwindSafe};
use std::process::{self, Stdio};
use std::{env, thread};

use surgepool::*;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::runtime::Handle;

use crate::case::*;
use crate::support::*;

const POOLS: [&str; 3] = ["own", "global", "runtime"];
/// The exit code of a Rust program whose `main` panics.
const PANICKED: i32 = 101;

#[tokio::main(flavor = "current_thread")]
async fn current_thread_main(body: impl Future<Output = ()>) {
    body.await;
}

#[tokio::main(flavor = "multi_thread", worker_threads = 2)]
async fn multi_thread_main(body: impl Future<Output = ()>) {
    body.await;
}

fn be_the_program(main: impl AsyncFn(ThreadPool)) -> ! {
    let setting = |name| env::var(name).unwrap();
    let body = async {
        let pool = match &*setting("POOL") {
            "own" => ThreadPool::fixed(2),
            "global" => global().clone(),
            _ => ThreadPool::current(),
        };
        main(pool).await;
        if setting("ENDING") == "panic" {
            boom();
        }
    };
    let result = panic::catch_unwind(AssertUnwindSafe(|| match &*setting("FLAVOUR") {
        "current_thread" => current_thread_main(body),
        _ => multi_thread_main(body),
    }));
    process::exit(if result.is_ok() { 0 } else { PANICKED })
}

/// Runs `main` as a program with each of `pools`, on both flavours of runtime, both returning and
/// panicking at its end. Each program must print `mark` this many times.
fn check(pools: &[&str], marks: usize, main: impl AsyncFn(ThreadPool)) {
    if is_child() {
        be_the_program(main);
    }
    let test = thread::current().name().unwrap().to_owned();
    let mut programs = Vec::new();
    for pool in pools {
        for flavour in ["current_thread", "multi_thread"] {
            for ending in ["return", "panic"] {
                programs.push([("POOL", *pool), ("FLAVOUR", flavour), ("ENDING", ending)]);
            }
        }
    }
    for_each(programs, |settings| {
        let (code, output) = run(&test, &settings);
        let expected = if settings.contains(&("ENDING", "panic")) { PANICKED } else { 0 };
        assert_eq!((code, output.matches(MARK).count()), (Some(expected), marks), "{output}");
    });
}

/// Returns the child's exit code and output. Its standard input has one line, and stays open.
fn run(test: &str, settings: &[(&str, &str)]) -> (Option<i32>, String) {
    struct KillOnDrop(process::Child);

    impl Drop for KillOnDrop {
        fn drop(&mut self) {
            _ = self.0.kill();
            _ = self.0.wait();
        }
    }

    let mut command = child_command(test, settings);
    let mut child =
        KillOnDrop(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    let mut input = child.0.stdin.take().unwrap();
    // A child that reads nothing may have gone already.
    _ = input.write_all(b"one line\n");
    let mut stdout = child.0.stdout.take().unwrap();
    let output = within(move || {
        let mut output = String::new();
        stdout.read_to_string(&mut output).unwrap();
        output
    });
    (child.0.wait().unwrap().code(), output)
}

const MARK: &str = "<mark>\n";

/// Standard output, slow enough that an exit which did not wait would lose what is written.
struct SlowOutput;

impl Write for SlowOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        thread::sleep(ms(20));
        io::stdout().write_all(bytes)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}

fn mark() {
    SlowOutput.write_all(MARK.as_bytes()).unwrap();
}

/// A gate that opens when the current runtime drops its async tasks.
fn open_at_exit() -> Gate {
    let gate = Gate::new();
    let opener = gate.clone();
    keep_in_async_task(&Handle::current(), OnDrop::new(move || opener.open()));
    gate
}

#[test]
fn twenty_detached_writes_all_finish() {
    check(&POOLS, 20, async |pool| {
        let exit = open_at_exit();
        for _ in 0..20 {
            let pass = exit.task();
            pool.submit(move || {
                pass();
                mark();
            });
        }
    });
}

#[test]
fn a_writer_that_is_never_flushed_writes_its_bytes() {
    check(&POOLS, 20, async |pool| {
        let mut writer = pool.writer(1024, BufWriter::new(SlowOutput));
        for _ in 0..20 {
            writer.write_all(MARK.as_bytes()).await.unwrap();
        }
    });
}

/// The global pool is never shut down, so its workers keep their values.
#[test]
fn a_buffer_in_a_worker_local_is_flushed() {
    check(&["own", "runtime"], 20, async |pool| {
        let output: WorkerLocal<_> = WorkerLocal::new(|| Ok(BufWriter::new(SlowOutput)));
        for _ in 0..20 {
            let write = output.lend(|output| output.write_all(MARK.as_bytes()).unwrap());
            pool.submit(write).await.unwrap().unwrap();
        }
    });
}

#[test]
fn a_step_that_is_submitted_during_the_exit_runs() {
    check(&POOLS, 2, async |pool| {
        let pass = open_at_exit().task();
        pool.clone().submit(move || {
            pass();
            mark();
            pool.submit(mark);
        });
    });
}

#[test]
fn a_program_that_reads_one_line_of_its_input_exits() {
    /// Counts the reads that have begun.
    struct Input(Count);

    impl Read for Input {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.add();
            io::stdin().read(buffer)
        }
    }

    check(&POOLS, 1, async |pool| {
        let reads = Count::new();
        let mut reader = pool.reader(1 << 20, Input(reads.clone())).read_ahead();
        let mut line = String::new();
        reader.read_line(&mut line).await.unwrap();
        assert_eq!(line, "one line\n");
        until(|| reads.get() == 2);
        mark();
    });
}

#[test]
fn a_program_exits_though_a_task_submits_itself_for_ever() {
    fn again(pool: ThreadPool, runs: Count) {
        pool.clone().submit(move || {
            runs.add();
            thread::sleep(ms(1));
            again(pool, runs);
        });
    }

    check(&POOLS, 1, async |pool| {
        let runs = Count::new();
        again(pool, runs.clone());
        until(|| runs.get() > 20);
        mark();
    });
}

#[test]
fn a_program_exits_though_a_daemon_pools_task_never_ends() {
    check(&["own"], 1, async |pool| {
        let daemon = sized(1, 1).daemon(true).build().unwrap();
        daemon.submit(|| thread::sleep(HOUR));
        pool.submit(mark);
    });
}
