//! The traffic of each scenario, and what its users expect of the pool.

use std::ops::Range;

use fastrand::Rng;

use super::{MS, US};

/// A job blocks and then computes. Either time may be zero.
#[derive(Clone, Copy)]
pub(super) struct Work {
    pub(super) block: u64,
    pub(super) compute: u64,
}

#[derive(Clone, Copy)]
pub(super) enum Arrivals {
    /// Each client waits for its job, thinks, and submits another. The clients join at random
    /// within the first time to think.
    Closed {
        clients: usize,
        think: u64,
    },
    /// Jobs come at random, however many are unfinished.
    Open {
        mean_gap: u64,
    },
    Burst(usize),
}

#[derive(Clone, Copy)]
pub(super) enum Expect {
    /// Its jobs of at most this length, submitted from this time on, are about as quick as tokio's.
    Quick { up_to: u64, from: u64 },
    /// In a given time it gets at least this share of the work done that it would on tokio.
    Throughput(f64),
    /// From its start, at most this many long jobs beyond the CPU count compute at once.
    NearLimit { extra: usize },
    /// On average at most this many long jobs compute at once.
    MeanAtOnce { most: usize },
}

pub(super) struct Source {
    pub(super) runtime: usize,
    pub(super) kind: usize,
    pub(super) arrivals: Arrivals,
    /// When it submits jobs.
    pub(super) during: Range<u64>,
    pub(super) work: Box<dyn Fn(&mut Rng) -> Work>,
    /// One job in this many, at regular intervals, computes for a millisecond instead.
    pub(super) short_every: Option<usize>,
    pub(super) expects: Vec<Expect>,
}

impl Source {
    fn new(
        arrivals: Arrivals,
        ms: Range<u64>,
        work: impl Fn(&mut Rng) -> Work + 'static,
    ) -> Source {
        let (during, work) = (ms.start * MS..ms.end * MS, Box::new(work));
        let expects = vec![Expect::Throughput(0.9)];
        Source { runtime: 0, kind: 0, arrivals, during, work, short_every: None, expects }
    }

    fn kind(self, kind: usize) -> Source {
        Source { kind, ..self }
    }

    fn short_every(self, period: usize) -> Source {
        Source { short_every: Some(period), ..self }
    }

    fn runtime(self, runtime: usize) -> Source {
        Source { runtime, ..self }
    }

    /// A pool must see some of a kind's jobs end before it knows their sizes, which may take until
    /// `from_ms`.
    fn quick(mut self, up_to: u64, from_ms: u64) -> Source {
        self.expects.push(Expect::Quick { up_to, from: from_ms * MS });
        self
    }

    /// For a client whose rate only reflects its latency.
    fn only_quick(self, from_ms: u64) -> Source {
        Source { expects: Vec::new(), ..self }.quick(u64::MAX, from_ms)
    }

    fn near_limit(mut self, extra: usize) -> Source {
        self.expects.push(Expect::NearLimit { extra });
        self
    }

    fn mean_at_once(mut self, most: usize) -> Source {
        self.expects.push(Expect::MeanAtOnce { most });
        self
    }
}

fn clients(clients: usize) -> Arrivals {
    Arrivals::Closed { clients, think: 0 }
}

fn one_client(think: u64) -> Arrivals {
    Arrivals::Closed { clients: 1, think }
}

/// How many milliseconds it takes to give each client of a `crowd` one job of 100 ms.
fn round(cpus: usize) -> u64 {
    (100 * crowd_size(cpus) / cpus) as u64
}

/// Twelve clients for each CPU, but few enough that tokio has a thread for each.
fn crowd_size(cpus: usize) -> usize {
    (12 * cpus).min(256)
}

fn crowd(cpus: usize) -> Arrivals {
    clients(crowd_size(cpus))
}

/// Jobs of this mean length, at a rate that keeps this percentage of the CPUs busy.
fn load(percent: u64, mean: u64, cpus: usize) -> Arrivals {
    Arrivals::Open { mean_gap: mean * 100 / percent / cpus as u64 }
}

/// Within a fifth of `time`.
fn about(time: u64, rng: &mut Rng) -> u64 {
    rng.u64(time * 4 / 5..=time * 6 / 5)
}

fn blocks_then_computes(block: u64, compute: u64) -> impl Fn(&mut Rng) -> Work {
    move |rng| Work { block: about(block, rng), compute: about(compute, rng) }
}

fn computes(time: u64) -> impl Fn(&mut Rng) -> Work {
    blocks_then_computes(0, time)
}

/// A call that blocks still computes a little, in the kernel.
fn blocks(time: u64) -> impl Fn(&mut Rng) -> Work {
    blocks_then_computes(time, 5 * US)
}

fn two_sizes(short: u64, one_in: u32, long: u64) -> impl Fn(&mut Rng) -> Work {
    move |rng| computes(if rng.u32(..one_in) == 0 { short } else { long })(rng)
}

/// From 1 to 256 ms, with each doubling as likely as any other. The mean is 46 ms.
fn widely_spread(rng: &mut Rng) -> Work {
    Work { block: 0, compute: (MS as f64 * 256_f64.powf(rng.f64())) as u64 }
}

fn file_reads(ms: Range<u64>) -> Source {
    Source::new(one_client(10 * MS), ms, blocks_then_computes(100 * US, 50 * US)).only_quick(0)
}

pub(super) fn flood(cpus: usize) -> Vec<Source> {
    vec![
        Source::new(Arrivals::Burst(10 * cpus), 0..0, computes(50 * MS)).near_limit(1),
        file_reads(50..450).kind(1),
    ]
}

/// Sizes within a factor of three are still alike.
pub(super) fn uniform_flood(cpus: usize) -> Vec<Source> {
    let work = |rng: &mut Rng| Work { block: 0, compute: rng.u64(25 * MS..75 * MS) };
    vec![Source::new(crowd(cpus), 0..500, work).near_limit(1)]
}

/// The arrivals just after a short job start at once, so floods with short jobs bound the mean.
pub(super) fn flood_with_rare_short_jobs(cpus: usize) -> Vec<Source> {
    let jobs = Arrivals::Burst(200 + 8 * cpus);
    vec![Source::new(jobs, 0..0, computes(20 * MS)).short_every(50).mean_at_once(cpus + 1)]
}

/// With many CPUs, most of these jobs end before a sample reaches them.
pub(super) fn fast_flood_with_rare_short_jobs(cpus: usize) -> Vec<Source> {
    vec![
        Source::new(Arrivals::Burst(200 + 20 * cpus), 0..0, computes(5 * MS))
            .short_every(50)
            .mean_at_once(cpus + 1),
    ]
}

pub(super) fn clients_with_rare_short_jobs(cpus: usize) -> Vec<Source> {
    let ms = 0..200 + 6000 / cpus as u64;
    vec![Source::new(crowd(cpus), ms, computes(20 * MS)).short_every(50).mean_at_once(cpus + 1)]
}

pub(super) fn overload_with_rare_short_jobs(cpus: usize) -> Vec<Source> {
    let ms = 0..100 + 4000 / cpus as u64;
    vec![
        Source::new(load(150, 20 * MS, cpus), ms, computes(20 * MS))
            .short_every(50)
            .mean_at_once(cpus + 1),
    ]
}

/// Short jobs that come at random sometimes cluster, and the kind is then light for a while.
pub(super) fn flood_with_random_short_jobs(cpus: usize) -> Vec<Source> {
    let jobs = Arrivals::Burst(400 + 8 * cpus);
    vec![Source::new(jobs, 0..0, two_sizes(MS, 50, 20 * MS)).mean_at_once(2 * cpus)]
}

pub(super) fn second_flood(cpus: usize) -> Vec<Source> {
    let flood = |at| Source::new(Arrivals::Burst(6 * cpus), at..at, computes(1000 * MS));
    vec![flood(0), flood(10_000).near_limit(1)]
}

pub(super) fn two_floods(cpus: usize) -> Vec<Source> {
    let flood = |length| Source::new(crowd(cpus / 2), 0..1000, computes(length));
    vec![flood(40 * MS).near_limit(2), flood(60 * MS).kind(1)]
}

pub(super) fn floods_on_eight_runtimes(cpus: usize) -> Vec<Source> {
    let flood =
        |runtime| Source::new(Arrivals::Burst(8 + cpus), 0..0, computes(20 * MS)).runtime(runtime);
    let others = (1..8).map(flood).chain([file_reads(20..160).kind(1).runtime(3)]);
    [flood(0).near_limit(8)].into_iter().chain(others).collect()
}

/// The CPUs that the first runtime frees must go to the second.
pub(super) fn one_runtime_after_another(cpus: usize) -> Vec<Source> {
    let flood = |jobs, at| Source::new(Arrivals::Burst(jobs), at..at, computes(50 * MS));
    vec![flood(cpus, 0).near_limit(2), flood(8 * cpus, 10).runtime(1)]
}

/// The runtime that came first must not keep every CPU.
pub(super) fn second_runtime_gets_its_part(cpus: usize) -> Vec<Source> {
    let flood = |ms| Source::new(clients(2 * cpus), ms, computes(50 * MS));
    vec![flood(0..1200).near_limit(2), flood(100..1100).runtime(1)]
}

pub(super) fn two_sizes_closed(cpus: usize) -> Vec<Source> {
    let source = Source::new(crowd(cpus), 0..4 * round(cpus), two_sizes(2 * MS, 3, 100 * MS));
    vec![source.quick(3 * MS, 2 * round(cpus))]
}

/// Nothing holds back the large jobs of a mixed kind, so they must not starve those of another.
pub(super) fn large_jobs_beside_mixed_sizes(cpus: usize) -> Vec<Source> {
    let (half, ms) = (clients(crowd_size(cpus) / 2), 0..10 * round(cpus));
    let large = Source::new(half, ms.clone(), computes(100 * MS));
    let mixed = Source::new(half, ms, two_sizes(2 * MS, 3, 100 * MS));
    vec![large.runtime(1), mixed]
}

pub(super) fn two_sizes_open(cpus: usize) -> Vec<Source> {
    let ms = 0..500 + 8000 / cpus as u64;
    let from = ms.end / 4;
    vec![
        Source::new(load(90, 51 * MS, cpus), ms, two_sizes(2 * MS, 2, 100 * MS))
            .quick(3 * MS, from),
    ]
}

/// The sizes are only ten times apart, and both are long enough to be sampled.
pub(super) fn medium_and_large(cpus: usize) -> Vec<Source> {
    let source = Source::new(crowd(cpus), 0..4 * round(cpus), two_sizes(10 * MS, 3, 100 * MS));
    vec![source.quick(12 * MS, 2 * round(cpus))]
}

pub(super) fn spread_closed(cpus: usize) -> Vec<Source> {
    vec![Source::new(crowd(cpus), 0..2 * round(cpus), widely_spread).quick(4 * MS, round(cpus))]
}

pub(super) fn spread_open(cpus: usize) -> Vec<Source> {
    let ms = 0..500 + 8000 / cpus as u64;
    let from = ms.end / 4;
    vec![Source::new(load(90, 46 * MS, cpus), ms, widely_spread).quick(4 * MS, from)]
}

/// The small client's first job waits its turn, since nothing yet tells it from the large ones.
pub(super) fn late_small_client(_: usize) -> Vec<Source> {
    vec![
        Source::new(clients(24), 0..4000, computes(100 * MS)),
        Source::new(one_client(40 * MS), 500..4000, computes(2 * MS)).only_quick(541),
    ]
}

/// The same traffic for each pair of CPUs. One small client among hundreds of large ones would be
/// a flood with rare short jobs, which is throttled.
pub(super) fn late_small_clients(cpus: usize) -> Vec<Source> {
    let (small, end) = (Arrivals::Closed { clients: cpus / 2, think: 40 * MS }, 4 * round(cpus));
    vec![
        Source::new(crowd(cpus), 0..end, computes(100 * MS)),
        Source::new(small, 300..end, computes(2 * MS)).only_quick(341),
    ]
}

pub(super) fn small_client_of_its_own_kind(cpus: usize) -> Vec<Source> {
    vec![
        Source::new(crowd(cpus), 0..800, computes(100 * MS)).near_limit(1),
        Source::new(one_client(40 * MS), 200..800, computes(2 * MS)).kind(1).only_quick(0),
    ]
}

pub(super) fn blocks_200_us(_: usize) -> Vec<Source> {
    vec![Source::new(clients(32), 0..30, blocks(200 * US))]
}

pub(super) fn blocks_2_ms(_: usize) -> Vec<Source> {
    vec![Source::new(clients(128), 0..70, blocks(2 * MS))]
}

pub(super) fn blocks_20_ms_beside_a_flood(cpus: usize) -> Vec<Source> {
    vec![
        Source::new(crowd(cpus), 0..400, computes(100 * MS)).near_limit(1),
        Source::new(Arrivals::Open { mean_gap: 500 * US }, 100..400, blocks(20 * MS))
            .kind(1)
            .only_quick(0),
    ]
}

pub(super) fn fan_out_after_a_pause(_: usize) -> Vec<Source> {
    let fan_out = |at| Source::new(Arrivals::Burst(100), at..at, blocks(2 * MS));
    let first = Source { expects: Vec::new(), ..fan_out(0) };
    vec![first, fan_out(3000).quick(u64::MAX, 0)]
}

/// The calls before the fan-out never reach the limit.
pub(super) fn fan_out_after_single_calls(_: usize) -> Vec<Source> {
    let fan_out = Source::new(Arrivals::Burst(100), 1000..1000, blocks(5 * MS));
    vec![Source::new(one_client(10 * MS), 0..900, blocks(5 * MS)), fan_out.only_quick(0)]
}

/// Each job is first seen blocked, so the limit holds this kind only loosely.
pub(super) fn reads_and_then_hashes(cpus: usize) -> Vec<Source> {
    let (jobs, work) = (Arrivals::Burst(100 + 10 * cpus), blocks_then_computes(MS, 50 * MS));
    vec![Source::new(jobs, 0..0, work).mean_at_once(9 * cpus)]
}

/// One job in four misses the page cache, which does not make it a short job.
pub(super) fn hashes_that_sometimes_read(cpus: usize) -> Vec<Source> {
    let work = |rng: &mut Rng| blocks_then_computes(MS * u64::from(rng.u8(..4) == 0), 50 * MS)(rng);
    vec![Source::new(crowd(cpus), 0..600, work).mean_at_once(2 * cpus)]
}

pub(super) fn blocks_and_then_computes(cpus: usize) -> Vec<Source> {
    vec![Source::new(crowd(cpus), 0..600, blocks_then_computes(20 * MS, 20 * MS))]
}

/// The clients begin together, so they compute in waves. The pool holds new jobs back during a wave,
/// although those would block first, and that costs some throughput.
pub(super) fn mostly_blocks_and_then_computes(cpus: usize) -> Vec<Source> {
    let source = Source::new(crowd(cpus), 0..300, blocks_then_computes(20 * MS, 2 * MS));
    vec![Source { expects: vec![Expect::Throughput(0.85)], ..source }]
}

/// The jobs that start before the pool notices the change run as on tokio. Later ones must not.
pub(super) fn turns_to_computing_and_back(cpus: usize) -> Vec<Source> {
    vec![
        Source::new(clients(64), 0..100, blocks(10 * MS)),
        Source::new(crowd(cpus), 100..1000, computes(50 * MS)),
        Source::new(crowd(cpus), 1700..2000, computes(50 * MS)).near_limit(1),
        Source::new(clients(64), 2800..3100, blocks(10 * MS)).quick(u64::MAX, 2850),
    ]
}

/// No job ends for seconds, so the kind seems stalled and gets forced starts, up to about the ceiling.
pub(super) fn first_flood_of_very_long_jobs(cpus: usize) -> Vec<Source> {
    let work = |_: &mut Rng| Work { block: 0, compute: 2000 * MS };
    let source = Source::new(Arrivals::Burst(24 + 2 * cpus), 0..0, work);
    vec![Source { expects: Vec::new(), ..source }.near_limit(3 * cpus + 2)]
}

/// A run that spans a stop takes far longer on the clock than one that does not.
fn contained_flood(length: u64, cpus: usize) -> Vec<Source> {
    let jobs = Arrivals::Burst((10 + 1000 * MS / length) as usize * cpus);
    vec![Source::new(jobs, 0..0, computes(length)).near_limit(1)]
}

pub(super) fn contained_flood_of_5_ms(cpus: usize) -> Vec<Source> {
    contained_flood(5 * MS, cpus)
}

pub(super) fn contained_flood_of_20_ms(cpus: usize) -> Vec<Source> {
    contained_flood(20 * MS, cpus)
}

pub(super) fn contained_flood_of_100_ms(cpus: usize) -> Vec<Source> {
    contained_flood(100 * MS, cpus)
}

/// A sleeper that spans a stop must not look long.
pub(super) fn contained_sleepers(_: usize) -> Vec<Source> {
    vec![Source::new(clients(32), 0..600, blocks(10 * MS))]
}

/// Sizes that really are mixed must still be told apart.
pub(super) fn contained_two_sizes(cpus: usize) -> Vec<Source> {
    let work = two_sizes(3 * MS, 3, 40 * MS);
    let ms = 0..2000 + 8000 / cpus as u64;
    let from = ms.end / 2;
    vec![Source::new(clients(4 + 2 * cpus), ms, work).quick(4 * MS, from)]
}
