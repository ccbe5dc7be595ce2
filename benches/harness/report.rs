//! Running the chosen rows and printing what they show.

use std::env;

use super::pools::Entrant;
use super::rows::{Kind, ROWS, Row};
use super::sample::{Sample, percentile};
use super::tuning::TASK_TIME;
use super::turns::{self, Series};

/// One pool on one row. `spread` is the quartiles of `figure`, and the rest are medians.
struct Summary {
    row: &'static Row,
    pool: &'static str,
    figure: f64,
    spread: (f64, f64),
    /// How many times faster surgepool was, turn by turn.
    ratio: f64,
    median: Sample,
}

impl Summary {
    /// For a goodput row, the percentage of the pool's capacity that was served in time.
    fn goodput(&self) -> f64 {
        100.0 * TASK_TIME.as_nanos() as f64 / self.row.threads as f64 / self.figure
    }
}

/// The value of `--name=value`.
fn option(name: &str) -> Option<String> {
    env::args().find_map(|arg| Some(arg.strip_prefix(name)?.strip_prefix('=')?.to_owned()))
}

fn number(name: &str, default: usize) -> usize {
    let parse = |text: String| match text.parse() {
        Ok(number @ 1..) => number,
        _ => panic!("{name} is {text:?}, but must be a number above zero"),
    };
    option(name).map_or(default, parse)
}

/// Runs the rows whose names start with a plain argument, or all of them. surgepool is the first
/// entrant, and `--pools` chooses among the others.
pub fn run(entrants: &[Entrant]) {
    let filters: Vec<String> = env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let is_chosen = |row: &&Row| {
        filters.is_empty() || filters.iter().any(|filter| row.name.starts_with(filter))
    };
    let mut entrants = entrants.to_vec();
    if let Some(names) = option("--pools") {
        entrants.retain(|pool| names.split(',').chain(["surgepool"]).any(|name| name == pool.name));
    }
    print_heading();
    for row in ROWS.iter().filter(is_chosen) {
        let all = turns::in_turns(row, &entrants, number("--samples", 9));
        all.iter().for_each(|series| print(&summarise(row, series, &all[0])));
        println!();
    }
}

fn summarise(row: &'static Row, series: &Series, ours: &Series) -> Summary {
    let mut figures: Vec<f64> = series.samples.iter().map(|sample| row.figure(sample)).collect();
    let ratio = |(theirs, ours): (&f64, &Sample)| theirs / row.figure(ours);
    let mut ratios: Vec<f64> = figures.iter().zip(&ours.samples).map(ratio).collect();
    let [low, figure, high] = [25, 50, 75].map(|percent| percentile(&mut figures, percent));
    Summary {
        row,
        pool: series.pool,
        figure,
        spread: (low, high),
        ratio: percentile(&mut ratios, 50),
        median: Sample { allocations: series.allocations, ..Sample::median(&series.samples) },
    }
}

fn print_heading() {
    println!(
        "{:<15} {:<18} {:>8} {:>17} {:>7} {:>8} {:>8} {:>6}",
        "row", "pool", "ns", "quartiles", "ratio", "CPU ns", "switches", "allocs"
    );
}

fn print(summary: &Summary) {
    let Summary { row, pool, figure, spread: (low, high), ratio, median } = summary;
    let Sample { cpu, switches, allocations, p50, p99, longest, peak, lost, .. } = median;
    let spread = format!("{low:.0}-{high:.0}");
    let more = match row.kind {
        _ if *p99 == 0.0 => String::new(),
        Kind::Mixed(_) => format!("stall {:.1} ms, {peak} computing at once", longest / 1e6),
        Kind::Neighbours(_) => {
            let [p50, p99, stall] = [p50, p99, longest].map(|nanos| nanos / 1e6);
            format!("light {p50:.1} / {p99:.1} ms, stall {stall:.1} ms, {peak} computing at once")
        }
        Kind::Goodput { .. } => {
            let (served, lost) = (summary.goodput(), 100.0 * lost);
            format!("{served:.0}% of capacity, {lost:.0}% lost, median {:.0} ms", p50 / 1e6)
        }
        _ => format!("p99 {p99:.0} ns"),
    };
    let line = format!(
        "{:<15} {pool:<18} {figure:>8.0} {spread:>17} {ratio:>6.2}x {cpu:>8.0} \
         {switches:>8.3} {allocations:>6.2} {more}",
        row.name
    );
    println!("{}", line.replace("NaN", "   ").trim_end());
}
