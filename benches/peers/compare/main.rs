//! surgepool beside every peer: `[ROW...] [--samples=N] [--pools=a,b]`.

#[path = "../../harness/mod.rs"]
mod harness;
mod pools;

fn main() {
    let entrants = [harness::pools::OWN, pools::PEERS].concat();
    harness::turns::serve_sample(&entrants);
    harness::report::run(&entrants);
}
