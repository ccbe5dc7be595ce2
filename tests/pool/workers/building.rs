use std::thread;
use std::time::Duration;

use surgepool::*;

use crate::support::*;

fn shape(pool: &ThreadPool) -> (usize, usize, u64, Option<usize>, Growth) {
    let c = pool.config();
    (c.core_threads, c.max_threads, c.keep_alive.as_secs(), c.queue_capacity, c.growth)
}

#[test]
fn presets_have_their_documented_settings() {
    assert_eq!(shape(&ThreadPool::new()), (0, 512, 10, None, Growth::Eager));
    assert_eq!(ThreadPool::default().config(), ThreadPool::new().config());
    assert_eq!(shape(&ThreadPool::fixed(3)), (3, 3, 60, None, Growth::Eager));
    assert_eq!(shape(&ThreadPool::single()), (1, 1, 60, None, Growth::Eager));
    assert_eq!(shape(&ThreadPool::cached()), (0, (1 << 29) - 1, 60, Some(0), Growth::QueueFirst));
}

#[test]
#[should_panic(expected = "max_threads is 0")]
fn fixed_panics_on_zero() {
    ThreadPool::fixed(0);
}

#[test]
fn unset_sizes_follow_the_other_or_the_cpu_count() {
    let cpus = thread::available_parallelism().unwrap().get();
    let sizes = |builder: Builder| {
        let (core, max, ..) = shape(&builder.build().unwrap());
        (core, max)
    };
    assert_eq!(sizes(ThreadPool::builder()), (cpus, cpus));
    assert_eq!(sizes(ThreadPool::builder().core_threads(7)), (7, 7));
    assert_eq!(sizes(ThreadPool::builder().max_threads(9)), (9, 9));
    assert_eq!(Config::default(), ThreadPool::builder().build().unwrap().config());
}

#[test]
fn invalid_settings_are_named_with_their_values() {
    let error = |builder: Builder| builder.build().unwrap_err().to_string();
    assert!(error(sized(0, 0)).contains("max_threads is 0"));
    assert!(error(sized(0, 1 << 29)).contains("max_threads is 536870912"));
    assert!(error(sized(5, 3)).contains("core_threads is 5, but must not exceed max_threads (3)"));
    let zero = sized(1, 1).core_timeout(true).keep_alive(Duration::ZERO);
    assert!(error(zero).contains("keep_alive is 0s"));
    assert!(error(sized(1, 1).name("a\0b")).contains(r#"name is "a\0b""#));
}

#[test]
fn a_config_builds_a_pool_with_the_same_settings() {
    let config = sized(2, 5).queue_capacity(3).core_timeout(true).build().unwrap().config();
    assert_eq!(ThreadPool::builder().config(config).build().unwrap().config(), config);
}

#[test]
fn the_largest_limits_and_waits_work() {
    let builder = sized(0, (1 << 29) - 1).queue_capacity(usize::MAX).keep_alive(Duration::MAX);
    let pool = builder.build().unwrap();
    assert_eq!(wait(pool.task().timeout(Duration::MAX).submit(|| 1)).unwrap(), 1);
    let never = pool.schedule(Duration::MAX, || ());
    let once = pool.schedule_at_fixed_rate(Duration::ZERO, Duration::MAX, || ());
    until(|| pool.stats().completed == 2 && pool.stats().scheduled == 2);
    assert!(never.cancel() && once.cancel());
    assert!(wait(pool.shutdown_gracefully(Duration::MAX, Duration::MAX)).terminated);
    assert!(pool.blocking_await_termination(Duration::MAX));
}

#[test]
fn threads_are_named_after_the_pool_and_get_its_stack_size() {
    let pool = sized(2, 2).name("db").stack_size(64 << 20).queue_capacity(1).build().unwrap();
    let name = || {
        // More than the default stack holds.
        std::hint::black_box(&mut [1u8; 8 << 20]);
        thread::current().name().unwrap().to_owned()
    };
    assert_eq!(wait(pool.submit(name)).unwrap(), "db-1");
    assert_eq!(wait(pool.submit(name)).unwrap(), "db-2");
}

#[test]
fn the_factory_is_told_the_name_and_stack_size() {
    let seen = Log::new();
    let log = seen.clone();
    let builder = sized(1, 1).name("io").stack_size(1 << 20).thread_factory(move |worker| {
        log.push((worker.name().to_owned(), worker.stack_size()));
        spawn(worker)
    });
    let pool = builder.build().unwrap();
    assert_eq!(seen.get(), []);
    wait(pool.submit(|| ())).unwrap();
    assert_eq!(seen.get(), [("io-1".to_owned(), Some(1 << 20))]);
}

#[test]
fn prestart_fills_core_and_no_more() {
    let pool = sized(3, 5).build().unwrap();
    assert!(pool.prestart_core_thread());
    assert_eq!(pool.prestart_all_core_threads(), 2);
    assert!(!pool.prestart_core_thread());
    wait(pool.submit(|| ())).unwrap();
    assert_eq!(pool.stats().threads, 3);
    finish(&pool);
    assert!(!pool.prestart_core_thread());
}

#[test]
fn a_pool_that_may_not_spin_runs_tasks_all_the_same() {
    let pool = sized(2, 2).spin(false).build().unwrap();
    assert_eq!((0..1000).map(|n| wait(pool.submit(move || n)).unwrap()).sum::<i32>(), 499_500);
}

#[test]
fn public_types_have_the_promised_auto_traits() {
    fn shared<T: Send + Sync + Unpin + std::fmt::Debug>() {}
    fn adapter<T: Send + Unpin + std::fmt::Debug>() {}
    fn error<T: std::error::Error + Send + Sync + 'static>(_: Option<T>) {}
    fn send(_: impl Send) {}
    shared::<(ThreadPool, JoinHandle<std::cell::Cell<u8>>, AbortHandle, Permit, Task, WorkerThread)>(
    );
    shared::<(Builder, RejectionPolicy, TaskSet<u8>, WorkerLocal<std::rc::Rc<u8>>, ShutdownReport)>(
    );
    adapter::<(Reader, Writer<Vec<u8>>)>();
    error(None::<JoinError>);
    error(None::<InvokeAnyError<std::io::Error>>);

    let pool = ThreadPool::single();
    pool.shutdown();
    let unsync = std::cell::Cell::new(0);
    let refused = pool.execute(move || unsync.set(1)).err();
    assert!(refused.is_some());
    error(refused);
    send((pool.run(|| ()), pool.reserve(), pool.idle(), pool.terminated()));
    send((pool.await_termination(HOUR), pool.shutdown_gracefully(HOUR, HOUR)));
    send(pool.writer(1, Vec::new()).into_inner());
    let local = std::rc::Rc::new(0);
    send(pool.invoke_all((0..*local).map(|_| || ())));
}
