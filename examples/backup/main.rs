//! Copies the contents of one folder into another, and lists what it did not copy.
//!
//! It keeps files' modification times, empty folders and, on Unix, permissions (less the umask) and
//! symbolic links, which it does not follow. It deletes nothing, and replaces an older copy only
//! with a complete one.
//!
//! Standard output gets a line for each thing that was not copied. A line that ends in a slash is a
//! folder that was not read or not made. Errors and progress go to standard error.
//!
//! Ctrl-C lets the accepted files finish until the drain's deadline, and lists all the others. A
//! second Ctrl-C ends the drain at once, and quits even if a folder or the output is blocked.
//!
//! | Exit status | Meaning |
//! |---|---|
//! | 0 | Everything was copied |
//! | 1 | Everything was copied but what is listed |
//! | 2 | The backup could not start, or the list could not be written |
//! | 130 | A second Ctrl-C cut the list short |

mod copy;
mod options;
mod report;
mod walk;

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use futures::StreamExt;
use surgepool::{JoinHandle, RejectReason, ThreadPool, interrupt};
use tokio::signal;
use tokio::sync::oneshot;

use options::Options;
use report::{Missed, Report, say};
use walk::{Job, Walk};

const THREADS: usize = 4;
/// Bounds the files that wait for a thread, so memory is flat whatever the folder holds.
const QUEUE: usize = 16;
/// How long an interrupted copy has to clean up and return.
const STOP: Duration = Duration::from_secs(1);

// `main` runs beside the one worker, which is therefore free for Ctrl-C while the output is blocked.
#[tokio::main(worker_threads = 1)]
async fn main() -> ExitCode {
    match back_up().await {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(1),
        Err(error) => {
            say(error);
            ExitCode::from(2)
        }
    }
}

/// Returns whether everything was copied.
async fn back_up() -> io::Result<bool> {
    let options = Options::parse()?;
    // The loop below waits for every copy but those that never return, which must not hold up the exit.
    let builder = ThreadPool::builder().name("copy").daemon(true);
    let pool = builder.max_threads(THREADS).queue_capacity(QUEUE).build().expect("it is valid");
    let walk = Walk::new(&options.source, &options.destination, pool.clone())?;
    stop_on_ctrl_c(pool.clone(), options.drain)?;

    // The walk has a pool of its own, since it goes on after Ctrl-C to name the remaining files.
    let walker = ThreadPool::single();
    // If the walk itself fails, the whole source is listed.
    let root = options.source.join("");
    let outcomes = walker
        .stream(QUEUE, walk)
        .map(|found| found.unwrap_or_else(|error| Err(Missed::failed(root.clone(), error))))
        .then(async |found| start(&pool, found?, options.time_limit).await)
        .map(async |started| finish(&pool, started?).await)
        .buffer_unordered(2 * (THREADS + QUEUE));
    let mut outcomes = std::pin::pin!(outcomes);

    let mut report = Report::default();
    let mut progress = tokio::time::interval(Duration::from_secs(1));
    progress.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = progress.tick() => say(&report),
            outcome = outcomes.next() => match outcome {
                Some(outcome) => report.add(outcome),
                None => return report.finish(),
            },
        }
    }
}

/// A file that the pool has accepted.
struct Copying {
    job: Job,
    handle: JoinHandle<io::Result<()>>,
    interrupted: oneshot::Receiver<()>,
}

/// Waits for room in the queue. After Ctrl-C, the pool refuses each file at once.
async fn start(pool: &ThreadPool, job: Job, time_limit: Duration) -> Result<Copying, Missed> {
    let (notify, interrupted) = oneshot::channel();
    let paths = job.clone();
    let task = move || {
        let _guard = interrupt::on_request(move || _ = notify.send(()));
        copy::copy(&paths.source, &paths.target)
    };
    // Unlike `timeout`, `run_timeout` does not count the wait in the queue.
    match pool.task().run_timeout(time_limit).enqueue(task).await {
        Ok(handle) => Ok(Copying { job, handle, interrupted }),
        Err(error) if error.reason() == RejectReason::Shutdown => Err(Missed::skipped(job.source)),
        Err(error) => Err(Missed::failed(job.source, error)),
    }
}

/// Waits for a copy. An interrupt cannot end a blocked system call, as on a dead network disk, so
/// this gives up on a copy that does not return soon after one.
async fn finish(pool: &ThreadPool, copying: Copying) -> Result<(), Missed> {
    let Copying { job, handle, interrupted } = copying;
    let is_stuck = async {
        let was_interrupted = interrupted.await.is_ok();
        tokio::time::sleep(STOP).await;
        was_interrupted
    };
    tokio::select! {
        biased;
        result = handle => match result {
            Ok(Ok(())) => Ok(()),
            Ok(Err(error)) => Err(Missed::failed(job.source, error)),
            Err(error) if error.is_cancelled() => Err(Missed::skipped(job.source)),
            Err(error) => Err(Missed::failed(job.source, error)),
        },
        true = is_stuck => {
            add_thread(pool);
            Err(Missed::failed(job.source, "it was still blocked when its time ran out"))
        }
    }
}

/// Makes up for the thread that a stuck copy keeps, so that a few such files cannot stop the rest.
fn add_thread(pool: &ThreadPool) {
    let mut config = pool.config();
    config.core_threads += 1;
    config.max_threads += 1;
    pool.set_config(config).expect("it is valid");
}

fn stop_on_ctrl_c(pool: ThreadPool, drain: Duration) -> io::Result<()> {
    // Unlike `signal::ctrl_c`, these listen from now on, and not from their first poll.
    #[cfg(unix)]
    let mut ctrl_c = signal::unix::signal(signal::unix::SignalKind::interrupt())?;
    #[cfg(windows)]
    let mut ctrl_c = signal::windows::ctrl_c()?;

    tokio::spawn(async move {
        ctrl_c.recv().await;
        say(format_args!("stopping within {drain:?}; press Ctrl-C again to stop now"));
        // The handles tell `finish` what became of each file, so the pool's report is not needed.
        let draining = pool.clone();
        tokio::spawn(async move { draining.shutdown_gracefully(drain, STOP).await });

        ctrl_c.recv().await;
        // Dropping the queued tasks cancels them.
        drop(pool.shutdown_now());
        // That is usually long enough for `main` to finish the list and return.
        tokio::time::sleep(3 * STOP).await;
        say("the list of files that were not copied is incomplete");
        std::process::exit(130);
    });
    Ok(())
}
