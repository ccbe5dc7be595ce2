//! Memory, allocations, threads and wake-ups. Each test has a process to itself.

#[path = "support/process.rs"]
mod process;
mod support;

use std::time::Instant;

use futures::StreamExt;
use process::*;
use support::*;
use surgepool::*;

/// What a pool may keep for reuse: two lists of 4,096 slots, and small change.
const KEPT: usize = 160 << 10;

/// On macOS std's `Mutex` allocates a `pthread_mutex_t` at its first lock, and each task has one.
const MUTEX_ALLOCATIONS: usize = if cfg!(target_vendor = "apple") { 1 } else { 0 };
/// The pointer to it also makes each `Mutex` larger.
const MUTEX_POINTER: usize = MUTEX_ALLOCATIONS * size_of::<usize>();

/// With the `metrics` feature a pool registers its series again each second, which allocates.
fn renewals(start: Instant) -> usize {
    if cfg!(feature = "metrics") { 64 * start.elapsed().as_secs() as usize } else { 0 }
}

#[test]
fn a_task_costs_one_allocation_even_in_a_span_on_a_runtime() {
    alone(|| {
        tracing::subscriber::set_global_default(tracing_subscriber::registry()).unwrap();
        let _span = tracing::info_span!("request").entered();
        let (start, pool) = (Instant::now(), ThreadPool::fixed(2));
        let allocated = tokio_test::block_on(async {
            let (mut handles, before) = (Vec::with_capacity(10_000), allocations());
            handles.extend((0..10_000).map(|_| pool.submit(|| ())));
            for handle in handles {
                handle.await.unwrap();
                pool.run(|| ()).await.unwrap();
                pool.execute(|| ()).unwrap();
            }
            allocations() - before
        });
        let most = 30_600 + 30_000 * MUTEX_ALLOCATIONS + renewals(start);
        assert!((30_000..most).contains(&allocated), "{allocated}");
    });
}

#[test]
fn options_cost_one_more_allocation_and_waiting_for_room_none() {
    alone(|| {
        let (start, pool) = (Instant::now(), bounded(1, 1).build().unwrap());
        let (gate, _) = occupy(&pool, 1);
        let run = |_| Box::pin(pool.task().name("job").priority(3).timeout(HOUR).run(|| ()));
        let (before, mut runs) = (allocations(), Vec::with_capacity(10_000));
        runs.extend((0..10_000).map(run));
        let mut cx = std::task::Context::from_waker(std::task::Waker::noop());
        assert!(runs.iter_mut().all(|run| run.as_mut().poll(&mut cx).is_pending()));
        gate.open();
        wait(pool.idle());
        // The third is this test's box.
        let allocated = allocations() - before;
        let most = 30_300 + 10_000 * MUTEX_ALLOCATIONS + renewals(start);
        assert!((30_000..most).contains(&allocated), "{allocated}");
    });
}

#[test]
fn a_queued_task_takes_at_most_192_bytes_and_the_memory_comes_back() {
    alone(|| {
        let pool = ThreadPool::single();
        let ((gate, _), before) = (occupy(&pool, 1), live_bytes());
        // Just past a power of two, where the queue has the most slack.
        let count = (1 << 17) + 1;
        (0..count).for_each(|_| pool.execute(|| ()).unwrap());
        let each = (live_bytes() - before) / count;
        assert!(each <= 192 + MUTEX_POINTER, "{each}");
        gate.open();
        wait(pool.idle());
        assert!(live_bytes() < before + KEPT);
    });
}

#[test]
fn memory_does_not_grow_with_the_limits() {
    alone(|| {
        let before = live_bytes();
        let pool = sized(1 << 28, (1 << 29) - 1).queue_capacity(usize::MAX / 2).build().unwrap();
        wait(pool.submit(|| ())).unwrap();
        assert!(live_bytes() < before + KEPT);
    });
}

#[test]
fn things_that_are_over_leave_nothing_behind() {
    alone(|| {
        let (pool, busy) = (ThreadPool::single(), bounded(1, 2).build().unwrap());
        let (gate, _) = occupy(&busy, 1);
        busy.submit(|| ());
        let before = live_bytes();
        let timers: Vec<_> = (0..50_000).map(|_| pool.schedule(HOUR, || ())).collect();
        assert!(timers.into_iter().all(|timer| timer.cancel()));
        for n in 0..20_000 {
            // Holes behind a task that does not move, and priorities that are used once.
            assert!(busy.submit(|| ()).cancel() && busy.task().priority(n).submit(|| ()).cancel());
            pool.task().timeout(HOUR).execute(|| ()).unwrap();
            assert!(tokio_test::task::spawn(pool.await_termination(HOUR)).poll().is_pending());
        }
        let guards = move || {
            (0..100_000).for_each(|_| drop(interrupt::on_request(|| ())));
            live_bytes()
        };
        assert!(wait(pool.submit(guards)).unwrap() < before + KEPT);
        gate.open();
    });
}

#[test]
fn keys_that_are_used_once_leave_nothing_behind() {
    alone(|| {
        // A million with `--release`, and in the `scale` benchmark.
        let batches = if cfg!(debug_assertions) { 1 } else { 10 };
        let pool = ThreadPool::single();
        let (lanes, before) = (pool.lanes(1, 1), live_bytes());
        for batch in 0..batches {
            let (gate, _) = occupy(&pool, 1);
            (0..100_000).for_each(|n| lanes.task((batch, n)).execute(|| ()).unwrap());
            // One that waits in its lane, one that is refused, and one that is never submitted.
            let task = || lanes.task((batch, 0)).execute(|| ());
            assert!(task().is_ok() && task().is_err());
            drop(lanes.task((batch, -1)));
            gate.open();
            wait(pool.idle());
        }
        assert!(live_bytes() < before + KEPT, "{}", live_bytes() - before);
    });
}

#[test]
fn a_key_with_a_share_takes_no_memory_once_it_has_no_tasks() {
    alone(|| {
        let pool = sized(2, 2).weight_limit(10).build().unwrap();
        let lanes = pool.lanes(2, 1).with_shares(|key| *key as u32);
        // One key always has a task, so the pool cannot simply forget them all at the end.
        let gate = Gate::new();
        lanes.task(-1).submit(gate.task());
        gate.await_arrivals(1);
        let before = live_bytes();
        for batch in 0..200 {
            pool.pause();
            for key in batch * 100..(batch + 1) * 100 {
                let task = || lanes.task(key).weight(key as u64 % 3);
                task().execute(|| ()).unwrap();
                assert!(task().priority(key).submit(|| ()).cancel());
                // The busy key uses each priority once.
                assert!(lanes.task(-1).priority(key).submit(|| ()).cancel());
            }
            pool.resume();
            until(|| pool.stats().completed == (batch as u64 + 1) * 100);
        }
        assert!(live_bytes() < before + KEPT, "{}", live_bytes() - before);
        gate.open();
    });
}

#[test]
fn a_stream_holds_no_more_than_its_buffer() {
    alone(|| {
        let (pool, before) = (ThreadPool::single(), live_bytes());
        let items = pool.stream(16, std::iter::repeat_with(|| vec![0u8; 1_024])).take(100_000);
        assert!(wait(items.all(|_| std::future::ready(live_bytes() < before + KEPT))));
    });
}

#[test]
fn mapping_an_endless_input_holds_constant_memory() {
    alone(|| {
        let (pool, before) = (ThreadPool::fixed(2), live_bytes());
        let endless = || futures::stream::repeat(());
        let peak =
            |most: usize, live: Result<usize, _>| std::future::ready(most.max(live.unwrap()));
        let ordered = wait(pool.map(endless(), 16, |()| live_bytes()).take(30_000).fold(0, peak));
        let unordered =
            wait(pool.map_unordered(endless(), 16, |()| live_bytes()).take(30_000).fold(0, peak));
        assert!(ordered.max(unordered) < before + KEPT);
    });
}

#[test]
#[cfg(target_os = "linux")]
fn timers_start_one_thread_lazily_and_every_thread_leaves() {
    alone(|| {
        let (before, pool) = (threads().len(), ThreadPool::single());
        assert_eq!(threads().len(), before);
        wait(pool.submit(|| ())).unwrap();
        assert_eq!(threads().len(), before + 1);
        let (runs, distant) = (Count::new(), pool.schedule(HOUR, || ()));
        pool.schedule_at_fixed_rate(ms(0), ms(1), runs.task());
        until(|| runs.get() > 20);
        // On a busy machine a second timer thread may start for a while, to report to the metrics.
        until(|| threads().len() == before + 2);
        distant.cancel();
        finish(&pool);
        until(|| threads().len() == before);
    });
}

#[test]
#[cfg(target_os = "linux")]
fn threads_that_have_left_are_joined_as_the_pool_goes() {
    alone(|| {
        let mappings = || std::fs::read_to_string("/proc/self/maps").unwrap().lines().count();
        let (pool, before) = (sized(0, 1).keep_alive(ms(0)).build().unwrap(), mappings());
        for _ in 0..500 {
            wait(pool.submit(|| ())).unwrap();
            until(|| pool.stats().threads == 0);
        }
        until(|| mappings() < before + 200);
    });
}

#[test]
#[cfg(target_os = "linux")]
fn an_idle_pool_with_a_waiting_timer_never_wakes() {
    /// Twice a timer thread's keep-alive, which is the longest that a pool lingers after work.
    const QUIET: std::time::Duration = std::time::Duration::from_secs(4);

    alone(|| {
        let pool = sized(2, 4).keep_alive(HOUR).build().unwrap();
        occupy(&pool, 4).0.open();
        (0..20_000).for_each(|_| pool.execute(|| ()).unwrap());
        pool.schedule(HOUR, || ());
        let activity = || -> Vec<String> {
            let ours = threads().into_iter().filter(|status| status.contains("surgepool"));
            let is_wanted =
                |line: &&str| line.starts_with("State") || line.contains("ctxt_switches");
            ours.map(|status| status.lines().filter(is_wanted).collect()).collect()
        };
        // The last wake-ups for the work may come late, so each one starts the count again. A pool
        // that wakes more often than `QUIET` never gets to the end of it.
        let mut last_seen = activity();
        let mut quiet_since = Instant::now();
        until(|| {
            std::thread::sleep(ms(50));
            let now = Instant::now();
            let seen = activity();
            let is_asleep = seen.len() == 5 && seen.iter().all(|s| s.contains("sleeping"));
            if !is_asleep || seen != last_seen {
                last_seen = seen;
                quiet_since = Instant::now();
                return false;
            }
            now - quiet_since >= QUIET
        });
    });
}

#[test]
#[cfg(target_os = "linux")]
fn the_timer_thread_leaves_once_nothing_distant_is_left() {
    alone(|| {
        let pool = sized(1, 1).on_stuck_task(HOUR, |_| ()).build().unwrap();
        let has_timer = || threads().iter().any(|status| status.contains("timer:"));
        let gate = Gate::new();
        let (timed, distant) =
            (pool.task().timeout(HOUR).submit(gate.task()), pool.schedule(HOUR, || ()));
        let mut limit = tokio_test::task::spawn(pool.await_termination(HOUR));
        assert!(limit.poll().is_pending());
        until(has_timer);
        drop((limit, distant.cancel()));
        gate.open();
        wait(timed).unwrap();
        until(|| !has_timer());
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_pinned_thread_does_not_decide_the_cpu_count_for_others() {
    alone(|| {
        let pinned = within(|| {
            pin_to_one_cpu();
            let pool = ThreadPool::builder().build().unwrap();
            wait(pool.submit(|| ())).unwrap();
            pool.config().max_threads
        });
        let cpus = std::thread::available_parallelism().unwrap().get();
        assert_eq!((pinned, Config::default().max_threads), (1, cpus));
    });
}

#[test]
fn a_gibibyte_through_a_reader_and_a_writer_takes_flat_memory_and_a_large_buffer_none_ahead() {
    use std::io::{Read, repeat, sink};

    use tokio::io::AsyncWriteExt;

    alone(|| {
        let (pool, before) = (ThreadPool::fixed(2), live_bytes());
        let mut unused = (pool.reader(1 << 30, &b"x"[..]), pool.writer(1 << 30, sink()));
        wait(tokio::io::copy_buf(&mut unused.0, &mut unused.1)).unwrap();
        assert!(live_bytes() < before + KEPT);
        let (mut reader, mut writer) = (
            pool.reader(1 << 20, repeat(7).take(1 << 30)).read_ahead(),
            pool.writer(1 << 20, sink()),
        );
        for _ in 0..64 {
            let mut part = tokio::io::AsyncReadExt::take(&mut reader, 1 << 24);
            assert_eq!(wait(tokio::io::copy_buf(&mut part, &mut writer)).unwrap(), 1 << 24);
            assert!(live_bytes() < before + (9 << 20));
        }
        wait(writer.shutdown()).unwrap();
    });
}

#[test]
fn a_reader_whose_reads_are_copied_or_tiny_takes_flat_memory_too() {
    use tokio::io::AsyncBufReadExt;

    struct Sizes(std::iter::Cycle<std::vec::IntoIter<usize>>);

    impl std::io::Read for Sizes {
        fn read(&mut self, space: &mut [u8]) -> std::io::Result<usize> {
            Ok(self.0.next().unwrap().min(space.len()))
        }
    }

    alone(|| {
        for (buffer, sizes) in [(700_000, vec![usize::MAX, 88_000]), (100_000, vec![1])] {
            let (pool, before) = (ThreadPool::single(), live_bytes());
            let mut reader = pool.reader(buffer, Sizes(sizes.into_iter().cycle())).read_ahead();
            for _ in 0..200 {
                let count = wait(reader.fill_buf()).unwrap().len();
                reader.consume(count);
                wait(pool.idle());
                assert!(live_bytes() < before + 4 * buffer);
            }
        }
    });
}

#[test]
fn kinds_that_have_had_a_burst_each_keep_little_memory() {
    const KINDS: usize = 50;

    alone(|| {
        let pool = sized(1, 1).cpu_limit(2).build().unwrap();
        let before = live_bytes();
        for kind in 0..KINDS {
            let kind = &*format!("kind {kind}").leak();
            let (gate, _) = occupy(&pool, 1);
            for n in 0..2_000 {
                pool.task().kind(kind).priority(n % 2).execute(|| ()).unwrap();
            }
            gate.open();
            wait(pool.idle());
        }
        // With the `metrics` feature each kind has histograms too.
        assert!(live_bytes() < before + KEPT + KINDS * 4_096, "{}", live_bytes() - before);
    });
}

#[test]
fn a_runtimes_pool_gives_back_the_memory_of_many_aborted_tasks() {
    alone(|| {
        tokio_test::block_on(async {
            let pool = ThreadPool::current();
            pool.pause();
            let before = live_bytes();
            // The first destructor that each timer thread meets stalls it, so the rest pile up.
            let gate = Gate::new();
            for _ in 0..50_000 {
                let capture = OnDrop::new(gate.task());
                pool.submit(move || drop(capture)).abort();
            }
            gate.open();
            gate.await_arrivals(50_000);
            until(|| live_bytes() < before + KEPT);
        });
    });
}

#[test]
fn a_writer_with_a_huge_buffer_gives_back_the_memory_of_a_burst() {
    use tokio::io::AsyncWriteExt;

    alone(|| {
        let pool = ThreadPool::single();
        let bytes = vec![7; 16 << 20];
        let mut writer = pool.writer(1 << 30, std::io::sink());
        let before = live_bytes();
        for _ in 0..2 {
            wait(writer.write_all(&bytes)).unwrap();
        }
        until(|| live_bytes() < before + KEPT);
    });
}

#[test]
fn a_stream_with_a_huge_buffer_gives_back_the_memory_of_a_burst() {
    alone(|| {
        let pool = ThreadPool::single();
        let before = live_bytes();
        let gate = Gate::new();
        let burst = std::iter::repeat_n([7u8; 1_024], 16_000);
        let lull = std::iter::once_with(gate.task()).map(|()| [0; 1_024]);
        let mut items = pool.stream(1 << 20, burst.chain(lull));
        wait(items.next()).unwrap().unwrap();
        gate.await_arrivals(1);
        assert_eq!(wait(items.by_ref().take(15_999).count()), 15_999);
        assert!(tokio_test::task::spawn(items.next()).poll().is_pending());
        assert!(live_bytes() < before + (5 << 20), "{}", live_bytes() - before);
        gate.open();
    });
}

#[test]
fn a_reader_with_a_huge_buffer_gives_back_the_memory_of_a_burst() {
    use std::io::{Read, repeat};

    use tokio::io::AsyncReadExt;

    alone(|| {
        let pool = ThreadPool::single();
        let mut bytes = vec![0; 32 << 20];
        let before = live_bytes();
        let mut reader = pool.reader(1 << 30, repeat(7).take(32 << 20)).read_ahead();
        wait(reader.read_exact(&mut bytes[..1])).unwrap();
        wait(pool.idle());
        wait(reader.read_exact(&mut bytes[1..])).unwrap();
        assert!(live_bytes() < before + (4 << 20), "{}", live_bytes() - before);
    });
}

#[test]
fn a_task_that_waits_in_a_lane_with_a_weight_takes_at_most_512_bytes() {
    alone(|| {
        let pool = sized(1, 1).weight_limit(10).build().unwrap();
        let lanes = pool.lanes(1, usize::MAX / 2).with_shares(|_| 1);
        let (gate, _) = occupy(&pool, 1);
        let before = live_bytes();
        let count = (1 << 14) + 2;
        for _ in 0..count {
            lanes.task(0).weight(1).execute(|| ()).unwrap();
        }
        let each = (live_bytes() - before) / count;
        assert!(each <= 512, "{each}");
        gate.open();
    });
}
