//! surgepool beside `spawn_blocking`: `cargo bench [-- ROW... --samples=N --pools=a,b]`.

mod harness;
#[cfg(feature = "metrics")]
#[path = "harness/recorder.rs"]
mod recorder;

use harness::pools::OWN;

fn main() {
    #[cfg(feature = "metrics")]
    recorder::install_if_asked();
    harness::turns::serve_sample(OWN);
    harness::report::run(OWN);
}
