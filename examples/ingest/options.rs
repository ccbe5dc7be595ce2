//! The command line.

use std::ffi::OsString;
use std::io;
use std::str::FromStr;
use std::time::Duration;

const USAGE: &str = "usage: ingest [OPTIONS] TENANT=SHARE...
  --budget MIB        the most file contents to hold at once (default: 256)
  --threads N         the most files to ingest at once (default: 4)
  --lane-limit N      the most files of a tenant in the pool (default: twice the threads)
  --backlog N         how many more files of a tenant may wait (default: 10000)
  --attempts N        how often a file is tried (default: 4)
  --back-off SECONDS  the wait before the first retry, which then doubles (default: 1)
  --drain SECONDS     how long the files that have begun may take after SIGTERM (default: 20)";

pub struct Tenant {
    pub name: String,
    pub share: u32,
}

pub struct Options {
    pub tenants: Vec<Tenant>,
    /// In bytes.
    pub budget: u64,
    pub threads: usize,
    pub lane_limit: Option<usize>,
    pub backlog: usize,
    pub attempts: u32,
    pub back_off: Duration,
    pub drain: Duration,
}

impl Options {
    pub fn parse() -> io::Result<Options> {
        let mut options = Options {
            tenants: Vec::new(),
            budget: 256 << 20,
            threads: 4,
            lane_limit: None,
            backlog: 10_000,
            attempts: 4,
            back_off: Duration::from_secs(1),
            drain: Duration::from_secs(20),
        };
        let mut args = std::env::args_os().skip(1);
        while let Some(arg) = args.next() {
            let name = &*arg.to_string_lossy();
            match name {
                "--budget" => options.budget = u64::from(count::<u32>(name, args.next())?) << 20,
                "--threads" => options.threads = count(name, args.next())?,
                "--lane-limit" => options.lane_limit = Some(count(name, args.next())?),
                "--backlog" => options.backlog = count(name, args.next())?,
                "--attempts" => options.attempts = count(name, args.next())?,
                "--back-off" => options.back_off = seconds(name, args.next())?,
                "--drain" => options.drain = seconds(name, args.next())?,
                _ if name.starts_with('-') => {
                    return Err(misuse(&format!("{name:?} is not an option")));
                }
                _ => options.add_tenant(name)?,
            }
        }
        if options.tenants.is_empty() {
            return Err(misuse("at least one tenant is needed"));
        }
        Ok(options)
    }

    pub fn find_tenant(&self, name: &str) -> Option<usize> {
        self.tenants.iter().position(|tenant| tenant.name == name)
    }

    fn add_tenant(&mut self, arg: &str) -> io::Result<()> {
        let is_word = |name: &str| !name.is_empty() && !name.contains(char::is_whitespace);
        let Some((name, share)) = arg.split_once('=').filter(|(name, _)| is_word(name)) else {
            return Err(misuse(&format!("{arg:?} is not TENANT=SHARE")));
        };
        if self.find_tenant(name).is_some() {
            return Err(misuse(&format!("{name} is given twice")));
        }
        let share = count(name, Some(share.into()))?;
        self.tenants.push(Tenant { name: name.into(), share });
        Ok(())
    }
}

fn count<T: FromStr + Default + Ord>(name: &str, value: Option<OsString>) -> io::Result<T> {
    let number = value.and_then(|text| text.to_str()?.parse().ok());
    let number = number.filter(|number| *number > T::default());
    number.ok_or_else(|| misuse(&format!("{name} needs a whole number above zero")))
}

fn seconds(name: &str, value: Option<OsString>) -> io::Result<Duration> {
    let number = value.and_then(|text| text.to_str()?.parse().ok());
    let time = number.and_then(|number| Duration::try_from_secs_f64(number).ok());
    time.ok_or_else(|| misuse(&format!("{name} needs a number of seconds")))
}

fn misuse(problem: &str) -> io::Error {
    io::Error::other(format!("{problem}\n{USAGE}"))
}
