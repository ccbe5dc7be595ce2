//! Many submitters, every operation at random, tiny keep-alives and injected faults.
//!
//! `SOAK_SECONDS` and `SOAK_TASKS` set the length, whichever is reached first, and `SOAK_SEED` the
//! first seed. A seed fixes each submitter's operations, though not how they interleave.

mod exit;
#[path = "../support/process.rs"]
mod process;
#[path = "../support/mod.rs"]
mod support;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::*};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures::{StreamExt, TryStreamExt};
use support::*;
use surgepool::*;
use tokio::runtime::Handle;

const SUBMITTERS: usize = 6;
const OPERATIONS: usize = 400;
/// Keys with a limit of 1, and as many again with a limit of 2.
const KEYS: usize = 3;

/// What happened to one closure.
#[derive(Default)]
struct Fate {
    runs: AtomicU32,
    drops: AtomicU32,
    lost_runtime: AtomicBool,
}

/// What a round saw from outside, to hold the stats against.
#[derive(Default)]
struct Books {
    /// No shedding, discarding policy, failing factory or timeout while waiting for room.
    is_gentle: bool,
    before_hooks: AtomicU64,
    after_hooks: AtomicU64,
    panicked_hooks: AtomicU64,
    starts: AtomicU64,
    stops: AtomicU64,
    factory_failures: AtomicU64,
    panics_raised: AtomicU64,
    panics_seen: AtomicU64,
    series_runs: AtomicU64,
    values_made: AtomicU64,
    values_dropped: AtomicU64,
    keys: [[KeyBooks; KEYS]; 2],
    /// `shutdown_now` has handed tasks back, whose lanes no longer bind them.
    is_stopped: AtomicBool,
    broken_lanes: AtomicU64,
}

#[derive(Default)]
struct KeyBooks {
    running: AtomicU64,
    /// The number of each submitter's latest task to run.
    latest: [AtomicU64; SUBMITTERS],
}

fn add(counter: &AtomicU64) {
    counter.fetch_add(1, Relaxed);
}

fn micros(rng: &mut Rng, most: u64) -> Duration {
    Duration::from_micros(rng.u64(..=most))
}

fn policy(rng: &mut Rng, books: &Books) -> RejectionPolicy {
    match rng.u8(..6) {
        1 | 2 if books.is_gentle => RejectionPolicy::Abort,
        0 => RejectionPolicy::CallerRuns,
        1 => RejectionPolicy::Discard,
        2 => RejectionPolicy::DiscardOldest,
        3 => RejectionPolicy::custom(|task, _| {
            if fastrand::bool() {
                task.run()
            }
        }),
        _ => RejectionPolicy::Abort,
    }
}

fn config(rng: &mut Rng, books: &Books) -> Config {
    let mut config = Config::default();
    config.max_threads = rng.usize(1..=6);
    config.core_threads = rng.usize(..=config.max_threads);
    config.keep_alive = micros(rng, 300);
    config.core_timeout = rng.bool() && !config.keep_alive.is_zero();
    config.queue_capacity = [None, None, Some(0), Some(3), Some(200)][rng.usize(..5)];
    config.growth = if rng.bool() { Growth::Eager } else { Growth::QueueFirst };
    config.cpu_limit = [None, None, Some(1), Some(2)][rng.usize(..4)];
    let target = micros(rng, 100) + Duration::from_nanos(1);
    config.target_delay = Some(target).filter(|_| !books.is_gentle && rng.u8(..3) == 0);
    config
}

fn build(rng: &mut Rng, books: &Arc<Books>) -> ThreadPool {
    let rarely_panic = || {
        if fastrand::u8(..) == 0 {
            boom()
        }
    };
    let [a, b, c, d, e, f] = [(); 6].map(|()| books.clone());
    let builder =
        ThreadPool::builder().config(config(rng, books)).rejection_policy(policy(rng, books));
    builder
        .spin(rng.bool())
        .profile(true)
        .run_delayed_after_shutdown(rng.bool())
        .before_task(move |task| {
            // A run with no known wait goes uncounted, which the books then show.
            a.before_hooks.fetch_add(u64::from(task.waited().is_some()), Relaxed);
        })
        .after_task(move |_, outcome| {
            add(&b.after_hooks);
            b.panicked_hooks.fetch_add(u64::from(outcome == Outcome::Panicked), Relaxed);
            rarely_panic()
        })
        .on_thread_start(move || {
            add(&c.starts);
            rarely_panic()
        })
        .on_thread_stop(move || {
            add(&d.stops);
            rarely_panic()
        })
        .on_stuck_task(micros(rng, 500), move |task| {
            assert!(task.running_for().is_some());
            rarely_panic()
        })
        .on_unobserved_panic(move |_, _| {
            add(&e.panics_seen);
            rarely_panic()
        })
        .thread_factory(move |worker| {
            let fault = if f.is_gentle { 3 } else { fastrand::u8(..40) };
            f.factory_failures.fetch_add(u64::from(fault < 3), Relaxed);
            match fault {
                0 => no_threads(),
                1 => boom(),
                2 => Ok(thread::spawn(move || drop(worker))),
                _ => spawn(worker),
            }
        })
        .build()
        .unwrap()
}

type Run<'a> = std::pin::Pin<Box<dyn Future<Output = Result<(), JoinError>> + 'a>>;

struct Submitter<'a> {
    pool: &'a ThreadPool,
    books: &'a Arc<Books>,
    local: &'a WorkerLocal<OnDrop>,
    lanes: &'a [Lanes<usize>; 2],
    index: usize,
    rng: Rng,
    fates: Vec<Arc<Fate>>,
    handles: Vec<(JoinHandle<()>, Arc<Fate>)>,
    /// Calls of `run` that have been polled once, and are left alone until the end.
    runs: Vec<(Run<'a>, Arc<Fate>)>,
    series: Vec<JoinHandle<()>>,
}

impl Submitter<'_> {
    /// Wraps a task of the lane of `key` whose limit is `1 + wide`, to check the limit and order.
    fn in_lane<F: FnOnce() + Send>(
        &self,
        lane: Option<(usize, usize)>,
        is_ordered: bool,
        task: F,
    ) -> impl FnOnce() + Send + use<F> {
        let (books, submitter, number) = (self.books.clone(), self.index, self.fates.len() as u64);
        move || {
            let Some((wide, key)) = lane else { return task() };
            let KeyBooks { running, latest } = &books.keys[wide][key];
            let is_broken = running.fetch_add(1, SeqCst) > wide as u64
                || (is_ordered && wide == 0 && latest[submitter].swap(number, SeqCst) > number);
            if is_broken && !books.is_stopped.load(SeqCst) {
                add(&books.broken_lanes);
            }
            let books = books.clone();
            let _running =
                OnDrop::new(move || _ = books.keys[wide][key].running.fetch_sub(1, SeqCst));
            task()
        }
    }

    /// Reads some or all of a stream, which must have no gap and must not end early in silence.
    fn stream(&mut self) {
        let (length, buffer) = (self.rng.usize(..300), self.rng.usize(1..200));
        let items = match self.rng.bool() {
            true => self.pool.stream(buffer, 0..length).map_err(drop).boxed(),
            false => {
                let send_all = move |out: &Emitter<_>| (0..length).try_for_each(|n| out.send(n));
                self.pool.produce(buffer, send_all).map_err(drop).boxed()
            }
        };
        let wanted = self.rng.usize(..2 * length + 2);
        let mut items: Vec<_> = wait(items.take(wanted).collect());
        let is_cut_short = items.pop_if(|last| last.is_err()).is_some();
        assert!(is_cut_short || items.len() == wanted.min(length));
        assert!(items.into_iter().enumerate().all(|(n, item)| item == Ok(n)));
    }

    fn task(&mut self) -> (impl FnOnce() + Send + use<>, Arc<Fate>) {
        let (fate, behaviour) = (Arc::new(Fate::default()), self.rng.u8(..200));
        self.fates.push(fate.clone());
        let (runs, drops, books) = (fate.clone(), fate.clone(), self.books.clone());
        let inner = (behaviour == 2).then(|| self.pool.clone());
        let (local, has_runtime) = (self.local.clone(), Handle::try_current().is_ok());
        let capture = OnDrop::new(move || {
            drops.drops.fetch_add(1, Relaxed);
            if behaviour == 0 && drops.runs.load(Relaxed) == 0 && fastrand::bool() {
                boom();
            }
        });
        let task = move || {
            let _capture = capture;
            runs.runs.fetch_add(1, Relaxed);
            // A task that its holder runs may have the holder's runtime, but none loses its own.
            runs.lost_runtime.store(has_runtime && Handle::try_current().is_err(), Relaxed);
            match behaviour {
                1 => {
                    add(&books.panics_raised);
                    boom()
                }
                2 => drop(inner.unwrap().try_submit(|| ()).map(JoinHandle::blocking_join)),
                3 => drop(interrupt::sleep(Duration::from_micros(200))),
                4 => drop(interrupt::on_request(|| boom())),
                5 => thread::yield_now(),
                6..12 => local
                    .with(|_| {
                        if behaviour == 6 {
                            local.discard()
                        }
                    })
                    .unwrap(),
                // Long enough for the CPU limit to find it computing.
                12 if fastrand::u8(..16) == 0 => spin_for(ms(3)),
                _ => {}
            }
        };
        (task, fate)
    }

    fn submit(&mut self, how: u8) {
        let (task, fate) = self.task();
        // A permit has no lane, and a scheduled task joins its own later.
        let lane = (how != 3 && self.rng.u8(..4) == 0)
            .then(|| (self.rng.usize(..2), self.rng.usize(..KEYS)));
        let task = self.in_lane(lane, how != 2, task);
        // Each call of `task` here makes a kind of its own.
        let mut builder = match lane {
            Some((wide, key)) if self.rng.bool() => self.lanes[wide].task(key),
            Some((wide, key)) => self.lanes[wide].task(key),
            None if self.rng.u8(..4) == 0 => self.pool.task(),
            None => self.pool.task(),
        };
        match self.rng.u8(..20) {
            0 => builder = builder.priority(self.rng.i32(-2..=2)),
            2 => builder = builder.run_timeout(micros(&mut self.rng, 300)),
            1 if !matches!(how, 4..=6) || !self.books.is_gentle => {
                builder = builder.timeout(micros(&mut self.rng, 300))
            }
            _ => {}
        }
        // A closure that comes back is dropped by its owner, who gets any panic.
        let discard = |refused: Box<dyn Send>| {
            drop(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| drop(refused))));
        };
        let handle = match how {
            0 => builder.try_submit(task).map_err(|refused| discard(Box::new(refused))).ok(),
            1 => return builder.execute(task).unwrap_or_else(|refused| discard(Box::new(refused))),
            2 => Some(builder.schedule(micros(&mut self.rng, 500), task)),
            3 => Some(match wait(self.pool.reserve()) {
                Ok(permit) => permit.submit(task),
                Err(_) => builder.submit(task),
            }),
            4 => return self.settle(wait(builder.run(task)), &fate),
            5 => {
                let mut run: Run = Box::pin(builder.run(task));
                return match futures::FutureExt::now_or_never(&mut run) {
                    Some(result) => self.settle(result, &fate),
                    None => self.runs.push((run, fate)),
                };
            }
            6 => wait(builder.enqueue(task)).map_err(|refused| discard(Box::new(refused))).ok(),
            _ => Some(builder.submit(task)),
        };
        self.handles.extend(handle.map(|handle| (handle, fate)));
    }

    fn settle(&self, result: Result<(), JoinError>, fate: &Fate) {
        let panicked = result.as_ref().is_err_and(JoinError::is_panic);
        self.books.panics_seen.fetch_add(u64::from(panicked), Relaxed);
        assert_eq!(fate.runs.load(Relaxed), u32::from(result.is_ok() || panicked), "{result:?}");
        assert_eq!(fate.drops.load(Relaxed), 1);
    }

    fn operate(&mut self) {
        let roll = self.rng.u8(..100);
        let picked = (!self.handles.is_empty()).then(|| self.rng.usize(..self.handles.len()));
        match (roll, picked) {
            (0..10, _) => (0..self.rng.u8(..60)).for_each(|_| self.submit(9)),
            (10..16, Some(index)) => self.handles[index].0.abort(),
            (16..22, Some(index)) => {
                let (handle, fate) = &self.handles[index];
                assert!(!handle.cancel() || (handle.is_finished() && fate.runs.load(Relaxed) == 0));
            }
            (22..26, Some(index)) => drop(self.handles.swap_remove(index)),
            (26..28, Some(index)) => drop(self.handles.swap_remove(index).0.abort_on_drop()),
            (28..34, Some(index)) => {
                let (handle, fate) = self.handles.swap_remove(index);
                self.settle(wait(handle), &fate);
            }
            (34, _) => self.pool.set_config(config(&mut self.rng, self.books)).unwrap(),
            (35, _) => self.pool.set_rejection_policy(policy(&mut self.rng, self.books)),
            (36, _) => drop(self.pool.prestart_all_core_threads()),
            (37..40, _) => drop(tokio_test::task::spawn(self.pool.reserve()).poll()),
            (40, _) => drop(tokio_test::task::spawn(self.pool.idle()).poll()),
            (41, _) => {
                drop((self.pool.queued_tasks(), self.pool.running_tasks(), self.pool.profile()))
            }
            (42, _) => {
                let books = self.books.clone();
                let tick = move || add(&books.series_runs);
                let period = micros(&mut self.rng, 2000) + ms(1);
                self.series.push(self.pool.schedule_at_fixed_rate(ms(0), period, tick));
            }
            (43, _) => self.series.iter().for_each(JoinHandle::abort),
            (44, _) => drop(self.runs.pop()),
            (45, _) => self.stream(),
            _ => self.submit(roll % 8),
        }
    }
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
    let (mut rng, books) =
        (Rng::with_seed(seed), Arc::new(Books { is_gentle: seed % 3 == 0, ..Books::default() }));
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
    let lanes = [1, 2].map(|limit| pool.lanes(limit, [0, 2, 50][rng.usize(..3)]));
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
                    pool.shutdown_now().into_iter().filter(|_| me.rng.bool()).for_each(Task::run)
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
    let grown = process::live_bytes().saturating_sub(bytes_before);
    println!(
        "{tasks} tasks on {} pools in {:.0?}; {grown} bytes not freed",
        seed - first,
        start.elapsed()
    );
    assert!(grown < 8192, "{grown} bytes were not freed");
}
