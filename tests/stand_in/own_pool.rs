//! A runtime's pool as a `ThreadPool`.

use std::sync::{Arc, Barrier};
use std::thread;

use surgepool::*;
use tokio::runtime::{Handle, Runtime, RuntimeFlavor};

use crate::support::*;
use crate::{current_thread, multi_thread};

/// A runtime whose pool has one thread, as tokio's blocking pool has.
fn on_one_thread(mut builder: tokio::runtime::Builder) -> Runtime {
    let runtime = builder.max_blocking_threads(1).build().unwrap();
    limit_threads(&ThreadPool::of(runtime.handle()), 1);
    runtime
}

#[test]
fn each_runtime_has_one_pool_which_runs_tasks_in_its_context_whoever_submits_them() {
    let [one, other] = [current_thread(), multi_thread()].map(|mut b| b.build().unwrap());
    let (pool, _entered) = (ThreadPool::of(one.handle()), other.enter());
    assert_eq!(wait(pool.submit(|| Handle::current().id())).unwrap(), one.handle().id());
    one.block_on(async { task::spawn_blocking(|| ()).await }).unwrap();
    assert_eq!((pool.stats().completed, ThreadPool::current().stats().completed), (2, 0));
    assert!(pool.profile().iter().all(|kind| kind.location.file().ends_with("own_pool.rs")));
    assert_eq!(pool.config().cpu_limit, global().config().cpu_limit);
    assert!(thread::spawn(ThreadPool::current).join().is_err());
}

#[test]
fn the_pool_ends_with_its_runtime_and_cancels_what_is_not_yet_due() {
    for mut builder in [current_thread(), multi_thread()] {
        let runtime = builder.build().unwrap();
        let pool = ThreadPool::of(runtime.handle());
        wait(pool.schedule(ms(1), || ())).unwrap();
        let timers = [pool.schedule(HOUR, || ()), pool.schedule_at_fixed_rate(ms(0), ms(1), || ())];
        within(|| drop(runtime));
        wait(pool.terminated());
        assert!(timers.into_iter().all(|timer| wait(timer).unwrap_err().is_cancelled()));
        assert!(wait(pool.submit(|| ())).unwrap_err().is_cancelled());
        assert!(wait(pool.run(|| ())).unwrap_err().is_cancelled());
    }
}

#[test]
fn every_task_that_the_limit_held_back_has_run_when_the_runtime_is_dropped() {
    for mut builder in [current_thread, multi_thread].repeat(50).into_iter().map(|new| new()) {
        let (runtime, done) = (builder.build().unwrap(), Count::new());
        let pool = ThreadPool::of(runtime.handle());
        wait(pool.submit(|| ())).unwrap();
        (0..300).for_each(|_| pool.execute(done.task()).unwrap());
        within(|| drop(runtime));
        assert_eq!(done.get(), 300);
    }
}

#[test]
fn it_shuts_down_like_any_pool_and_leaves_tokios_own_calls_working() {
    let runtime = on_one_thread(multi_thread());
    let (pool, dropped) = (ThreadPool::of(runtime.handle()), Count::new());
    let made = dropped.clone();
    let local: WorkerLocal<OnDrop> = WorkerLocal::new(move || Ok(made.token()));
    wait(pool.submit(local.lend(|_| ()))).unwrap().unwrap();
    finish(&pool);
    assert_eq!((dropped.get(), pool.stats().threads), (1, 0));
    assert!(wait(pool.submit(|| ())).unwrap_err().is_rejected());
    wait(runtime.spawn_blocking(|| ())).unwrap();
}

#[test]
fn with_no_cpu_limit_tasks_that_wait_for_each_other_finish_while_the_runtime_is_dropped() {
    let runtime = current_thread().build().unwrap();
    let (pool, barrier) = (ThreadPool::of(runtime.handle()), Arc::new(Barrier::new(200)));
    reconfigure(&pool, |config| config.cpu_limit = None);
    for barrier in vec![barrier; 200] {
        pool.submit(move || barrier.wait());
    }
    within(|| drop(runtime));
    assert_eq!(pool.stats().completed, 200);
}

#[test]
fn nested_joins_need_no_second_thread() {
    fn count(depth: u32) -> u32 {
        let children = (0..depth).map(|less| task::spawn_blocking(move || count(less)));
        let children: Vec<_> = children.collect();
        1 + children.into_iter().map(|child| child.blocking_join().unwrap()).sum::<u32>()
    }
    for has_limit in [true, false] {
        let runtime = on_one_thread(multi_thread());
        let pool = ThreadPool::of(runtime.handle());
        reconfigure(&pool, |config| config.cpu_limit = config.cpu_limit.filter(|_| has_limit));
        assert_eq!(wait(pool.submit(|| count(8))).unwrap(), 256);
    }
}

/// It counts threads and files through Linux's `/proc`.
#[test]
#[cfg(target_os = "linux")]
fn a_thousand_runtimes_leave_no_thread_file_or_memory_behind() {
    use crate::process::{live_bytes, threads};

    alone(|| {
        let files = || std::fs::read_dir("/proc/self/fd").unwrap().count();
        let round = |n: usize| {
            let runtime = [current_thread, multi_thread][n % 2]().build().unwrap();
            let pool = ThreadPool::of(runtime.handle());
            runtime.block_on(async {
                let handles = [(); 8].map(|()| task::spawn_blocking(|| ()));
                handles.into_iter().next().unwrap().await.unwrap();
            });
            pool
        };
        let threads_before = threads().len();
        (0..10).for_each(|n| drop(round(n)));
        until(|| threads().len() == threads_before);
        let (files_before, bytes_before) = (files(), live_bytes());
        (0..1_000).for_each(|n| drop(round(n)));
        // A pool that is kept does not keep its runtime's files.
        let _kept = [round(0), round(1)];
        until(|| threads().len() == threads_before && files() <= files_before);
        assert!(live_bytes() < bytes_before + 32 * 1024, "{}", live_bytes() - bytes_before);
    });
}

#[test]
fn a_writer_that_gives_way_while_the_runtime_is_dropped_loses_nothing() {
    use std::io::{self, Write};

    struct Slow(Count);

    impl Write for Slow {
        fn write(&mut self, _: &[u8]) -> io::Result<usize> {
            thread::sleep(ms(1));
            self.0.add();
            Ok(1)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let (runtime, written) = (current_thread().build().unwrap(), Count::new());
    let pool = ThreadPool::of(runtime.handle());
    for _ in 0..20 {
        let written = written.clone();
        pool.submit(move || spin_until(|| written.get() == 50));
    }
    let mut writer = pool.writer(50, Slow(written.clone()));
    wait(tokio::io::AsyncWriteExt::write_all(&mut writer, &[0; 50])).unwrap();
    within(|| drop((writer, runtime)));
    assert_eq!(written.get(), 50);
}

#[test]
fn cancel_drops_the_closure_at_once_and_in_the_runtimes_context() {
    for builder in [current_thread(), multi_thread()] {
        let runtime = on_one_thread(builder);
        let (pool, seen) = (ThreadPool::of(runtime.handle()), Log::new());
        let ((gate, _), log) = (occupy(&pool, 1), seen.clone());
        let capture = OnDrop::new(move || {
            log.push((thread::current().id(), Handle::try_current().ok().map(|h| h.id())));
        });
        let queued = pool.submit(move || drop(capture));
        let (was_cancelled, drops) = (queued.cancel(), seen.get());
        gate.open();
        assert!(was_cancelled && Handle::try_current().is_err());
        assert_eq!(drops, [(thread::current().id(), Some(runtime.handle().id()))]);
        assert!(wait(queued).unwrap_err().is_cancelled());
    }
}

#[test]
fn shutting_down_in_the_background_does_not_wait_for_user_code_on_the_timers_thread() {
    let runtime = on_one_thread(current_thread());
    let (pool, stall) = (ThreadPool::of(runtime.handle()), Gate::new());
    let ((gate, _), capture) = (occupy(&pool, 1), OnDrop::new(stall.task()));
    let expires = pool.task().timeout(ms(1)).submit(move || drop(capture));
    stall.await_arrivals(1);
    within(|| runtime.shutdown_background());
    [gate, stall].iter().for_each(Gate::open);
    assert!(wait(expires).is_err());
    wait(pool.terminated());
}

#[test]
fn an_abort_that_races_with_the_pools_termination_drops_its_closure_once() {
    for _ in 0..200 {
        let runtime = on_one_thread(current_thread());
        let (pool, dropped) = (ThreadPool::of(runtime.handle()), Count::new());
        let ((gate, _), queued) = (occupy(&pool, 1), pool.submit(dropped.holder()));
        let dropper = thread::spawn(|| drop(runtime));
        gate.open();
        queued.abort();
        assert!(wait(queued).err().is_none_or(|error| error.is_cancelled()));
        within(|| dropper.join().unwrap());
        assert_eq!(dropped.get(), 1);
    }
}

#[test]
fn a_task_on_the_only_thread_may_join_nested_calls_while_the_runtime_drops_its_async_tasks() {
    let runtime = on_one_thread(current_thread());
    let (pool, gate, joined) = (ThreadPool::of(runtime.handle()), Gate::new(), Gate::new());
    let (pass, done, same) = (gate.task(), joined.clone(), pool.clone());
    let parent = pool.submit(move || {
        pass();
        let timed = move || same.task().timeout(HOUR).submit(|| 7).blocking_join();
        (task::spawn_blocking(timed).blocking_join(), done.open()).0
    });
    gate.await_arrivals(1);
    // Of so many tasks, some are dropped after the pool learns of the end, and before tokio's
    // blocking pool closes.
    for (pool, gate, joined) in vec![(pool, gate, joined); 100] {
        let guard = OnDrop::new(move || {
            if pool.state() != State::Running {
                gate.open();
                joined.task()();
            }
        });
        runtime.spawn(async move { (std::future::pending::<()>().await, drop(guard)) });
    }
    within(|| drop(runtime));
    assert_eq!(wait(parent).unwrap().unwrap().unwrap(), 7);
}

#[test]
fn a_task_that_is_due_has_run_or_been_cancelled_when_the_runtime_is_dropped() {
    for mut builder in [current_thread, multi_thread].repeat(50).into_iter().map(|new| new()) {
        let (runtime, ran) = (builder.build().unwrap(), Count::new());
        let may_cancel = runtime.handle().runtime_flavor() == RuntimeFlavor::MultiThread;
        let due = ThreadPool::of(runtime.handle()).schedule(ms(0), ran.task());
        drop(runtime);
        let ran_in_time = ran.get() == 1;
        match wait(due) {
            Ok(()) => assert!(ran_in_time),
            Err(error) => assert!(error.is_cancelled() && may_cancel),
        }
    }
}

#[test]
fn a_task_in_a_lane_may_wait_for_an_earlier_call_of_tokios_while_the_runtime_is_dropped() {
    let runtime = on_one_thread(current_thread());
    let (pool, gate) = (ThreadPool::of(runtime.handle()), Gate::new());
    let lanes = pool.lanes(1, 1);
    lanes.task(()).submit(gate.task());
    gate.await_arrivals(1);
    let earlier = runtime.spawn_blocking(|| ());
    let later = lanes.task(()).submit(move || drop(wait(earlier)));
    let dropping = thread::spawn(move || drop(runtime));
    until(|| pool.state() != State::Running);
    gate.open();
    wait(later).unwrap();
    within(|| dropping.join().unwrap());
}

/// Such a runtime closes its blocking pool while its async tasks may still be running.
#[test]
fn a_call_that_a_multi_thread_runtime_refuses_starts_no_thread() {
    let runtime = multi_thread().worker_threads(1).build().unwrap();
    let (pool, polled) = (ThreadPool::of(runtime.handle()), Gate::new());
    let pass = polled.task();
    let caller = runtime.spawn(async move { (pass(), task::spawn_blocking(|| ())) });
    polled.await_arrivals(1);
    runtime.shutdown_background();
    polled.open();
    assert!(wait(wait(caller).unwrap().1).unwrap_err().is_cancelled());
    wait(pool.terminated());
    assert_eq!(pool.stats().largest_threads, 0);
}

#[test]
#[cfg(target_os = "linux")]
#[cfg_attr(surgepool_emulated, ignore = "qemu still lists a joined thread")]
fn a_late_task_with_a_timeout_leaves_no_timer_thread() {
    alone(|| {
        let before = crate::process::live_threads();
        for _ in 0..100 {
            let runtime = current_thread().build().unwrap();
            // Of so many tasks, some are dropped after the pool learns of the end.
            for pool in vec![ThreadPool::of(runtime.handle()); 8] {
                let guard = OnDrop::new(move || {
                    if pool.is_shutdown() {
                        pool.task().timeout(HOUR).submit(|| ());
                    }
                });
                runtime.spawn(async move { (std::future::pending::<()>().await, drop(guard)) });
            }
            drop(runtime);
            until(|| crate::process::live_threads() == before);
        }
    });
}
