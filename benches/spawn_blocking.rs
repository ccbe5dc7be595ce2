//! surgepool beside `spawn_blocking`: `cargo bench [-- ROW... --samples=N --pools=a,b]`.

mod harness;

use harness::pools::OWN;

fn main() {
    harness::turns::serve_sample(OWN);
    harness::report::run(OWN);
}
