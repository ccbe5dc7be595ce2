use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{SystemTime, UNIX_EPOCH};

use metrics::{Counter, Gauge, GaugeFn, Histogram, Key, KeyName, Metadata, SharedString, Unit};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use surgepool::*;

use crate::support::*;

fn recorded<const N: usize>(builders: [Builder; N]) -> ([ThreadPool; N], PrometheusHandle) {
    let recorder = PrometheusBuilder::new().build_recorder();
    let pools = metrics::with_local_recorder(&recorder, || builders.map(|b| b.build().unwrap()));
    (pools, recorder.handle())
}

fn value(page: &PrometheusHandle, name: &str, pool: &str) -> f64 {
    let (text, prefix) = (page.render(), format!("surgepool_{name}{{pool=\"{pool}\"}} "));
    text.lines().find_map(|line| line.strip_prefix(&prefix)).expect(name).parse().unwrap()
}

#[track_caller]
fn assert_matches_stats(page: &PrometheusHandle, name: &str, pool: &ThreadPool) {
    let names = "threads active_threads idle_threads queued_tasks scheduled_tasks \
        tasks_accepted_total tasks_completed_total tasks_panicked_total tasks_cancelled_total \
        tasks_rejected_total tasks_discarded_total tasks_expired_total spawn_failures_total";
    let stats = pool.stats().to_string();
    let fields = stats.split(' ').filter(|field| !field.starts_with("largest"));
    for (metric, field) in names.split(' ').zip(fields) {
        until(|| value(page, metric, name).to_string() == field.split_once('=').unwrap().1);
    }
}

#[test]
fn gauges_and_counters_follow_the_stats_of_each_pool() {
    let broken = sized(1, 1).name("broken").thread_factory(|_| no_threads());
    let ([pool, broken], page) = recorded([bounded(2, 3).name("db"), broken]);
    broken.submit(|| ());
    wait(pool.submit(|| boom())).unwrap_err();
    let (gate, _) = occupy(&pool, 2);
    pool.submit(|| ()).cancel();
    wait(pool.task().timeout(ms(0)).submit(|| ())).unwrap_err();
    (0..3).for_each(|_| pool.execute(|| ()).unwrap());
    assert_eq!(value(&page, "queued_tasks", "db"), 3.0, "with no look at the stats");
    pool.submit(|| ());
    pool.set_rejection_policy(RejectionPolicy::Discard);
    pool.submit(|| ());
    let distant = pool.schedule(HOUR, || ());
    assert_matches_stats(&page, "db", &pool);
    assert_matches_stats(&page, "broken", &broken);
    gate.open();
    distant.cancel();
    finish(&pool);
    assert_matches_stats(&page, "db", &pool);
    assert!(page.render().contains("# TYPE surgepool_tasks_accepted_total counter"));
}

#[test]
fn gauges_come_back_to_zero_after_concurrent_use() {
    let ([pool], page) = recorded([sized(0, 4).keep_alive(ms(0)).queue_capacity(16)]);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..2000).for_each(|_| drop(pool.submit(|| ()))));
        }
    });
    finish(&pool);
    assert_matches_stats(&page, "surgepool", &pool);
}

#[test]
fn histograms_tell_waiting_from_running() {
    let ([pool], page) = recorded([sized(1, 1).name("p")]);
    let (gate, _) = occupy(&pool, 1);
    pool.submit(|| ());
    let_pass(ms(50));
    gate.open();
    finish(&pool);
    for name in ["queue_wait_seconds", "task_run_seconds"] {
        assert_eq!(value(&page, &format!("{name}_count"), "p"), 2.0);
        assert!((0.05..60.0).contains(&value(&page, &format!("{name}_sum"), "p")));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn blocked_and_shed_tasks_are_reported() {
    let ([pool], page) = recorded([bounded(2, 1).name("p").cpu_limit(1)]);
    let (gate, _) = occupy(&pool, 1);
    // Because its queue is bounded, the pool goes on sampling until it finds the task blocked.
    until(|| pool.stats().blocked == 1);
    pool.submit(gate.task());
    gate.await_arrivals(2);
    reconfigure(&pool, |config| config.target_delay = Some(ms(1)));
    wait(pool.submit(|| ())).unwrap_err();
    until(|| value(&page, "tasks_shed_total", "p") == 1.0);
    until(|| value(&page, "blocked_tasks", "p") >= 1.0);
    gate.open();
    until(|| value(&page, "blocked_tasks", "p") == 0.0);
}

#[test]
fn callers_in_line_and_permits_are_gauges() {
    let ([pool], page) = recorded([bounded(1, 1).name("p")]);
    let ((gate, _), permit) = (occupy(&pool, 1), wait(pool.reserve()).unwrap());
    let mut runs = [(); 3].map(|()| tokio_test::task::spawn(pool.run(|| ())));
    assert!(runs.iter_mut().all(|run| run.poll().is_pending()));
    let gauges = || ["waiting_callers", "reserved_permits"].map(|name| value(&page, name, "p"));
    assert_eq!(gauges(), [3.0, 1.0]);
    drop(permit);
    gate.open();
    wait(pool.idle());
    until(|| gauges() == [0.0; 2]);
    assert_matches_stats(&page, "p", &pool);
}

#[test]
fn series_that_the_exporter_dropped_come_back_with_right_gauges() {
    alone(|| {
        let builder =
            PrometheusBuilder::new().idle_timeout(metrics_util::MetricKindMask::ALL, Some(ms(1)));
        let page = builder.install_recorder().unwrap();
        let [pool, namesake] = [(); 2].map(|()| sized(3, 3).name("p").build().unwrap());
        let (gate, _) = occupy(&pool, 2);
        occupy(&namesake, 1).0.open();
        wait(namesake.idle());
        until(|| !page.render().contains("surgepool"));
        let_pass(ms(1100));
        let (third, _) = occupy(&pool, 1);
        let text = page.render();
        for line in [
            "threads{pool=\"p\"} 4",
            "active_threads{pool=\"p\"} 3",
            "tasks_accepted_total{pool=\"p\"} 1",
            "queue_wait_seconds_count{pool=\"p\"} 1",
        ] {
            assert!(text.contains(&format!("surgepool_{line}\n")), "{line} in {text}");
        }
        gate.open();
        third.open();
    });
}

#[test]
fn overload_is_a_gauge() {
    let ([pool], page) = recorded([sized(1, 1).name("p")]);
    let (lanes, (gate, _)) = (pool.lanes(1, 1), occupy(&pool, 1));
    let _steps = [(); 2].map(|()| lanes.task(()).submit(|| ()));
    // Only now, or the first step could be shed before it has a follower.
    reconfigure(&pool, |config| config.target_delay = Some(ms(1)));
    until(|| value(&page, "overloaded", "p") == 1.0);
    gate.open();
    until(|| value(&page, "overloaded", "p") == 0.0);
}

#[test]
fn a_runtimes_pool_reports_to_a_recorder_that_is_installed_after_its_first_call() {
    alone(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let _entered = runtime.enter();
        let call = || wait(task::spawn_blocking(|| ())).unwrap();
        call();
        wait(ThreadPool::current().idle());
        let page = PrometheusBuilder::new().install_recorder().unwrap();
        call();
        let accepted = || value(&page, "tasks_accepted_total", "runtime");
        until(|| page.render().contains("surgepool_tasks_accepted_total{pool=\"runtime\"}"));
        until(|| accepted() >= 1.0);
        (0..5).for_each(|_| call());
        until(|| accepted() >= 6.0 && value(&page, "task_run_seconds_count", "runtime") >= 6.0);
        for gauge in ["active_threads", "queued_tasks", "threads"] {
            until(|| value(&page, gauge, "runtime") == 0.0);
        }
    });
}

#[test]
#[cfg(target_os = "linux")]
fn the_limit_and_the_tasks_that_it_holds_are_gauges() {
    let ([pool, plain], page) = recorded([sized(0, 99).name("p").cpu_limit(1), sized(1, 1)]);
    assert_eq!(["p", plain.name()].map(|name| value(&page, "cpu_limit_active", name)), [1.0, 0.0]);
    let heavy = Treadmill::default();
    (0..50).for_each(|_| drop(pool.submit(heavy.task())));
    until(|| value(&page, "throttled_tasks", "p") >= 25.0);
    heavy.open();
    finish(&pool);
    until(|| {
        ["throttled_tasks", "cpu_limit_active"].map(|name| value(&page, name, "p")) == [0.0; 2]
    });
}

#[test]
fn a_pool_with_a_profile_reports_each_kind_under_a_label_of_its_own() {
    fn helper(pool: &ThreadPool, f: impl FnOnce() + Send + 'static) {
        pool.submit(f);
    }
    alone(|| {
        let page = PrometheusBuilder::new().install_recorder().unwrap();
        let [pool, plain] = [true, false].map(|keeps| {
            sized(1, 1).name(if keeps { "p" } else { "plain" }).profile(keeps).build().unwrap()
        });
        let (gate, _) = occupy(&pool, 1);
        pool.task().kind("named").submit(|| ());
        pool.task().kind("named").submit(|| ());
        helper(&pool, || ());
        helper(&pool, || ());
        helper(&plain, || ());
        let_pass(ms(50));
        gate.open();
        [pool, plain].iter().for_each(finish);
        let text = page.render();
        let values = |start: &str| {
            let lines = text.lines().filter(|line| line.starts_with(start));
            Vec::from_iter(
                lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()),
            )
        };
        for name in ["wait", "run"] {
            let mut counts = values(&format!("surgepool_kind_{name}_seconds_count"));
            counts.sort_by(f64::total_cmp);
            assert_eq!(counts, [1.0, 1.0, 1.0, 2.0], "{text}");
        }
        assert!(values(r#"surgepool_kind_wait_seconds_sum{pool="p",kind="named"}"#)[0] >= 0.1);
        assert_eq!(value(&page, "queue_wait_seconds_count", "p"), 5.0);
    });
}

#[test]
fn the_limits_are_gauges_that_follow_the_config_and_add_up() {
    let ([pool, namesake], page) = recorded([bounded(2, 3).name("p"), bounded(4, 5).name("p")]);
    let limits = || ["max_threads", "queue_capacity"].map(|name| value(&page, name, "p"));
    assert_eq!(limits(), [6.0, 8.0]);
    reconfigure(&pool, |config| {
        config.max_threads = 10;
        config.queue_capacity = None;
    });
    assert_eq!(limits(), [14.0, f64::INFINITY]);
    finish(&pool);
    until(|| limits() == [4.0, 5.0]);
    drop(namesake);
    until(|| limits() == [0.0, 0.0]);
}

#[test]
fn a_timestamp_gives_the_oldest_wait_of_stalled_pools() {
    let (pools, page) = recorded([(); 2].map(|()| sized(1, 1).name("stalled")));
    let timestamp = || value(&page, "oldest_wait_timestamp_seconds", "stalled");
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
    let gates = pools.each_ref().map(|pool| occupy(pool, 1).0);
    until(|| timestamp() == 0.0);

    let start = now();
    let older = pools[0].submit(|| ());
    let_pass(ms(400));
    let middle = now();
    pools[1].submit(|| ());
    // The margins allow for a thread that loses its CPU between reading the two clocks.
    until(|| (start - 0.2..middle - 0.2).contains(&timestamp()));
    assert!(older.cancel());
    until(|| (middle - 0.2..now()).contains(&timestamp()));
    for gate in gates {
        gate.open();
    }
    until(|| timestamp() == 0.0);
}

#[test]
fn tasks_that_their_callers_ran_and_runs_that_timed_out_are_counters() {
    let builder = bounded(1, 0).name("p").rejection_policy(RejectionPolicy::CallerRuns);
    let ([pool], page) = recorded([builder]);
    let (gate, _) = occupy(&pool, 1);
    for _ in 0..100 {
        pool.submit(|| ());
    }
    until(|| value(&page, "tasks_run_by_caller_total", "p") == 100.0);
    gate.open();
    wait(pool.task().timeout(ms(200)).run(|| interrupt::sleep(HOUR))).ok();
    until(|| value(&page, "tasks_timed_out_total", "p") == pool.stats().timed_out as f64);
}

#[test]
fn namesakes_add_up_although_one_is_older_than_the_recorder() {
    alone(|| {
        let older = bounded(2, 10).name("p").build().unwrap();
        let (older_gate, _) = occupy(&older, 2);
        let page = PrometheusBuilder::new().install_recorder().unwrap();
        let newer = bounded(3, 20).name("p").build().unwrap();
        let (newer_gate, _) = occupy(&newer, 3);
        let names = ["threads", "active_threads", "queued_tasks", "max_threads", "queue_capacity"];
        let gauges = || names.map(|name| value(&page, name, "p"));

        // Any use makes the older pool find the recorder.
        older.stats();
        until(|| gauges() == [5.0, 5.0, 0.0, 5.0, 30.0]);
        // By now each pool registers its series again.
        let_pass(ms(1100));
        older.submit(|| ());
        newer.submit(|| ());
        until(|| gauges() == [5.0, 5.0, 2.0, 5.0, 30.0]);
        older_gate.open();
        finish(&older);
        until(|| gauges() == [3.0, 3.0, 1.0, 3.0, 20.0]);
        newer_gate.open();
        finish(&newer);
        until(|| gauges() == [0.0; 5]);
    });
}

#[test]
fn the_pause_is_a_gauge() {
    let ([pool], page) = recorded([sized(1, 1).name("p")]);
    let paused = || value(&page, "paused", "p");
    assert_eq!(paused(), 0.0);
    for end in [ThreadPool::resume, ThreadPool::shutdown] {
        pool.pause();
        pool.pause();
        until(|| paused() == 1.0);
        end(&pool);
        until(|| paused() == 0.0);
    }
}

#[test]
fn the_running_weight_is_a_gauge_that_adds_up() {
    let (pools, page) = recorded([(); 2].map(|()| sized(2, 2).name("p").weight_limit(10)));
    let weight = || value(&page, "running_weight", "p");
    let gate = Gate::new();
    for pool in &pools {
        pool.task().weight(7).submit(gate.task());
        pool.task().weight(7).submit(gate.task());
    }
    until(|| weight() == 14.0);
    gate.open();
    pools.iter().for_each(finish);
    until(|| weight() == 0.0);
}

/// A recorder that passes each count of accepted tasks, and each update of a gauge, to functions. It
/// has no size if they have none.
struct Calls<C, G>(C, G);

struct Call<F>(F);

impl<F: Fn(u64)> metrics::CounterFn for Call<F> {
    fn increment(&self, step: u64) {
        self.0(step);
    }

    fn absolute(&self, _: u64) {}
}

impl<F: Fn()> GaugeFn for Call<F> {
    fn increment(&self, _: f64) {
        self.0();
    }

    fn decrement(&self, _: f64) {
        self.0();
    }

    fn set(&self, _: f64) {
        self.0();
    }
}

impl<C, G> metrics::Recorder for Calls<C, G>
where
    C: Fn(u64) + Clone + Send + Sync + 'static,
    G: Fn() + Clone + Send + Sync + 'static,
{
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        if key.name() != "surgepool_tasks_accepted_total" {
            return Counter::noop();
        }
        Counter::from_arc(Arc::new(Call(self.0.clone())))
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(Arc::new(Call(self.1.clone())))
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

#[test]
fn a_late_recorder_of_no_size_counts_from_the_next_use() {
    static ACCEPTED: AtomicU64 = AtomicU64::new(0);
    alone(|| {
        let pool = ThreadPool::fixed(1);
        let (gate, _) = occupy(&pool, 1);
        let recorder = Calls(|step| _ = ACCEPTED.fetch_add(step, SeqCst), || ());
        assert_eq!(size_of_val(&recorder), 0);
        metrics::set_global_recorder(recorder).unwrap();
        pool.submit(|| ());
        assert_eq!(ACCEPTED.load(SeqCst), 1);
        gate.open();
    });
}

#[test]
fn a_local_recorder_of_no_size_is_used() {
    static ACCEPTED: AtomicU64 = AtomicU64::new(0);
    let recorder = Calls(|step| _ = ACCEPTED.fetch_add(step, SeqCst), || ());
    let pool = metrics::with_local_recorder(&recorder, || ThreadPool::fixed(1));
    pool.submit(|| ());
    assert_eq!(ACCEPTED.load(SeqCst), 1);
}

#[test]
fn a_recorder_that_panics_harms_no_task() {
    let calls = Count::new();
    let count = calls.task();
    let recorder = Calls(
        |_| (),
        move || {
            count();
            boom()
        },
    );
    let builder = sized(1, 1).name("panics");
    let pool = metrics::with_local_recorder(&recorder, || builder.build().unwrap());
    assert_eq!(wait(pool.submit(|| 7)).unwrap(), 7);
    finish(&pool);
    assert!(calls.get() > 0);
}

#[test]
fn a_recorder_that_stalls_one_caller_holds_up_no_other() {
    let gate = Arc::new(Gate::new());
    let stall = Arc::clone(&gate);
    let stall_once = move |_| {
        if stall.arrived() == 0 {
            stall.pass();
        }
    };
    let recorder = Calls(stall_once, || ());
    let pool = metrics::with_local_recorder(&recorder, || sized(1, 1).build().unwrap());
    assert!(pool.prestart_core_thread());
    let caller = pool.clone();
    let stalled = std::thread::spawn(move || caller.submit(|| 1));
    gate.await_arrivals(1);
    assert_eq!(wait(pool.submit(|| 2)).unwrap(), 2);
    gate.open();
    assert_eq!(wait(stalled.join().unwrap()).unwrap(), 1);
}

#[test]
fn one_thread_reports_each_pool_to_its_own_series() {
    let (pools, page) = recorded(["a", "b"].map(|name| sized(1, 1).name(name)));
    for index in [0, 1, 1, 0, 1] {
        pools[index].submit(|| ());
    }
    assert_eq!(["a", "b"].map(|name| value(&page, "tasks_accepted_total", name)), [2.0, 3.0]);
}
