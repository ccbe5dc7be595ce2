//! Taking samples in turns, each in a fresh process.

use std::process::Command;
use std::{env, fs};

use super::pools::Entrant;
use super::rows::{ROWS, Row};
use super::sample::{self, Sample};

/// The share of the CPUs' time that a hypervisor may take from a turn, and how often a turn is
/// tried before it is kept anyway.
const MOST_STOLEN: f64 = 0.05;
const TRIES: usize = 6;

/// If this process was started as `--sample ROW POOL [--count]`, takes that sample and exits.
pub fn serve_sample(entrants: &[Entrant]) {
    let args: Vec<String> = env::args().skip(1).collect();
    let [flag, row, pool, rest @ ..] = args.as_slice() else { return };
    if flag != "--sample" {
        return;
    }
    sample::count_allocations(!rest.is_empty());
    let row = ROWS.iter().find(|known| known.name == row).expect("a known row");
    let pool = entrants.iter().find(|known| known.name == pool).expect("a known pool");
    println!("{}", (pool.sample)(row).fields().map(|field| format!("{field:.4}")).join(" "));
    std::process::exit(0);
}

fn in_fresh_process(row: &Row, pool: &Entrant, extra: &[&str]) -> Sample {
    let mut command = Command::new(env::current_exe().unwrap());
    let output = command.args(["--sample", row.name, pool.name]).args(extra).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    let fields: Vec<f64> = text.split_whitespace().flat_map(str::parse).collect();
    let Ok(fields) = fields.try_into() else {
        panic!("{} on {}: {}", pool.name, row.name, String::from_utf8_lossy(&output.stderr));
    };
    Sample::from_fields(fields)
}

/// Ticks that the hypervisor has taken, and all ticks. Only Linux says.
fn ticks() -> Option<(f64, f64)> {
    let stat = fs::read_to_string("/proc/stat").ok()?;
    let ticks: Vec<f64> = stat.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
    Some((*ticks.get(7)?, ticks.iter().sum()))
}

/// Takes a turn again while the host disturbs it, and keeps the quietest try. The figures have no
/// say in that, so no pool is favoured.
fn quietly(take_turn: impl Fn() -> Vec<Sample>) -> Vec<Sample> {
    let mut quietest = (f64::INFINITY, Vec::new());
    for _ in 0..TRIES {
        let (before, samples, after) = (ticks(), take_turn(), ticks());
        let stolen = before.zip(after).map_or(0.0, |(a, b)| (b.0 - a.0) / (b.1 - a.1).max(1.0));
        if stolen <= MOST_STOLEN {
            return samples;
        }
        if stolen < quietest.0 {
            quietest = (stolen, samples);
        }
    }
    eprintln!("noisy: the hypervisor took {:.0}% of a turn of the next row", 100.0 * quietest.0);
    quietest.1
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
            None => in_fresh_process(row, pool, &["--count"]).allocations,
        },
    };
    let mut all: Vec<Series> = pools.iter().map(begin).collect();
    for turn in 0..row.most_samples().map_or(turns, |most| most.min(turns)) {
        let order = || (0..pools.len()).map(|offset| (turn + offset) % pools.len());
        let samples = quietly(|| order().map(|at| in_fresh_process(row, pools[at], &[])).collect());
        order().zip(samples).for_each(|(at, sample)| all[at].samples.push(sample));
    }
    all
}
