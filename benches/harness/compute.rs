//! A fixed amount of work, which takes longer when it has to share a CPU.

use std::hint::black_box;

/// About `micros` of work on the machine in `benches/README.md`.
pub fn arithmetic(micros: u64) -> u64 {
    multiply(700 * micros)
}

pub fn multiply(times: u64) -> u64 {
    let mut x = black_box(1u64);
    for _ in 0..times {
        x = (x ^ (x >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    }
    black_box(x);
    1
}
