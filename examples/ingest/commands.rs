//! The commands on standard input.

use std::io::{self, BufRead};
use std::path::Path;
use std::thread;

use tokio::sync::mpsc;

use crate::file;
use crate::report::say;

pub enum Command {
    File { tenant: String, path: String, size: io::Result<u64> },
    Pause,
    Resume,
    Status,
}

pub type Commands = mpsc::Receiver<Command>;

/// Reads on a thread of its own, since `resume` must get through while the pool is paused.
pub fn from_stdin() -> io::Result<Commands> {
    let (sender, commands) = mpsc::channel(256);
    thread::Builder::new().name("commands".into()).spawn(move || {
        for line in io::stdin().lock().split(b'\n') {
            let line = match line {
                Ok(line) => line,
                Err(error) => return say(format_args!("cannot read the commands: {error}")),
            };
            let Some(command) = parse(&line) else {
                say(format_args!("\"{}\" is not a command", line.escape_ascii()));
                continue;
            };
            if sender.blocking_send(command).is_err() {
                return;
            }
        }
    })?;
    Ok(commands)
}

fn parse(line: &[u8]) -> Option<Command> {
    let line = std::str::from_utf8(line).ok()?;
    match line.trim_end_matches('\r') {
        "pause" => Some(Command::Pause),
        "resume" => Some(Command::Resume),
        "status" => Some(Command::Status),
        line => {
            let (tenant, path) = line.strip_prefix("file ")?.split_once(' ')?;
            // This call blocks, and making it here keeps the files in their order of arrival.
            let size = file::size(Path::new(path));
            Some(Command::File { tenant: tenant.into(), path: path.into(), size })
        }
    }
}
