//! Setting the shared limit with `task::configure` or `SURGEPOOL_CPU_LIMIT`, on any platform.

use surgepool::*;
use tokio::runtime::Runtime;

use crate::events::events;
use crate::support::*;

const HAS_LIMITS: bool = cfg!(target_os = "linux");

fn runtime() -> (Runtime, ThreadPool) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let pool = ThreadPool::of(runtime.handle());
    (runtime, pool)
}

/// Runs `body` once for each value of the variable, in a new process, with that value's index.
#[track_caller]
fn with_each_switch(values: &[&str], body: impl Fn(usize)) {
    if let Ok(index) = std::env::var("CASE") {
        return body(index.parse().unwrap());
    }
    for (index, value) in values.iter().enumerate() {
        alone_with(&[("SURGEPOOL_CPU_LIMIT", value), ("CASE", &index.to_string())]);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_number_fixes_the_limit_that_the_pools_share_until_a_later_configure() {
    alone(|| {
        let (n, before) = (cpus() + 5, runtime());
        task::configure(move |pool| pool.cpu_limit(n)).unwrap();
        let after = runtime();
        let limits = || [&before.1, &after.1, global()].map(|pool| pool.config().cpu_limit);
        assert_eq!(limits(), [Some(n); 3]);
        let_pass(ms(1100));
        assert_eq!(limits(), [Some(n); 3], "the CPUs have been counted again");

        let heavy = Treadmill::default();
        let flood = |pool: &ThreadPool| (0..9 * n).for_each(|_| drop(pool.submit(heavy.task())));
        flood(&before.1);
        until(|| heavy.arrived() >= n);
        flood(&after.1);
        // With a limit of its own, the second pool would start `n` at once.
        until(|| after.1.stats().active > 0);
        assert!(after.1.stats().active < n);
        heavy.open();

        task::configure(|pool| pool).unwrap();
        assert_eq!(limits(), [Some(cpus()); 3]);
    });
}

#[test]
fn the_variable_is_read_in_any_case_and_spacing_and_wins_over_configure() {
    let configured = Some(77);
    let cases = [
        ("off", None),
        (" OFF\t", None),
        ("Auto ", Some(cpus())),
        (" 31 ", Some(31)),
        ("", configured),
        ("  ", configured),
    ];
    with_each_switch(&cases.map(|(value, _)| value), |index| {
        let (events, expected) = (events(), cases[index].1);
        task::configure(|pool| pool.cpu_limit(77)).unwrap();
        for pool in [&runtime().1, global()] {
            let is_active = expected.is_some() && HAS_LIMITS;
            assert_eq!(
                (pool.config().cpu_limit, pool.stats().cpu_limit_active),
                (expected, is_active)
            );
        }
        assert_eq!(ThreadPool::adaptive().config().cpu_limit, Some(cpus()));
        assert_eq!(events("SURGEPOOL_CPU_LIMIT"), [""; 0]);
    });
}

#[test]
fn the_variable_turns_on_a_limit_that_configure_turned_off() {
    with_each_switch(&["", "auto"], |index| {
        task::configure(|pool| pool.config(ThreadPool::new().config())).unwrap();
        assert_eq!(runtime().1.config().cpu_limit, [None, Some(cpus())][index]);
    });
}

#[test]
fn a_bad_value_is_named_in_one_warning_and_ignored() {
    let values = ["0", "-1", "2.5", "fast", "99999999999999999999999"];
    with_each_switch(&values, |index| {
        task::configure(|pool| pool).unwrap();
        let events = events();
        for pool in [&runtime().1, &runtime().1, global()] {
            assert_eq!(pool.config().cpu_limit, Some(cpus()));
        }
        let [warning] = &events("SURGEPOOL_CPU_LIMIT")[..] else { panic!("{:?}", events("")) };
        assert!(warning.starts_with("WARN") && warning.contains(values[index]), "{warning}");
    });
}

#[test]
fn outside_linux_only_a_limit_that_is_given_as_a_number_is_warned_of() {
    alone(|| {
        let events = events();
        let run_twice = |pool: &ThreadPool| {
            wait(pool.submit(|| ())).unwrap();
            wait(pool.submit(|| ())).unwrap();
        };
        for pool in [&runtime().1, global(), &ThreadPool::adaptive()] {
            run_twice(pool);
        }
        assert_eq!(events("WARN"), [""; 0]);

        run_twice(&sized(1, 1).cpu_limit(2).build().unwrap());
        task::configure(|pool| pool.max_threads(1).cpu_limit(2)).unwrap();
        run_twice(&runtime().1);
        assert_eq!(events("cpu_limit is off").len(), if HAS_LIMITS { 0 } else { 2 });
    });
}

#[test]
fn with_the_limit_off_every_task_starts_and_the_profile_is_kept() {
    with_each_switch(&["off"], |_| {
        task::configure(|pool| pool.queue_capacity(1_000)).unwrap();
        for pool in [&runtime().1, global()] {
            let (heavy, count) = (Treadmill::default(), 4 * cpus() + 20);
            (0..count).for_each(|_| drop(pool.task().kind("heavy").submit(heavy.task())));
            assert_eq!((pool.stats().throttled, pool.config().growth), (0, Growth::Eager));
            until(|| heavy.arrived() == count);
            let [kind] = &pool.profile()[..] else { panic!("{:?}", pool.profile()) };
            assert_eq!((kind.name, kind.running), ("heavy", count));
        }
    });
}

#[test]
fn a_running_pool_keeps_its_profile_with_the_limit_off_and_shares_the_limit_again_after() {
    alone(|| {
        let (_runtime, pool) = runtime();
        wait(pool.submit(|| ())).unwrap();
        reconfigure(&pool, |config| config.cpu_limit = None);
        assert!(!pool.stats().cpu_limit_active && pool.profile()[0].completed == 1);
        reconfigure(&pool, |config| config.cpu_limit = Some(cpus()));
        task::configure(|pool| pool.cpu_limit(77)).unwrap();
        assert_eq!(pool.config().cpu_limit, Some(if HAS_LIMITS { 77 } else { cpus() }));
    });
}
