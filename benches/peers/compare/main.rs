//! surgepool beside every peer. See `benches/README.md` for the options.

mod chart;
#[path = "../../harness/mod.rs"]
mod harness;
mod pools;
mod publish;

use harness::pools::{Entrant, OWN};
use harness::report::{self, Summary};

fn main() {
    let mut entrants = [OWN, pools::PEERS].concat();
    harness::turns::serve_sample(&entrants);
    let chosen = report::option("--pools");
    let is_chosen = |pool: &Entrant| {
        let is_named = |names: &String| names.split(',').any(|name| name == pool.name);
        pool.name == "surgepool" || chosen.as_ref().is_none_or(is_named)
    };
    entrants.retain(is_chosen);
    let runs: Vec<Vec<Summary>> =
        (0..report::number("--runs", 1)).map(|_| report::run(&entrants)).collect();
    let merged = publish::merge(&runs);
    if runs.len() > 1 {
        println!("The medians of {} runs:", runs.len());
        report::print_heading();
        merged.iter().for_each(report::print);
    }
    if std::env::args().any(|arg| arg == "--write") {
        assert!(chosen.is_none(), "--write needs every pool, so it cannot go with --pools");
        publish::write(&merged);
    }
}
