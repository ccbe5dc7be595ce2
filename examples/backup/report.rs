//! The list on standard output, and errors and progress on standard error.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// A file or folder that was not copied.
pub struct Missed {
    path: PathBuf,
    error: Option<String>,
}

impl Missed {
    pub fn failed(path: PathBuf, error: impl Display) -> Missed {
        Missed { path, error: Some(error.to_string()) }
    }

    /// It was never tried, because of Ctrl-C or an error that has been shown for its folder.
    pub fn skipped(path: PathBuf) -> Missed {
        Missed { path, error: None }
    }
}

#[derive(Default)]
pub struct Report {
    copied: u64,
    missed: u64,
    /// A list that cannot be written is no reason to stop copying, so its error waits for the end.
    list_error: Option<io::Error>,
}

impl Report {
    pub fn add(&mut self, outcome: Result<(), Missed>) {
        let Err(missed) = outcome else {
            self.copied += 1;
            return;
        };
        self.missed += 1;
        let name = escape(&missed.path);
        if let Some(error) = missed.error {
            say(format_args!("{name}: {error}"));
        }
        if let Err(error) = writeln!(io::stdout(), "{name}") {
            self.list_error = Some(error);
        }
    }

    /// Returns whether everything was copied.
    pub fn finish(self) -> io::Result<bool> {
        say(&self);
        match self.list_error {
            Some(error) => Err(context("cannot write the list", error)),
            None => Ok(self.missed == 0),
        }
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} copied, {} not copied", self.copied, self.missed)
    }
}

/// Unlike `eprintln!`, this does not panic if standard error is closed.
pub fn say(text: impl Display) {
    let _ = io::stderr().write_all(format!("backup: {text}\n").as_bytes());
}

pub fn context(what: &str, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{what}: {error}"))
}

/// Makes a name one line that is safe for a terminal. bash's `printf %b` gives its bytes back.
pub fn escape(path: &Path) -> String {
    let mut line = String::new();
    for chunk in path.as_os_str().as_encoded_bytes().utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || (c == '\\' && cfg!(unix)) {
                line += &c.to_string().as_bytes().escape_ascii().to_string();
            } else {
                line.push(c);
            }
        }
        line += &chunk.invalid().escape_ascii().to_string();
    }
    line
}
