//! The CPU limit alone, with a limit of 2.

use std::panic::Location;

use super::*;
use crate::sys::thread_state::Activity::{Asleep, Runnable};

const MS: Duration = Duration::from_millis(1);
const START: Moment = Moment(0);
const NONE: Duration = Duration::ZERO;
const FOUND_LONG: RunState = RunState::Long(NONE);

/// The times of a run that had a CPU throughout.
fn computed(length: Duration) -> Times {
    Times { on_clock: length, on_cpu: Some(length) }
}

#[track_caller]
fn kind() -> Kind {
    Kind::of::<()>(Location::caller())
}

fn sharing(shared: &Arc<SharedLimit>) -> Rule {
    let mut limit = Rule::new(1);
    limit.set_limit(Arc::clone(shared), true);
    limit
}

fn is_heavy(kind: &History) -> bool {
    kind.nature() == Nature::Heavy
}

fn automatic() -> Rule {
    sharing(&SharedLimit::new(2))
}

/// Starts tasks for as long as the kind may, calls `then` after each, and counts them.
fn start_all(limit: &mut Rule, kind: Kind, then: impl Fn(&mut Rule)) -> usize {
    let mut count = 0;
    limit.begin_transition(START);
    while count < 999 && limit.may_start(kind) {
        limit.on_start(kind, RunState::Unsampled, START);
        then(limit);
        count += 1;
    }
    count
}

/// Each task is found long before the next may start.
fn flood(limit: &mut Rule, kind: Kind) -> usize {
    let sample = |limit: &mut Rule| {
        let state = limit.on_sample(kind, RunState::Unsampled, LONG, NONE, Runnable);
        assert_eq!(state, FOUND_LONG);
    };
    start_all(limit, kind, sample)
}

/// No task is sampled.
fn burst(limit: &mut Rule, kind: Kind) -> usize {
    start_all(limit, kind, |_| ())
}

fn end_long_runs(limit: &mut Rule, kind: Kind, length: Duration) {
    while limit.history(kind).long() > 0 {
        limit.on_end(kind, FOUND_LONG, computed(length), START + length);
    }
}

fn run(limit: &mut Rule, kind: Kind, length: Duration) {
    let mut state = RunState::Unsampled;
    limit.on_start(kind, state, START);
    if length >= LONG {
        state = limit.on_sample(kind, state, LONG, NONE, Runnable);
    }
    limit.on_end(kind, state, computed(length), START + length);
}

/// A run that is sampled once, too early to be found long.
fn sampled_run(limit: &mut Rule, kind: Kind, length: Duration, activity: Activity) {
    limit.on_start(kind, RunState::Unsampled, START);
    let state = limit.on_sample(kind, RunState::Unsampled, MS / 2, NONE, activity);
    limit.on_end(kind, state, computed(length), START + length);
}

/// How long the kind waits for a forced start, while its long runs have this many CPUs.
fn stall_with(limit: &mut Rule, kind: Kind, cpus: f64) -> u32 {
    let since = limit.kinds.entry(kind).last_progress;
    let is_stalled = |millis: &u32| {
        limit.kinds.entry(kind).used_since_progress = (*millis * MS).mul_f64(cpus);
        limit.on_round([kind].into_iter(), since + *millis * MS);
        limit.may_start(kind)
    };
    (0..99_000).find(is_stalled).unwrap()
}

fn stall(limit: &mut Rule, kind: Kind) -> u32 {
    stall_with(limit, kind, 2.0)
}

#[test]
fn runs_that_get_little_cpu_time_take_longer_to_stall_but_not_for_ever() {
    let (mut limit, heavy) = (automatic(), kind());
    flood(&mut limit, heavy);
    assert_eq!(
        [2.0, 0.5, 0.0].map(|cpus| stall_with(&mut limit, heavy, cpus)),
        [250, 1_000, 4_000]
    );
}

#[test]
fn only_a_quick_kind_has_runs_that_are_not_timed() {
    for (length, timed) in [(MS, 10), (9 * MS, 80)] {
        let (mut limit, kind) = (automatic(), kind());
        (0..99).for_each(|_| run(&mut limit, kind, length));
        assert_eq!((0..80).filter(|_| limit.take_turn_to_time(kind)).count(), timed);
    }
}

#[test]
fn a_first_flood_has_one_task_beyond_the_limit_and_a_second_has_none() {
    let (mut limit, heavy) = (automatic(), kind());
    assert_eq!(flood(&mut limit, heavy), 3);
    end_long_runs(&mut limit, heavy, 1_000 * MS);
    assert_eq!((flood(&mut limit, heavy), stall(&mut limit, heavy)), (2, 2_000));
}

#[test]
fn one_short_run_does_not_make_a_flood_of_very_long_tasks_seem_stalled() {
    let (mut limit, heavy) = (automatic(), kind());
    (0..99).for_each(|_| run(&mut limit, heavy, 12_000 * MS));
    run(&mut limit, heavy, 5 * MS);
    assert_eq!((flood(&mut limit, heavy), stall(&mut limit, heavy)), (2, 4_000));
}

#[test]
fn each_further_kind_adds_one_task_however_many_compute() {
    let (mut limit, kinds) = (automatic(), [kind(), kind(), kind(), kind(), kind()]);
    assert_eq!(kinds.map(|kind| flood(&mut limit, kind)), [3, 1, 1, 1, 1]);
}

#[test]
fn one_short_run_in_eight_keeps_a_kind_light_and_one_in_thirty_does_not() {
    for (period, short, is_light) in [(8, MS, true), (8, 10 * MS, true), (30, MS, false)] {
        let (mut limit, mixed) = (automatic(), kind());
        for n in 0..800 {
            run(&mut limit, mixed, if n % period == 1 { short } else { 100 * MS });
            assert!(
                n < 200 || is_heavy(limit.history(mixed)) != is_light,
                "{period} {short:?} {n}"
            );
        }
    }
}

#[test]
fn only_an_explicit_limit_has_a_ceiling_for_a_light_kind() {
    let counts = [automatic(), Rule::new(2)].map(|mut limit| {
        let mixed = kind();
        (0..99).for_each(|_| run(&mut limit, mixed, MS));
        flood(&mut limit, mixed)
    });
    assert!(counts[0] > 16 && counts[1] == 8, "{counts:?}");
}

#[test]
fn a_run_that_a_busy_machine_held_up_does_not_make_a_flood_look_light() {
    let (mut limit, heavy) = (automatic(), kind());
    for n in 0..200 {
        let on_clock = if n % 2 == 0 { 100 * MS } else { 5 * MS };
        limit.on_start(heavy, RunState::Unsampled, START);
        limit.on_end(heavy, RunState::Unsampled, Times { on_clock, ..computed(5 * MS) }, START);
        assert!(is_heavy(limit.history(heavy)), "{n}");
    }
}

#[test]
fn a_short_run_of_a_heavy_kind_lets_the_next_arrivals_start_at_once() {
    let (mut limit, mixed) = (automatic(), kind());
    (0..99).for_each(|_| run(&mut limit, mixed, 100 * MS));
    assert!(!limit.has_express(mixed));
    run(&mut limit, mixed, MS);
    limit.on_express_arrival(mixed, true);
    assert!(!limit.has_express(mixed), "nothing was running");
    flood(&mut limit, mixed);
    run(&mut limit, mixed, MS);
    let arrives =
        |_: &i32| limit.has_express(mixed).then(|| limit.on_express_arrival(mixed, true)).is_some();
    assert_eq!((0..99).filter(arrives).count(), SHORT_WEIGHT as usize);
}

#[test]
fn a_quick_kind_keeps_to_an_explicit_limit_or_twice_an_automatic_one_unless_a_task_would_be_refused()
 {
    for (mut limit, most) in [(Rule::new(2), 2), (automatic(), 4)] {
        let quick = kind();
        (0..99).for_each(|_| run(&mut limit, quick, MS));
        assert_eq!(burst(&mut limit, quick), most);
        assert!(limit.may_squeeze_in(quick));
    }
}

#[test]
fn sleepers_that_wait_for_a_cpu_as_they_wake_are_not_throttled() {
    let (mut limit, query) = (automatic(), kind());
    for n in 0..99 {
        let mut state = RunState::Unsampled;
        limit.on_start(query, state, START);
        if n % 4 == 0 {
            state = limit.on_sample(query, state, 3 * MS, NONE, Runnable);
        }
        limit.on_end(query, state, Times { on_clock: 5 * MS, ..computed(MS / 100) }, START);
        assert!(!is_heavy(limit.history(query)), "{n}");
    }
    assert_eq!(burst(&mut limit, query), 999);
    assert_eq!(limit.history(query).express_starts, 0);
}

#[test]
fn a_kind_that_blocks_is_not_throttled_after_a_pause_until_it_is_found_computing() {
    let (mut limit, sleeper) = (automatic(), kind());
    (0..99).for_each(|_| sampled_run(&mut limit, sleeper, 9 * MS, Asleep));
    assert_eq!(burst(&mut limit, sleeper), 999);
    assert!(limit.needs_watching());
    limit.on_sample(sleeper, RunState::Unsampled, MS, NONE, Runnable);
    assert!(!limit.may_start(sleeper));
}

#[test]
fn a_quick_kind_that_a_third_of_samples_find_blocked_is_not_throttled_until_it_is_found_long() {
    let (mut limit, write) = (automatic(), kind());
    for activity in [Asleep, Runnable, Runnable].repeat(33) {
        sampled_run(&mut limit, write, MS, activity);
    }
    assert_eq!(burst(&mut limit, write), 999);
    assert!(limit.needs_watching());
    limit.on_sample(write, RunState::Unsampled, LONG, NONE, Runnable);
    assert!(!limit.may_start(write));
}

#[test]
fn a_kind_that_once_blocked_and_now_ends_at_once_needs_few_threads_again() {
    let (mut limit, read) = (automatic(), kind());
    (0..99).for_each(|_| sampled_run(&mut limit, read, 9 * MS, Asleep));
    (0..ONE).for_each(|_| run(&mut limit, read, MS / 100));
    assert_eq!(burst(&mut limit, read), 4);
}

#[test]
fn a_kind_that_blocks_and_then_computes_for_long_is_heavy() {
    let (mut limit, hasher) = (automatic(), kind());
    for _ in 0..99 {
        limit.on_start(hasher, RunState::Unsampled, START);
        let state = limit.on_sample(hasher, RunState::Unsampled, MS, NONE, Asleep);
        let state = limit.on_sample(hasher, state, 9 * MS, NONE, Runnable);
        limit.on_end(hasher, state, computed(99 * MS), START + 99 * MS);
    }
    assert!(is_heavy(limit.history(hasher)) && burst(&mut limit, hasher) <= 8);
}

#[test]
fn runs_that_stay_blocked_say_nothing_about_those_to_come() {
    let (mut limit, mixed) = (automatic(), kind());
    limit.on_start(mixed, RunState::Blocked, START);
    (0..99).for_each(|_| _ = limit.on_sample(mixed, RunState::Blocked, LONG, NONE, Asleep));
    assert_eq!(burst(&mut limit, mixed), 2);
}

#[test]
fn forced_starts_slow_down_past_four_times_the_limit() {
    let (mut limit, spinner) = (automatic(), kind());
    flood(&mut limit, spinner);
    let waits = [(); 9].map(|()| {
        let wait = stall(&mut limit, spinner);
        limit.on_start(spinner, FOUND_LONG, START);
        wait
    });
    assert_eq!(waits, [250, 250, 250, 250, 250, 1_000, 4_000, 16_000, 30_000]);
}

#[test]
fn pools_that_share_a_limit_add_one_task_each_and_a_dropped_pool_counts_no_more() {
    let (shared, heavy) = (SharedLimit::new(2), kind());
    let mut pools = [(); 4].map(|()| sharing(&shared));
    assert_eq!(pools.each_mut().map(|pool| flood(pool, heavy)), [3, 1, 1, 1]);
    assert!(pools[1].on_round([heavy].into_iter(), START));
    pools[0].begin_transition(START);
    assert!(pools[0].needs_watching());
    let mut last = pools.into_iter().reduce(|_, next| next).unwrap();
    assert_eq!(flood(&mut last, heavy), 2);
}

#[test]
fn pools_with_throttled_tasks_get_equal_parts_of_a_shared_limit() {
    let (shared, heavy) = (SharedLimit::new(16), kind());
    let mut pools = [(); 2].map(|()| sharing(&shared));
    assert_eq!(pools.each_mut().map(|pool| flood(pool, heavy)), [17, 1]);
    for pool in &mut pools {
        pool.on_round([heavy].into_iter(), START);
        end_long_runs(pool, heavy, 20 * MS);
    }
    assert_eq!(pools.each_mut().map(|pool| flood(pool, heavy)), [8, 8]);
}

#[test]
fn a_heavy_kind_keeps_up_with_the_long_runs_of_a_light_kind_that_crowds_the_cpus() {
    let (shared, heavy, mixed) = (SharedLimit::new(2), kind(), kind());
    let [mut crowded, mut other] = [(); 2].map(|()| sharing(&shared));
    (0..99).for_each(|_| run(&mut crowded, mixed, MS));
    let mut crowd_then_flood = |count| {
        (0..count).for_each(|_| crowded.on_start(mixed, FOUND_LONG, START));
        flood(&mut other, heavy)
    };
    assert_eq!([2, 10].map(&mut crowd_then_flood), [1, 11]);
    end_long_runs(&mut crowded, mixed, 100 * MS);
    end_long_runs(&mut other, heavy, 100 * MS);
    assert_eq!(flood(&mut other, heavy), 2);
}

#[test]
fn a_permit_counts_as_a_start_until_it_is_spent_or_old() {
    let (mut limit, site) = (automatic(), kind());
    (0..2).for_each(|at| limit.on_permit_passed(site, Moment(at)));
    assert!(!limit.may_start(site));
    limit.on_round([].into_iter(), START + UNSPENT);
    assert_eq!((limit.permits.len(), limit.may_start(site)), (1, true));
    (0..2).for_each(|_| limit.on_permit_gone(site));
    assert_eq!((limit.permits.len(), limit.load()), (0, 0));
}

#[test]
fn brief_runs_that_lose_their_cpus_together_are_not_taken_for_sleepers() {
    let (mut limit, read) = (automatic(), kind());
    for n in 0..99 {
        let on_clock = if n % 10 == 0 { MS / 100 } else { 3 * MS };
        limit.on_start(read, RunState::Unsampled, START);
        limit.on_end(read, RunState::Unsampled, Times { on_clock, ..computed(MS / 100) }, START);
    }
    assert_eq!(burst(&mut limit, read), 4);
}
