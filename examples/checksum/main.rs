//! Prints the SHA-256 of every file under a folder, in the format that `sha256sum -c` reads.
//!
//! Like `find -type f`, it takes regular files only and follows no links below the folder.

mod file;
mod status;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use surgepool::ThreadPool;
use tokio::sync::mpsc;
use walkdir::{DirEntry, WalkDir};

use status::Status;

/// Bounds the names waiting for a task, and the tasks. So memory is flat whatever the folder holds.
const IN_FLIGHT: usize = 64;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Ok([root]) = <[OsString; 1]>::try_from(std::env::args_os().skip(1).collect::<Vec<_>>())
    else {
        eprintln!("usage: checksum DIR");
        return ExitCode::from(2);
    };
    let status = Arc::new(Status::new());
    let pool = ThreadPool::builder().name("hash").queue_capacity(IN_FLIGHT).build().expect("valid");
    let progress = status.show_progress();

    // Ctrl-C drops `hash_all`, which cancels its queued tasks and interrupts the running ones.
    let code = tokio::select! {
        biased;
        _ = tokio::signal::ctrl_c() => {
            status.say(format_args!("checksum: interrupted"));
            130
        }
        written = hash_all(&pool, root.into(), &status) => {
            if let Err(error) = written {
                status.fail(Path::new("standard output"), &error);
            }
            u8::from(status.has_failed())
        }
    };

    let report = pool.shutdown_gracefully(Duration::from_secs(1), Duration::from_secs(1)).await;
    if let Some(progress) = progress {
        progress.abort();
        let _ = progress.await;
    }
    for task in &report.stuck {
        status.say(format_args!("checksum: {task} did not stop"));
    }
    status.say(format_args!("{status}\n{}", pool.stats()));
    ExitCode::from(code)
}

/// Fails only if the output does. Every other error is reported, and the rest goes on.
async fn hash_all(pool: &ThreadPool, root: PathBuf, status: &Arc<Status>) -> io::Result<()> {
    // Listing blocks too. On its own thread it cannot keep the hashing from draining its channel.
    let (found, mut paths) = mpsc::channel::<PathBuf>(IN_FLIGHT);
    let walk_status = Arc::clone(status);
    let walk =
        ThreadPool::single().submit(move || walk(&root, &found, &walk_status)).abort_on_drop();

    let status = Arc::clone(status);
    let hash = move |path: PathBuf| match file::sha256(&path, &status) {
        Ok(digest) => io::stdout().write_all(&file::line(&digest, &path)),
        Err(_) if surgepool::interrupt::is_requested() => Ok(()),
        Err(error) => {
            status.fail(&path, &error);
            Ok(())
        }
    };
    let mut hashed = pool.map_unordered(stream::poll_fn(|cx| paths.poll_recv(cx)), IN_FLIGHT, hash);
    while let Some(written) = hashed.next().await {
        written??;
    }
    Ok(walk.await?)
}

fn walk(root: &Path, found: &mpsc::Sender<PathBuf>, status: &Status) {
    let is_wanted = |_: &Result<DirEntry, walkdir::Error>| !surgepool::interrupt::is_requested();
    // Past this many open folders, walkdir would read the rest of one into memory.
    for entry in WalkDir::new(root).max_open(256).into_iter().take_while(is_wanted) {
        match entry {
            Ok(entry) if entry.file_type().is_file() => {
                if found.blocking_send(entry.into_path()).is_err() {
                    return;
                }
            }
            Ok(_) => {}
            Err(error) => match error.io_error() {
                Some(cause) => status.fail(error.path().unwrap_or(root), cause),
                None => status.fail(root, &error),
            },
        }
    }
}
