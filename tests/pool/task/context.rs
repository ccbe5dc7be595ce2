use std::fmt::Write;

use surgepool::*;
use tokio::runtime::{Handle, Runtime};
use tracing::{Event, Level, Subscriber, info, info_span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::{LookupSpan, Registry};

use crate::events::events;
use crate::support::*;

/// Records each event as `parent span: LEVEL field=value ...`.
struct Recorder(Log<String>);

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Recorder {
    fn on_event(&self, event: &Event<'_>, cx: Context<'_, S>) {
        let parent = cx.event_span(event).map_or("none", |span| span.name());
        let mut line = format!("{parent}: {}", event.metadata().level());
        event.record(&mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
            write!(line, " {field}={value:?}").unwrap();
        });
        self.0.push(line);
    }

    fn on_close(&self, id: tracing::Id, cx: Context<'_, S>) {
        self.0.push(format!("closed {}", cx.span(&id).unwrap().name()));
    }
}

fn recorder() -> (Log<String>, impl Subscriber + Send + Sync) {
    let log = Log::new();
    (log.clone(), Registry::default().with(Recorder(log)))
}

fn check_spans(log: &Log<String>) {
    let pool = ThreadPool::single();
    let a = info_span!("a").in_scope(|| pool.submit(|| info!("first")));
    let b = info_span!("b").in_scope(|| pool.submit(|| info!("second")));
    let outside = pool.submit(|| tracing::Span::current().is_none());
    assert!(wait(a).is_ok() && wait(b).is_ok() && wait(outside).unwrap());
    let lines: Vec<_> = log.get().into_iter().filter(|line| !line.contains("DEBUG")).collect();
    let position = |line: &str| lines.iter().position(|other| other == line).expect(line);
    assert!(position("a: INFO message=first") < position("closed a"));
    assert!(position("b: INFO message=second") < position("closed b"));
}

#[test]
fn each_task_runs_in_the_span_that_submitted_it() {
    alone(|| {
        let (log, subscriber) = recorder();
        tracing::subscriber::set_global_default(subscriber).unwrap();
        check_spans(&log);
    });
}

#[test]
fn a_subscriber_scoped_to_the_submitter_follows_the_span() {
    alone(|| {
        let (log, subscriber) = recorder();
        tracing::subscriber::with_default(subscriber, || check_spans(&log));
    });
}

#[test]
fn the_pool_logs_workers_refusals_panics_and_states() {
    alone(|| {
        let (log, subscriber) = recorder();
        tracing::subscriber::set_global_default(subscriber).unwrap();
        let pool = bounded(1, 0).name("p").after_task(|_, _| boom()).build().unwrap();
        pool.task().name("detached").execute(|| boom()).unwrap();
        let series = pool.task().name("series").schedule_with_fixed_delay(ms(0), HOUR, || boom());
        assert!(wait(series).unwrap_err().is_panic());
        drop(pool.task().name("unwatched").schedule_with_fixed_delay(ms(0), HOUR, || boom()));
        until(|| pool.stats().panicked == 3);
        let (gate, _) = occupy(&pool, 1);
        pool.submit(|| ());
        pool.shutdown();
        pool.shutdown();
        pool.shutdown_now();
        gate.open();
        wait(pool.terminated());
        let broken = sized(1, 1).thread_factory(|_| no_threads()).build().unwrap();
        broken.submit(|| ());

        let count = |parts: &[&str]| {
            log.get().iter().filter(|line| parts.iter().all(|part| line.contains(part))).count()
        };
        assert_eq!(count(&["worker started", r#"pool="p""#, r#"worker="p-1""#]), 1);
        assert_eq!(count(&["worker exited", r#"worker="p-1""#]), 1);
        assert_eq!(count(&["task rejected", "reason=Saturated"]), 1);
        assert_eq!(count(&["WARN", "failed to spawn", "no threads today"]), 1);
        assert_eq!(count(&["ERROR", "after_task hook panicked", "boom"]), 4);
        for name in ["detached", r#""series""#, "unwatched"] {
            assert_eq!(count(&["ERROR", "task panicked", name, "boom"]), 1, "{name}");
        }
        for state in ["=Shutdown", "=Stop", "=Tidying", "=Terminated"] {
            assert_eq!(count(&["state changed", state]), 1, "{state}");
        }
    });
}

#[test]
fn a_subscriber_that_panics_or_calls_back_everywhere_does_no_harm() {
    struct Hostile(ThreadPool);
    impl<S: Subscriber> Layer<S> for Hostile {
        fn on_event(&self, _: &Event<'_>, _: Context<'_, S>) {
            self.strike();
        }
        fn on_exit(&self, _: &tracing::Id, _: Context<'_, S>) {
            self.strike();
        }
        fn on_close(&self, _: tracing::Id, _: Context<'_, S>) {
            self.strike();
        }
    }
    impl Hostile {
        fn strike(&self) {
            self.0.stats();
            if std::thread::current().name().is_some_and(|name| name.contains("surgepool")) {
                boom();
            }
        }
    }
    alone(|| {
        let pool = ThreadPool::fixed(2);
        tracing::subscriber::set_global_default(Registry::default().with(Hostile(pool.clone())))
            .unwrap();
        for n in 0..10 {
            pool.execute(|| boom()).unwrap();
            assert_eq!(wait(info_span!("s").in_scope(|| pool.submit(move || n))).unwrap(), n);
        }
        finish(&pool);
        assert_eq!(pool.stats().completed, 20);
    });
}

#[test]
fn each_task_runs_in_the_runtime_that_submitted_it_or_in_none() {
    let (pool, runtimes) = (ThreadPool::single(), [(); 2].map(|()| Runtime::new().unwrap()));
    let (gate, _) = occupy(&pool, 1);
    let order = [Some(0), Some(0), Some(1), None, Some(0), None];
    let submitted = order.map(|index| {
        let _entered = index.map(|index: usize| runtimes[index].enter());
        pool.submit(|| Handle::try_current().ok().map(|runtime| runtime.id()))
    });
    gate.open();
    let expected = order.map(|index| index.map(|index| runtimes[index].handle().id()));
    assert_eq!(submitted.map(|handle| wait(handle).unwrap()), expected);
}

#[test]
fn a_task_can_spawn_and_block_on_its_runtime() {
    let (pool, runtime) = (ThreadPool::single(), Runtime::new().unwrap());
    let _entered = runtime.enter();
    let handle = pool.submit(|| Handle::current().block_on(tokio::spawn(async { 7 })).unwrap());
    assert_eq!(wait(handle).unwrap(), 7);
}

#[test]
fn a_daemon_pools_queued_tasks_run_after_their_runtime_has_gone() {
    let pool = sized(1, 1).daemon(true).build().unwrap();
    let ran = Count::new();
    let runtime = Runtime::new().unwrap();
    let (gate, _) = occupy(&pool, 1);
    runtime.block_on(async { (0..100).for_each(|_| pool.execute(ran.task()).unwrap()) });
    within(|| drop(runtime));
    gate.open();
    finish(&pool);
    assert_eq!(ran.get(), 100);
}

#[test]
fn an_unrun_closure_is_dropped_in_its_runtime() {
    let (pool, runtime, seen) = (ThreadPool::single(), Runtime::new().unwrap(), Log::new());
    let log = seen.clone();
    let capture = OnDrop::new(move || log.push(Handle::try_current().is_ok()));
    let entered = runtime.enter();
    let handle = pool.schedule(HOUR, move || drop(capture));
    drop(entered);
    assert!(handle.cancel() && seen.get() == [true]);
}

#[test]
fn a_task_that_waited_logs_its_kind_and_its_wait_in_its_own_span() {
    alone(|| {
        let (events, pool) = (events(), ThreadPool::single());
        let (gate, _) = occupy(&pool, 1);
        let span = tracing::span!(Level::INFO, "request");
        let task = span.in_scope(|| pool.task().kind("thumbnail").submit(|| ()));
        let_pass(ms(5));
        gate.open();
        wait(task).unwrap();
        let [event] = &events("thumbnail")[..] else { panic!("{:?}", events("")) };
        let start =
            r#"DEBUG request message=task waited pool="surgepool" kind="thumbnail" waited="#;
        assert!(event.starts_with(start) && event.ends_with('s'), "{event}");
    });
}
