//! The command line.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

const USAGE: &str = "usage: backup [OPTIONS] [--] SOURCE DESTINATION
  --time-limit SECONDS  how long each file may take (default: 600)
  --drain SECONDS       how long copying may go on after Ctrl-C (default: 5)";

pub struct Options {
    pub source: PathBuf,
    pub destination: PathBuf,
    pub time_limit: Duration,
    pub drain: Duration,
}

impl Options {
    pub fn parse() -> io::Result<Options> {
        let mut time_limit = Duration::from_secs(600);
        let mut drain = Duration::from_secs(5);
        let mut paths: Vec<PathBuf> = Vec::new();
        let mut args = std::env::args_os().skip(1);
        while let Some(arg) = args.next() {
            match arg.to_str() {
                Some(name @ "--time-limit") => time_limit = seconds(name, args.next())?,
                Some(name @ "--drain") => drain = seconds(name, args.next())?,
                Some("--") => paths.extend(args.by_ref().map(PathBuf::from)),
                Some(name) if name.starts_with('-') => {
                    return Err(misuse(&format!("{name:?} is not an option")));
                }
                _ => paths.push(arg.into()),
            }
        }
        if time_limit.is_zero() {
            return Err(misuse("--time-limit must be above zero"));
        }
        let Ok([source, destination]) = <[PathBuf; 2]>::try_from(paths) else {
            return Err(misuse("two folders are needed"));
        };
        Ok(Options { source, destination, time_limit, drain })
    }
}

fn seconds(name: &str, value: Option<OsString>) -> io::Result<Duration> {
    let number = value.and_then(|text| text.to_str()?.parse().ok());
    let time = number.and_then(|number| Duration::try_from_secs_f64(number).ok());
    time.ok_or_else(|| misuse(&format!("{name} needs a number of seconds")))
}

fn misuse(problem: &str) -> io::Error {
    io::Error::other(format!("{problem}\n{USAGE}"))
}
