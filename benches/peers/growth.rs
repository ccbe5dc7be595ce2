//! The time and the memory of each workload at a usual size and at ten times that:
//! `[CASE...] [--samples=N]`. A ratio near 10 is linear, and one near 100 is quadratic.

#[path = "../../tests/growth/cases.rs"]
mod cases;
#[path = "../../tests/support/process.rs"]
mod process;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::env;
use std::process::Command;
use std::time::Instant;

/// A name, the usual size, and the workload.
type Case = (&'static str, usize, fn(usize));

macro_rules! cases {
    ($($name:ident: $size:literal,)*) => { &[$((stringify!($name), $size, cases::$name)),*] };
}

const CASES: &[Case] = cases! {
    plain_tasks: 20_000,
    priorities: 20_000,
    timeouts: 20_000,
    queued_kinds: 4_000,
    profile_of_kinds: 1_000,
    cancelled_tail_behind_a_long_run: 10_000,
    discards_after_many_kinds: 1_000,
    discards_among_queued_kinds: 1_000,
    discards_behind_tasks_that_stay: 2_000,
    keys: 10_000,
    keys_with_shares_and_weights: 10_000,
    kinds_with_shares: 100,
    kinds_with_shares_under_a_cpu_limit: 100,
    priorities_with_shares: 4_000,
    weighted_kinds: 1_000,
    kinds_queued_while_paused: 1_000,
    pauses_with_a_long_queue: 10_000,
    stats_with_a_long_queue: 1_000,
    waiting_kinds: 1_000,
    requests_for_permits: 10_000,
    joins_of_a_wide_lane: 2_000,
    joins_of_a_wide_lane_under_a_cpu_limit: 2_000,
    joins_of_a_wide_lane_with_weights: 2_000,
    joins_of_a_set_with_weights_and_keys: 2_000,
    nested_joins: 2_000,
    worker_locals: 3_000,
    interrupt_callbacks: 10_000,
    brief_callbacks_beside_live_ones: 3_200,
    tasks_handed_back: 10_000,
    threads: 100,
    paused_pools_of_one_runtime: 500,
    runtimes_of_one_pool: 50,
};

struct Cost {
    millis: f64,
    peak_kib: f64,
}

fn number(prefix: &str) -> Option<usize> {
    env::args().find_map(|arg| arg.strip_prefix(prefix)?.parse().ok())
}

/// Kinds last as long as their process, so each sample has its own.
fn in_fresh_process(case: usize, size: usize) -> Cost {
    let mut command = Command::new(env::current_exe().unwrap());
    let output = command.args([format!("--case={case}"), format!("--size={size}")]).output();
    let output = output.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout).unwrap();
    let (millis, peak_kib) = text.trim().split_once(' ').unwrap();
    Cost { millis: millis.parse().unwrap(), peak_kib: peak_kib.parse().unwrap() }
}

fn median(case: usize, size: usize) -> Cost {
    let samples = number("--samples=").unwrap_or(3);
    let mut costs: Vec<_> = (0..samples).map(|_| in_fresh_process(case, size)).collect();
    costs.sort_by(|one, other| one.millis.total_cmp(&other.millis));
    costs.swap_remove(samples / 2)
}

fn main() {
    if let Some((case, size)) = number("--case=").zip(number("--size=")) {
        let (_, _, run) = CASES[case];
        let start = Instant::now();
        run(size);
        println!("{} {}", start.elapsed().as_secs_f64() * 1e3, process::peak_bytes() >> 10);
        return;
    }
    let filters: Vec<_> = env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    println!("{:<40}   size       ms  ms at 10x  ratio   peak KiB at 10x  ratio", "case");
    for (case, &(name, size, _)) in CASES.iter().enumerate() {
        if !filters.is_empty() && !filters.iter().any(|filter| name.starts_with(filter)) {
            continue;
        }
        let usual = median(case, size);
        let large = median(case, 10 * size);
        let time_ratio = large.millis / usual.millis;
        let memory_ratio = large.peak_kib / usual.peak_kib;
        print!("{name:<40} {size:>6} {:>8.1} {:>10.1}", usual.millis, large.millis);
        println!(" {time_ratio:>6.1} {:>17.0} {memory_ratio:>6.1}", large.peak_kib);
    }
}
