//! Runs each workload on both pools, and holds the figures to what a user would expect.

use std::fmt::Write;

use super::MS;
use super::computer::Host;
use super::shell::Shell;
use super::tokio_model::Tokio;
use super::traffic::{self, Job};
use super::workloads::{self, Expect, Source};

/// A job is much slower if it takes this many times as long as on tokio, and `UNNOTICED` more.
const MUCH_SLOWER: f64 = 1.5;
/// About one time slice, by which a busy OS delays any thread.
const UNNOTICED: u64 = 3 * MS;
/// The share of one CPU that samples may take over a whole workload.
const MOST_SAMPLING: f64 = 0.25;
/// Jobs that compute for this long count towards a flood.
const LONG: u64 = 3 * MS;

const PLAIN: [Host; 3] = [Host::Cpus(2), Host::Cpus(16), Host::Cpus(64)];
const CONTAINERS: [Host; 10] = [
    Host::Quota { quota: 0.1, cpus: 2 },
    Host::Quota { quota: 0.25, cpus: 2 },
    Host::Quota { quota: 0.5, cpus: 64 },
    Host::Quota { quota: 1.1, cpus: 2 },
    Host::Quota { quota: 1.9, cpus: 16 },
    Host::Quota { quota: 7.5, cpus: 64 },
    Host::Quota { quota: 64.0, cpus: 128 },
    Host::Freezes { cpus: 1 },
    Host::Freezes { cpus: 2 },
    Host::Freezes { cpus: 16 },
];

macro_rules! simulate {
    ($hosts:ident: $($workload:ident),* $(,)?) => {$(
        #[test]
        fn $workload() {
            check(stringify!($workload), workloads::$workload, &$hosts);
        }
    )*};
}

simulate![
    CONTAINERS: contained_flood_of_5_ms,
    contained_flood_of_20_ms,
    contained_flood_of_100_ms,
    contained_sleepers,
    contained_two_sizes,
];

simulate![
    PLAIN: flood,
    first_flood_of_very_long_jobs,
    uniform_flood,
    flood_with_rare_short_jobs,
    fast_flood_with_rare_short_jobs,
    clients_with_rare_short_jobs,
    overload_with_rare_short_jobs,
    flood_with_random_short_jobs,
    second_flood,
    two_floods,
    floods_on_eight_runtimes,
    one_runtime_after_another,
    second_runtime_gets_its_part,
    two_sizes_closed,
    large_jobs_beside_mixed_sizes,
    two_sizes_open,
    medium_and_large,
    spread_closed,
    spread_open,
    late_small_client,
    late_small_clients,
    small_client_of_its_own_kind,
    blocks_200_us,
    blocks_2_ms,
    blocks_20_ms_beside_a_flood,
    fan_out_after_a_pause,
    fan_out_after_single_calls,
    reads_and_then_hashes,
    hashes_that_sometimes_read,
    blocks_and_then_computes,
    mostly_blocks_and_then_computes,
    turns_to_computing_and_back,
];

fn check(name: &str, workload: fn(usize) -> Vec<Source>, hosts: &[Host]) {
    let seeds = std::env::var("SURGEPOOL_SIM_SEEDS")
        .map_or(1, |seeds| seeds.parse().expect("SURGEPOOL_SIM_SEEDS is a number"));
    let (mut table, mut holds) = (String::new(), true);
    for &host in hosts {
        for seed in 0..seeds {
            write!(table, "\n{name:32} {host:?}, seed {seed}").unwrap();
            for (figure, is_good) in compare(&workload(host.limit()), host, seed) {
                write!(table, " | {figure}{}", if is_good { "" } else { " FAILS" }).unwrap();
                holds &= is_good;
            }
        }
    }
    println!("{table}");
    assert!(holds, "a figure is out of bounds (tokio's are in brackets)");
}

/// Each figure as text, and whether it is within its bound.
fn compare(sources: &[Source], host: Host, seed: u64) -> Vec<(String, bool)> {
    let cpus = host.limit();
    let runtimes = sources.iter().map(|source| source.runtime + 1).max().unwrap();
    let mut shell = Shell::new(cpus, runtimes);
    let runs = [
        traffic::run(&mut shell, sources, host, seed),
        traffic::run(&mut Tokio::default(), sources, host, seed),
    ];
    let sampling = shell.sampling as f64 / busy_time(&runs[0]) as f64;
    let mut figures =
        vec![(format!("sampling {:2.0}%", sampling * 100.0), sampling <= MOST_SAMPLING)];
    for (index, source) in sources.iter().enumerate() {
        let own = runs.each_ref().map(|jobs| jobs.iter().filter(|job| job.source == index));
        for expect in &source.expects {
            match *expect {
                Expect::Throughput(least) => {
                    let [ours, tokio] = own.clone().map(|jobs| rate(jobs, source.during.start));
                    figures.push((format!("rate {:.2}", ours / tokio), ours / tokio >= least));
                }
                Expect::Quick { up_to, from } => {
                    let counts = |job: &&Job| length(job) <= up_to && job.submitted >= from;
                    for percent in [50, 98] {
                        let [ours, tokio] =
                            own.clone().map(|jobs| latency(jobs.filter(counts), percent));
                        let [a, b] = [ours, tokio].map(|time| time / MS as f64);
                        let is_good = ours <= MUCH_SLOWER * tokio + UNNOTICED as f64;
                        figures.push((format!("p{percent} {a:.1} ({b:.1}) ms"), is_good));
                    }
                }
                Expect::NearLimit { extra } => {
                    let [ours, tokio] = runs.each_ref().map(|jobs| peak(jobs, source.during.start));
                    figures.push((format!("at once {ours} ({tokio})"), ours <= cpus + extra));
                }
                Expect::MeanAtOnce { most } => {
                    let [ours, tokio] = runs.each_ref().map(|jobs| mean_at_once(jobs));
                    let peak = peak(&runs[0], 0);
                    let figure = format!("mean at once {ours:.1} ({tokio:.1}), peak {peak}");
                    figures.push((figure, ours <= most as f64));
                }
            }
        }
    }
    figures
}

fn length(job: &Job) -> u64 {
    job.work.block + job.work.compute
}

/// The work done, divided by the time until the last job finished.
fn rate<'a>(jobs: impl Iterator<Item = &'a Job>, start: u64) -> f64 {
    let (work, end) =
        jobs.fold((0, 0), |(work, end), job| (work + length(job), job.finished.max(end)));
    work as f64 / (end - start) as f64
}

/// Not a number if there are no jobs, which no bound accepts.
fn latency<'a>(jobs: impl Iterator<Item = &'a Job>, percent: usize) -> f64 {
    let mut times: Vec<_> = jobs.map(|job| job.finished - job.submitted).collect();
    times.sort_unstable();
    times.get(times.len() * percent / 100).map_or(f64::NAN, |time| *time as f64)
}

/// The most long jobs that computed at once, of those that finished after `from`.
fn peak(jobs: &[Job], from: u64) -> usize {
    let long = jobs.iter().filter(|job| job.work.compute >= LONG && job.finished > from);
    let mut changes: Vec<_> =
        long.flat_map(|job| [(job.unblocked.unwrap(), 1), (job.finished, -1)]).collect();
    changes.sort_unstable();
    let mut count = 0_usize;
    let counts = changes.into_iter().map(|(_, change)| {
        count = count.wrapping_add_signed(change);
        count
    });
    counts.max().unwrap_or(0)
}

/// For how long any job was unfinished, so that pauses do not flatter the cost of sampling.
fn busy_time(jobs: &[Job]) -> u64 {
    let add = |(total, end): (u64, u64), job: &Job| {
        (total + job.finished.saturating_sub(end.max(job.submitted)), end.max(job.finished))
    };
    jobs.iter().fold((0, 0), add).0
}

/// How many long jobs computed at once on average.
fn mean_at_once(jobs: &[Job]) -> f64 {
    let long = jobs.iter().filter(|job| job.work.compute >= LONG);
    let time: u64 = long.clone().map(|job| job.finished - job.unblocked.unwrap()).sum();
    time as f64 / long.map(|job| job.finished).max().unwrap() as f64
}
