//! A daemon that ingests tenants' files within a memory budget, and gives each tenant its share of
//! the bytes: `ingest acme=2 bolt=1 cove=1`. To ingest a file, it reads it whole and counts its lines.
//!
//! | Line on standard input | Meaning |
//! |---|---|
//! | `file TENANT PATH` | Ingest this file. A failed read is tried again, with back-off |
//! | `pause`, `resume` | Begin no more files, or go on |
//! | `status` | Print a `status` line, once all the earlier commands have taken effect |
//!
//! Each file gets exactly one line on standard output, which somebody must keep reading. Retries and
//! lines that are not commands are noted on standard error.
//!
//! | Line on standard output | Meaning |
//! |---|---|
//! | `done TENANT BYTES LINES PATH` | The file was ingested |
//! | `failed TENANT PATH: REASON` | It was refused, or its last attempt failed |
//! | `left TENANT PATH` | The daemon stopped first, so send it again |
//!
//! On SIGTERM (Ctrl-C on Windows), it finishes the files that have begun and lists the rest. At the
//! end of its input, it resumes and finishes them all. The exit status is 0 if every file was
//! ingested, 1 if not, and 2 if the daemon could not start or could not write its output.

mod commands;
mod daemon;
mod file;
mod options;
mod report;

use std::io;
use std::pin::pin;
use std::process::ExitCode;
use std::time::Duration;

use surgepool::ThreadPool;
use tokio::signal;
use tokio::time::{Instant, timeout};

use commands::Commands;
use daemon::Daemon;
use options::Options;
use report::say;

/// How long an interrupted read has to return.
const STOP: Duration = Duration::from_secs(1);
/// After SIGTERM, input that has been silent for this long is taken to have ended.
const SILENCE: Duration = Duration::from_millis(100);

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    return_freed_buffers();
    match serve().await {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(1),
        Err(error) => {
            say(error);
            ExitCode::from(2)
        }
    }
}

/// By default glibc keeps freed buffers of up to 32 MiB for each thread, on top of the budget. With a
/// fixed threshold, it gives every larger buffer back to the OS.
fn return_freed_buffers() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: this takes no pointers, and no other thread has started.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}

/// Returns whether every file was ingested.
async fn serve() -> io::Result<bool> {
    let options = Options::parse()?;
    let drain = options.drain;
    #[cfg(unix)]
    let mut terminate = signal::unix::signal(signal::unix::SignalKind::terminate())?;
    #[cfg(windows)]
    let mut terminate = signal::windows::ctrl_c()?;

    // `stop` waits for every read but those that never return, which must not hold up the exit.
    let builder = ThreadPool::builder().name("ingest").daemon(true);
    let builder = builder.max_threads(options.threads).weight_limit(options.budget);
    let pool = builder.build().map_err(io::Error::other)?;
    let mut daemon = Daemon::new(&pool, options);
    let mut commands = commands::from_stdin()?;

    let mut has_input = true;
    while has_input || daemon.has_files() {
        tokio::select! {
            _ = terminate.recv() => {
                stop(&pool, &mut daemon, commands, drain).await?;
                break;
            }
            event = daemon.next_event() => daemon.handle(event)?,
            command = commands.recv(), if has_input => match command {
                Some(command) => daemon.obey(command)?,
                None => {
                    has_input = false;
                    // Nobody is left to send `resume`.
                    pool.resume();
                }
            },
        }
    }
    daemon.finish()
}

async fn stop(
    pool: &ThreadPool,
    daemon: &mut Daemon,
    mut commands: Commands,
    drain: Duration,
) -> io::Result<()> {
    say(format_args!("stopping within {drain:?}"));
    // On a paused pool, a graceful shutdown cancels what has not begun.
    pool.pause();
    let mut shutdown = pin!(pool.shutdown_gracefully(drain, STOP));
    let report = loop {
        tokio::select! {
            // The shutdown must begin before any `resume` is obeyed.
            biased;
            report = &mut shutdown => break report,
            event = daemon.next_event() => daemon.handle(event)?,
            Some(command) = commands.recv() => daemon.obey(command)?,
        }
    };
    while daemon.attempts_in_pool() > report.stuck.len() {
        let event = daemon.next_event().await;
        daemon.handle(event)?;
    }

    // Files that were sent before the signal may still be in the pipe. The pool refuses them now.
    let deadline = Instant::now() + STOP;
    while let Ok(Some(command)) = timeout(SILENCE, commands.recv()).await {
        daemon.obey(command)?;
        if Instant::now() > deadline {
            commands.close();
        }
    }
    Ok(())
}
