//! Everything that goes to stderr: progress, errors and the totals.

use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use surgepool::{JoinHandle, ThreadPool};

const CLEAR_LINE: &str = "\x1b[2K";

#[derive(Default)]
pub struct Status {
    is_terminal: bool,
    files: AtomicU64,
    bytes: AtomicU64,
    failures: AtomicU64,
}

impl Status {
    pub fn new() -> Status {
        Status { is_terminal: io::stderr().is_terminal(), ..Status::default() }
    }

    pub fn add_bytes(&self, bytes: usize) {
        self.bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub fn add_file(&self) {
        self.files.fetch_add(1, Relaxed);
    }

    pub fn has_failed(&self) -> bool {
        self.failures.load(Relaxed) > 0
    }

    pub fn fail(&self, path: &Path, error: &dyn fmt::Display) {
        self.failures.fetch_add(1, Relaxed);
        self.say(format_args!("checksum: {}: {error}", path.display()));
    }

    pub fn say(&self, text: fmt::Arguments<'_>) {
        self.write(text, '\n');
    }

    /// On a terminal, redraws the totals until the series is aborted. It has a pool of its own,
    /// since large files can keep every hashing thread busy.
    pub fn show_progress(self: &Arc<Status>) -> Option<JoinHandle<()>> {
        const PERIOD: Duration = Duration::from_millis(100);
        if !self.is_terminal {
            return None;
        }
        let status = Arc::clone(self);
        // Back at the first column, so that a longer line of output simply covers it.
        let draw = move || status.write(format_args!("{status}"), '\r');
        let pool =
            ThreadPool::builder().max_threads(1).run_periodic_after_shutdown(true).build().ok()?;
        Some(pool.schedule_with_fixed_delay(Duration::ZERO, PERIOD, draw))
    }

    /// One write, so that threads do not mix their lines. A failure has nowhere to be reported.
    fn write(&self, text: fmt::Arguments<'_>, end: char) {
        let clear = if self.is_terminal { CLEAR_LINE } else { "" };
        let _ = io::stderr().write_all(format!("{clear}{text}{end}").as_bytes());
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (files, failures) = (self.files.load(Relaxed), self.failures.load(Relaxed));
        let mebibytes = self.bytes.load(Relaxed) as f64 / f64::from(1 << 20);
        write!(f, "{files} files, {mebibytes:.1} MiB, {failures} errors")
    }
}
