//! surgepool beside `spawn_blocking`: `cargo bench [-- ROW... --samples=N]`.

mod harness;

use harness::pools::{Entrant, SURGEPOOL, TOKIO};

fn main() {
    let entrants: [Entrant; 2] = [SURGEPOOL, TOKIO];
    harness::sample::serve_sample(&entrants);
    harness::report::run(&entrants);
}
