//! Running the chosen rows and printing what they show.

use std::env;

use super::pools::Entrant;
use super::rows::{ROWS, Row};
use super::sample::{Sample, percentile};
use super::turns::{self, Series};

/// One pool on one row. `spread` is the quartiles of `figure`, and the rest are medians.
#[derive(Clone)]
pub struct Summary {
    pub row: &'static str,
    pub pool: &'static str,
    pub figure: f64,
    pub spread: (f64, f64),
    /// How many times faster surgepool was, turn by turn.
    pub ratio: f64,
    pub cpu: f64,
    pub switches: f64,
    pub allocations: f64,
    pub p99: f64,
}

/// The value of `--name=value`.
pub fn option(name: &str) -> Option<String> {
    env::args().find_map(|arg| Some(arg.strip_prefix(name)?.strip_prefix('=')?.to_owned()))
}

pub fn number(name: &str, default: usize) -> usize {
    let parse = |text: String| match text.parse() {
        Ok(number @ 1..) => number,
        _ => panic!("{name} is {text:?}, but must be a number above zero"),
    };
    option(name).map_or(default, parse)
}

/// Runs the rows whose names start with a plain argument, or all of them. surgepool is the first
/// entrant.
pub fn run(entrants: &[Entrant]) -> Vec<Summary> {
    let filters: Vec<String> = env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let is_chosen = |row: &&Row| {
        filters.is_empty() || filters.iter().any(|filter| row.name.starts_with(filter))
    };
    let mut summaries: Vec<Summary> = Vec::new();
    print_heading();
    for row in ROWS.iter().filter(is_chosen) {
        let all = turns::in_turns(row, entrants, number("--samples", 9));
        for series in &all {
            let summary = summarise(row, series, &all[0]);
            print(&summary);
            summaries.push(summary);
        }
        if let Some(target) = row.target {
            let peers = row.peer_target.map(|peers| format!(", {peers}x the best peer"));
            println!("{:<15} target: {target}x spawn_blocking{}", "", peers.unwrap_or_default());
        }
        println!();
    }
    summaries
}

fn summarise(row: &Row, series: &Series, ours: &Series) -> Summary {
    let at = |percent: usize, read: &dyn Fn(&Sample) -> f64| -> f64 {
        percentile(&mut series.samples.iter().map(read).collect::<Vec<f64>>(), percent)
    };
    let figure = |sample: &Sample| row.figure(sample);
    let ratio = |(theirs, ours): (&Sample, &Sample)| figure(theirs) / figure(ours);
    let mut ratios: Vec<f64> = series.samples.iter().zip(&ours.samples).map(ratio).collect();
    Summary {
        row: row.name,
        pool: series.pool,
        figure: at(50, &figure),
        spread: (at(25, &figure), at(75, &figure)),
        ratio: percentile(&mut ratios, 50),
        cpu: at(50, &|sample: &Sample| sample.cpu),
        switches: at(50, &|sample: &Sample| sample.switches),
        allocations: series.allocations,
        p99: at(50, &|sample: &Sample| sample.p99),
    }
}

pub fn print_heading() {
    println!(
        "{:<15} {:<18} {:>8} {:>17} {:>7} {:>8} {:>8} {:>6} {:>8}",
        "row", "pool", "ns", "quartiles", "ratio", "CPU ns", "switches", "allocs", "p99 ns"
    );
}

pub fn print(summary: &Summary) {
    let Summary { row, pool, figure, spread: (low, high), ratio, .. } = summary;
    let Summary { cpu, switches, allocations, p99, .. } = summary;
    let spread = format!("{low:.0}-{high:.0}");
    let p99 = if *p99 > 0.0 { format!(" {p99:>8.0}") } else { String::new() };
    println!(
        "{row:<15} {pool:<18} {figure:>8.0} {spread:>17} {ratio:>6.2}x {cpu:>8.0} \
         {switches:>8.3} {allocations:>6.2}{p99}"
    );
}
