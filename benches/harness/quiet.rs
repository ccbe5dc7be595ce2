//! Taking a sample again if the host disturbed it.

use std::fs;

/// How many clock ticks a hypervisor may take from a sample. One freeze of a vCPU would otherwise
/// set a p99 or a stall, whichever pool it met.
const MOST_STOLEN: u64 = 4;
const TRIES: usize = 3;

/// Only Linux says.
fn stolen_ticks() -> Option<u64> {
    fs::read_to_string("/proc/stat").ok()?.split_whitespace().nth(8)?.parse().ok()
}

/// Keeps the first quiet try, or else the quietest. The figures have no say in that, so no pool is
/// favoured. `take` may give up once its argument says that an earlier try was quieter.
pub fn quietly<T>(take: impl Fn(&dyn Fn() -> bool) -> Option<T>) -> T {
    let mut tries: Vec<(u64, T)> = Vec::new();
    for _ in 0..TRIES {
        let before = stolen_ticks();
        let stolen = || before.zip(stolen_ticks()).map_or(0, |(before, now)| now - before);
        let is_beaten = || tries.iter().any(|(earlier, _)| *earlier <= stolen());
        match (take(&is_beaten), stolen()) {
            (Some(sample), ..=MOST_STOLEN) => return sample,
            (sample, stolen) => tries.extend(sample.map(|sample| (stolen, sample))),
        }
    }
    let (stolen, sample) = tries.into_iter().min_by_key(|(stolen, _)| *stolen).unwrap();
    eprintln!("noisy: the hypervisor took {stolen} ticks from a sample of the next row");
    sample
}
