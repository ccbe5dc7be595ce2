//! Many submitters, every operation at random, tiny keep-alives and injected faults.
//!
//! `SOAK_SECONDS` and `SOAK_TASKS` set the length, whichever is reached first, and `SOAK_SEED` the
//! first seed. A seed fixes each submitter's operations, though not how they interleave.

mod books;
mod exit;
mod pools;
#[path = "../support/process.rs"]
mod process;
mod submitter;
#[path = "../support/mod.rs"]
mod support;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::*};
use std::thread;
use std::time::{Duration, Instant};

use books::*;
use fastrand::Rng;
use pools::{build, config, policy};
use submitter::Submitter;
use support::*;
use surgepool::*;
use tokio::runtime::Handle;

const SUBMITTERS: usize = 6;
const OPERATIONS: usize = 400;
/// Keys with a limit of 1, and as many again with a limit of 2.
const KEYS: usize = 3;
const WEIGHT_LIMIT: u64 = 10;

fn micros(rng: &mut Rng, most: u64) -> Duration {
    Duration::from_micros(rng.u64(..=most))
}

fn counters(s: Stats) -> [u64; 9] {
    let Stats { accepted, completed, panicked, cancelled, rejected, discarded, expired, .. } = s;
    let largest = s.largest_threads as u64;
    [
        accepted,
        completed,
        panicked,
        cancelled,
        rejected,
        discarded,
        expired,
        s.spawn_failures,
        largest,
    ]
}

/// Returns the number of tasks.
fn round(seed: u64) -> u64 {
    let mut rng = Rng::with_seed(seed);
    let weight_limit = rng.bool().then_some(WEIGHT_LIMIT);
    let books = Arc::new(Books { is_gentle: seed % 3 == 0, weight_limit, ..Books::default() });
    let pool = build(&mut rng, &books);
    // One round in three is cut short, by one of the three shutdowns.
    let (cut_at, how) = (rng.usize(..3 * OPERATIONS), rng.u8(..3));
    let (runtime, counted) =
        (tokio::runtime::Builder::new_current_thread().build().unwrap(), books.clone());
    let local = WorkerLocal::new(move || {
        let (books, had_runtime) = (counted.clone(), Handle::try_current().is_ok());
        add(&books.values_made);
        Ok(OnDrop::new(move || {
            if !had_runtime || Handle::try_current().is_ok() {
                add(&books.values_dropped)
            }
        }))
    });
    let lanes = [1, 2].map(|limit| {
        let lanes = pool.lanes(limit, [0, 2, 50][rng.usize(..3)]);
        if rng.bool() { lanes.with_shares(|key: &usize| *key as u32 * 2) } else { lanes }
    });
    let submit = |(index, rng)| {
        let _entered = (index % 2 == 0).then(|| runtime.enter());
        let (fates, handles, runs, series) = Default::default();
        let mut me = Submitter {
            pool: &pool,
            books: &books,
            local: &local,
            lanes: &lanes,
            index,
            rng,
            fates,
            handles,
            runs,
            series,
        };
        let mut last = counters(Stats::default());
        for step in 0..OPERATIONS {
            me.operate();
            match (index == 0 && step == cut_at, how) {
                (true, 0) => {
                    books.is_stopped.store(true, SeqCst);
                    pool.shutdown_now()
                        .into_iter()
                        .filter(|_| me.rng.bool())
                        .for_each(run_as_holder)
                }
                (true, 1) => pool.shutdown(),
                (true, _) => {
                    let report = wait(pool.shutdown_gracefully(micros(&mut me.rng, 2_000), HOUR));
                    assert!(report.terminated && report.stuck.is_empty());
                    assert!(report.unrun.len() as u64 <= pool.stats().cancelled);
                }
                _ if step % 16 == 0 => {
                    let stats = pool.stats();
                    assert!(stats.threads <= 6 && stats.active + stats.idle == stats.threads);
                    assert!(stats.throttled <= stats.queued && pool.oldest_wait() < HOUR);
                    assert!(weight_limit.is_none_or(|limit| stats.running_weight <= limit));
                    assert!(last.iter().zip(counters(stats)).all(|(before, now)| *before <= now));
                    last = counters(stats);
                }
                _ => {}
            }
        }
        // No later submission nudges these along.
        for (handle, fate) in std::mem::take(&mut me.handles) {
            me.settle(wait(handle), &fate);
        }
        for (run, fate) in std::mem::take(&mut me.runs) {
            me.settle(wait(run), &fate);
        }
        (me.fates, me.series)
    };
    let submitted: Vec<_> = thread::scope(|scope| {
        let seeds = (0..SUBMITTERS).map(|index| (index, rng.fork()));
        let threads: Vec<_> = seeds.map(|seed| scope.spawn(move || submit(seed))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    finish(&pool);

    let mut tasks = 0;
    for (fates, series) in submitted {
        assert!(series.into_iter().all(|handle| handle.is_finished() && wait(handle).is_err()));
        for fate in &fates {
            assert_eq!(fate.drops.load(Relaxed), 1, "a capture outlived termination");
            assert!(fate.runs.load(Relaxed) <= 1 && !fate.lost_runtime.load(Relaxed));
        }
        tasks += fates.len() as u64;
    }
    let (s, read) = (pool.stats(), |counter: &AtomicU64| counter.load(Relaxed));
    assert_eq!((s.threads, s.queued, s.scheduled), (0, 0, 0));
    assert_eq!((s.waiting, s.reserved, s.stuck, s.blocked), (0, 0, 0, 0));
    assert_eq!((s.throttled, s.cpu_limit_active, pool.oldest_wait()), (0, false, Duration::ZERO));
    let profile = pool.profile();
    assert_eq!(profile.iter().map(|kind| kind.completed).sum::<u64>(), s.completed);
    assert!(profile.iter().all(|kind| kind.running + kind.queued == 0));
    assert!(s.shed <= s.rejected && (s.shed == 0 || !books.is_gentle));
    assert_eq!(read(&books.broken_lanes), 0);
    assert_eq!(s.running_weight, 0);
    assert!(weight_limit.is_none_or(|limit| read(&books.peak_weight) <= limit));
    assert_eq!(read(&books.values_made), read(&books.values_dropped));
    assert_eq!([read(&books.before_hooks), read(&books.after_hooks)], [s.completed; 2]);
    assert_eq!(
        (read(&books.panicked_hooks), read(&books.factory_failures)),
        (s.panicked, s.spawn_failures)
    );
    assert_eq!(read(&books.starts), read(&books.stops));
    assert_eq!(read(&books.panics_raised), read(&books.panics_seen));
    // The other three counters also take in tasks that were never accepted, except in gentle
    // rounds, which pin the sum down exactly.
    let ended = s.completed - read(&books.series_runs) + s.cancelled;
    assert!((ended..=ended + s.expired + s.discarded + s.rejected).contains(&s.accepted), "{s}");
    assert!(!books.is_gentle || s.accepted == ended + s.expired, "{s}");
    tasks
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

#[test]
fn every_task_is_accounted_for_and_everything_is_given_back() {
    let (seconds, most) = (setting("SOAK_SECONDS", 3), setting("SOAK_TASKS", u64::MAX));
    let threads = || if cfg!(target_os = "linux") { process::threads().len() } else { 0 };
    let (first, start, threads_before) = (setting("SOAK_SEED", 1), Instant::now(), threads());
    let (mut seed, mut tasks, bytes_before) = (first, 0, process::live_bytes());
    while tasks < most && start.elapsed().as_secs() < seconds {
        tasks += std::panic::catch_unwind(|| {
            if seed % 5 == 0 {
                thread::spawn(move || exit::round(seed)).join().unwrap()
            } else {
                round(seed)
            }
        })
        .unwrap_or_else(|_| panic!("SOAK_SEED={seed}"));
        seed += 1;
    }
    until(|| threads() == threads_before);
    // Where threads cannot be counted, the last of them may still be freeing its memory.
    if !cfg!(target_os = "linux") {
        until(|| process::live_bytes() < bytes_before + 8192);
    }
    let grown = process::live_bytes().saturating_sub(bytes_before);
    println!(
        "{tasks} tasks on {} pools in {:.0?}; {grown} bytes not freed",
        seed - first,
        start.elapsed()
    );
    assert!(grown < 8192, "{grown} bytes were not freed");
}
