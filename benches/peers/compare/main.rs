//! surgepool beside every peer. See `benches/README.md` for the options.

#[path = "../../harness/mod.rs"]
mod harness;
mod pools;

use harness::pools::Entrant;
use harness::report;

fn main() {
    harness::sample::serve_sample(&pools::ENTRANTS);
    let chosen: Option<String> = report::option("--pools");
    let is_chosen = |pool: &Entrant| {
        let is_named = |names: &String| names.split(',').any(|name: &str| name == pool.name);
        pool.name == "surgepool" || chosen.as_ref().is_none_or(is_named)
    };
    let entrants: Vec<Entrant> = pools::ENTRANTS.into_iter().filter(is_chosen).collect();
    report::run(&entrants);
}
