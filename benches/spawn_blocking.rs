//! surgepool beside `spawn_blocking`: `cargo bench [-- ROW... --samples=N]`.

mod harness;

use harness::pools::{SURGEPOOL, TOKIO};

fn main() {
    let entrants = [SURGEPOOL, TOKIO];
    harness::turns::serve_sample(&entrants);
    harness::report::run(&entrants);
}
