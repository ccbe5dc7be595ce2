//! The CPU limit alone, with a limit of 2.

use std::panic::Location;

use super::*;

const MS: Duration = Duration::from_millis(1);

#[track_caller]
fn kind() -> Kind {
    Kind::of::<()>(Location::caller())
}

/// Starts tasks of a kind for as long as it may, finds each computing after `LONG`, and counts them.
fn flood(limit: &mut CpuLimit, kind: Kind) -> usize {
    let start = |_: &usize| {
        let may_start = limit.may_start(kind);
        if may_start {
            limit.on_start(kind, Mark::Fresh, Moment(0));
            assert_eq!(
                limit.on_reading(kind, Mark::Fresh, Moment(0), Moment(0) + LONG, false),
                Mark::Long
            );
        }
        may_start
    };
    (0..999).take_while(start).count()
}

fn quick_run(limit: &mut CpuLimit, kind: Kind) {
    assert!(limit.may_start(kind));
    limit.on_start(kind, Mark::Fresh, Moment(0));
    limit.on_end(kind, Mark::Fresh, Moment(0), Moment(0) + MS);
}

/// How many tasks start before any is read.
fn burst(limit: &mut CpuLimit, kind: Kind) -> usize {
    let start = |_: &usize| {
        limit.may_start(kind).then(|| limit.on_start(kind, Mark::Fresh, Moment(0))).is_some()
    };
    (0..999).take_while(start).count()
}

#[test]
fn a_flood_spends_its_one_credit_and_settles_at_the_limit() {
    let (mut limit, heavy) = (CpuLimit::new(2), kind());
    assert_eq!(flood(&mut limit, heavy), 3);
    for refills in [0, 1, 1, 1] {
        limit.on_end(heavy, Mark::Long, Moment(0), Moment(0) + 9 * MS);
        assert_eq!(flood(&mut limit, heavy), refills);
    }
}

#[test]
fn each_further_kind_adds_one_task_however_many_compute() {
    let mut limit = CpuLimit::new(2);
    let kinds = [kind(), kind(), kind(), kind(), kind(), kind(), kind(), kind(), kind(), kind()];
    kinds.iter().for_each(|kind| limit.kinds.entry(*kind).credit = 0);
    assert_eq!(kinds.map(|kind| flood(&mut limit, kind)), [2, 1, 1, 1, 1, 1, 1, 1, 1, 1]);
}

#[test]
fn quick_runs_keep_a_kind_open_up_to_four_times_the_limit() {
    let (mut limit, mixed) = (CpuLimit::new(2), kind());
    (0..2).for_each(|_| limit.on_start(mixed, Mark::Fresh, Moment(0)));
    assert!(!limit.may_start(mixed), "they have not been read");
    (0..2)
        .for_each(|_| _ = limit.on_reading(mixed, Mark::Fresh, Moment(0), Moment(0) + LONG, false));
    (0..99).for_each(|_| quick_run(&mut limit, mixed));
    assert_eq!(2 + flood(&mut limit, mixed), 8);
}

#[test]
fn runs_that_are_brief_beside_long_ones_keep_their_kind_open_and_a_flood_of_them_stays_low() {
    for (length, most) in [(5 * MS, 1..=3), (400 * MS, 0..=0)] {
        let (mut limit, query, mut now) = (CpuLimit::new(2), kind(), Moment(0) + 500 * MS);
        flood(&mut limit, query);
        limit.look_for_stall(query, now);
        for round in 0..50 {
            let mut started = 0;
            while limit.may_start(query) {
                limit.on_start(query, Mark::Fresh, now);
                limit.on_reading(query, Mark::Fresh, now, now + LONG, false);
                started += 1;
            }
            assert!(round == 0 || most.contains(&started), "{started} in round {round}");
            (0..started).for_each(|_| limit.on_end(query, Mark::Long, now, now + length));
            now = now + length;
        }
    }
}

#[test]
fn a_quick_kind_keeps_to_the_limit_unless_a_task_would_be_refused() {
    let (mut limit, quick) = (CpuLimit::new(2), kind());
    (0..99).for_each(|_| quick_run(&mut limit, quick));
    assert_eq!(burst(&mut limit, quick), 2);
    assert!(limit.may_squeeze_in(quick));
}

#[test]
fn a_kind_that_blocks_starts_ever_more_at_once_and_fewer_again_after_a_pause() {
    let (mut limit, sleeper) = (CpuLimit::new(2), kind());
    let rounds = [(); 7].map(|()| {
        let started = burst(&mut limit, sleeper);
        (0..started).for_each(|_| {
            _ = limit.on_reading(sleeper, Mark::Fresh, Moment(0), Moment(0) + MS, true)
        });
        started
    });
    assert!(rounds.is_sorted() && rounds[0] == 2 && rounds[6] == 49, "{rounds:?}");
    (0..limit.blocked()).for_each(|_| limit.on_end(sleeper, Mark::Blocked, Moment(0), Moment(0)));
    assert_eq!((limit.load, burst(&mut limit, sleeper)), (0, 8));
}

#[test]
fn runs_that_stay_blocked_say_nothing_about_those_to_come() {
    let (mut limit, mixed) = (CpuLimit::new(2), kind());
    limit.on_start(mixed, Mark::Blocked, Moment(0));
    (0..99).for_each(|_| {
        _ = limit.on_reading(mixed, Mark::Blocked, Moment(0), Moment(0) + LONG, true)
    });
    assert_eq!(burst(&mut limit, mixed), 2);
}

#[test]
fn forced_starts_slow_down_past_four_times_the_limit_and_once_runs_prove_long() {
    let (mut limit, spinner, mut now) = (CpuLimit::new(2), kind(), Moment(0));
    flood(&mut limit, spinner);
    let mut next_start = |limit: &mut CpuLimit| {
        let before = now;
        while !limit.may_start(spinner) {
            now = now + MS;
            limit.look_for_stall(spinner, now);
        }
        limit.on_start(spinner, Mark::Long, now);
        now.since(before).as_millis()
    };
    let waits = [(); 8].map(|()| next_start(&mut limit));
    assert_eq!(waits, [250, 250, 250, 250, 250, 1_000, 1_750, 2_500]);
    limit.on_end(spinner, Mark::Long, Moment(0), Moment(0) + 6_500 * MS);
    assert!(next_start(&mut limit) >= 13_000);
}

/// The long runs of each kind after `time`, if all have tasks waiting and none ends.
fn climb<const N: usize>(limit: &mut CpuLimit, kinds: [Kind; N], time: Duration) -> [u64; N] {
    for now in (0..time.as_millis() as u32).map(|millis| Moment(0) + millis * MS) {
        kinds.iter().for_each(|kind| limit.look_for_stall(*kind, now));
        for kind in kinds {
            if limit.may_start(kind) {
                limit.on_start(kind, Mark::Fresh, now);
                limit.on_reading(kind, Mark::Fresh, now, now + LONG, false);
            }
        }
    }
    kinds.map(|kind| limit.kinds.entry(kind).count(Mark::Long))
}

#[test]
fn floods_of_several_kinds_share_one_allowance_of_forced_starts() {
    let time = 5_000 * MS;
    assert_eq!(climb(&mut CpuLimit::new(2), [kind()], time), [10]);
    assert_eq!(climb(&mut CpuLimit::new(2), [kind(), kind(), kind(), kind()], time), [4; 4]);
}

#[test]
fn a_kind_with_few_long_runs_does_not_pay_for_the_excess_of_another() {
    let (mut limit, flooding) = (CpuLimit::new(2), kind());
    (0..20).for_each(|_| limit.on_start(flooding, Mark::Long, Moment(0)));
    assert_eq!(climb(&mut limit, [kind()], 800 * MS), [4]);
}

#[test]
fn a_permit_counts_as_a_start_until_it_is_spent_or_old() {
    let (mut limit, site) = (CpuLimit::new(2), kind());
    (0..2).for_each(|at| limit.on_promise(site, Moment(at)));
    assert!(!limit.may_start(site));
    limit.forget_old_promises(Moment(0) + UNSPENT);
    assert_eq!((limit.promised(), limit.may_start(site)), (1, true));
    (0..2).for_each(|_| limit.on_permit_gone(site));
    assert_eq!((limit.promised(), limit.load), (0, 0));
}
