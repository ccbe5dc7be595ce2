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

use futures::StreamExt;
use surgepool::ThreadPool;
use walkdir::WalkDir;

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
    // Listing blocks too. A stream gives its thread back, so it can share one with the hashing.
    let paths = pool.stream(IN_FLIGHT, files(root, Arc::clone(status)));

    let status = Arc::clone(status);
    let hash = move |path: PathBuf| match file::sha256(&path, &status) {
        Ok(digest) => io::stdout().write_all(&file::line(&digest, &path)),
        Err(_) if surgepool::interrupt::is_requested() => Ok(()),
        Err(error) => {
            status.fail(&path, &error);
            Ok(())
        }
    };
    let mut hashed = pool.map_unordered(paths, IN_FLIGHT, move |path| hash(path?));
    while let Some(written) = hashed.next().await {
        written??;
    }
    Ok(())
}

/// The regular files under `root`. It reports those that it cannot list, and goes on.
fn files(root: PathBuf, status: Arc<Status>) -> impl Iterator<Item = PathBuf> + Send {
    // Past this many open folders, walkdir would read the rest of one into memory.
    let entries = WalkDir::new(&root).max_open(256).into_iter();
    entries.take_while(|_| !surgepool::interrupt::is_requested()).filter_map(move |entry| {
        let report = |error: walkdir::Error| match error.io_error() {
            Some(cause) => status.fail(error.path().unwrap_or(&root), cause),
            None => status.fail(&root, &error),
        };
        let entry = entry.map_err(report).ok()?;
        entry.file_type().is_file().then(|| entry.into_path())
    })
}
