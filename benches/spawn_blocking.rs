//! surgepool beside `spawn_blocking`: `cargo bench [-- ROW... --samples=N]`.

mod harness;

use harness::pools::OWN;

fn main() {
    harness::turns::serve_sample(OWN);
    harness::report::run(OWN);
}
