//! Each file's line on standard output, and notes on standard error.

use std::fmt::Display;
use std::io::{self, Write};

use crate::file::Summary;

pub enum Outcome {
    Done(Summary),
    Failed(String),
    Left,
}

#[derive(Default)]
pub struct Report {
    done: u64,
    failed: u64,
    left: u64,
}

impl Report {
    pub fn add(&mut self, tenant: &str, path: &str, outcome: Outcome) -> io::Result<()> {
        match outcome {
            Outcome::Done(Summary { bytes, lines }) => {
                self.done += 1;
                print(format_args!("done {tenant} {bytes} {lines} {path}"))
            }
            Outcome::Failed(reason) => {
                self.failed += 1;
                print(format_args!("failed {tenant} {path}: {reason}"))
            }
            Outcome::Left => {
                self.left += 1;
                print(format_args!("left {tenant} {path}"))
            }
        }
    }

    /// Returns whether every file was ingested.
    pub fn finish(self) -> bool {
        let Report { done, failed, left } = self;
        say(format_args!("{done} done, {failed} failed, {left} left"));
        failed == 0 && left == 0
    }
}

pub fn print(line: impl Display) -> io::Result<()> {
    let result = io::stdout().write_all(format!("{line}\n").as_bytes());
    result.map_err(|error| io::Error::other(format!("cannot write the output: {error}")))
}

/// Unlike `eprintln!`, this does not panic if standard error is closed.
pub fn say(text: impl Display) {
    let _ = io::stderr().write_all(format!("ingest: {text}\n").as_bytes());
}
