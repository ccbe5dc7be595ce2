//! Taking samples in turns, each in a fresh process.

use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use super::pools::Entrant;
use super::quiet::quietly;
use super::rows::{ROWS, Row};
use super::sample::{self, Sample};
use super::sharded::choose_queue;

/// If this process was started as `--sample ROW POOL [--count]`, takes that sample and exits.
pub fn serve_sample(entrants: &[Entrant]) {
    let args: Vec<String> = env::args().skip(1).collect();
    let [flag, row, pool, rest @ ..] = args.as_slice() else { return };
    if flag != "--sample" {
        return;
    }
    sample::count_allocations(rest.iter().any(|arg| arg == "--count"));
    let row = ROWS.iter().find(|known| known.name == row).expect("a known row");
    let pool = entrants.iter().find(|known| known.name == pool).expect("a known pool");
    println!("{}", (pool.sample)(row).fields().map(|field| format!("{field:.4}")).join(" "));
    std::process::exit(0);
}

/// `None` if it was given up.
fn in_fresh_process(
    row: &Row,
    pool: &Entrant,
    extra: &[&str],
    gives_up: &dyn Fn() -> bool,
) -> Option<Sample> {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--sample", row.name, pool.name]).args(extra);
    command.args(env::args().filter(|arg| arg == "--current-thread"));
    choose_queue(&mut command, pool.name);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // Only samples that take seconds are worth the wake-ups of watching.
    while row.most_samples().is_some() && child.try_wait().unwrap().is_none() {
        if gives_up() {
            drop((child.kill(), child.wait()));
            return None;
        }
        thread::sleep(Duration::from_millis(50));
    }
    let output = child.wait_with_output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    let fields: Vec<f64> = text.split_whitespace().flat_map(str::parse).collect();
    let Ok(fields) = fields.try_into() else {
        panic!("{} on {}: {}", pool.name, row.name, String::from_utf8_lossy(&output.stderr));
    };
    Some(Sample::from_fields(fields))
}

/// One pool's samples of one row. Samples with the same index were taken in the same turn.
pub struct Series {
    pub pool: &'static str,
    pub samples: Vec<Sample>,
    pub allocations: f64,
}

/// Each turn starts with a different pool, so that none always follows the same one.
pub fn in_turns(row: &Row, entrants: &[Entrant], turns: usize) -> Vec<Series> {
    let pools: Vec<&Entrant> = entrants.iter().filter(|pool| (pool.enters)(row)).collect();
    let begin = |pool: &&Entrant| Series {
        pool: pool.name,
        samples: Vec::new(),
        allocations: match row.most_samples() {
            Some(_) => f64::NAN,
            None => in_fresh_process(row, pool, &["--count"], &|| false).unwrap().allocations,
        },
    };
    let mut all: Vec<Series> = pools.iter().map(begin).collect();
    for turn in 0..row.most_samples().map_or(turns, |most| most.min(turns)) {
        for at in (0..pools.len()).map(|offset| (turn + offset) % pools.len()) {
            all[at]
                .samples
                .push(quietly(|is_beaten| in_fresh_process(row, pools[at], &[], is_beaten)));
        }
    }
    all
}
