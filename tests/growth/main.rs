//! Workloads that take a second or two, and would outlast `PATIENCE` if their cost were quadratic.

#[allow(dead_code, reason = "the rest are for the benchmark")]
mod cases;
#[path = "../support/mod.rs"]
mod support;

use support::within;

#[test]
fn a_long_run_does_not_slow_a_queue_whose_back_was_cancelled() {
    within(|| cases::cancelled_tail_behind_a_long_run(120_000));
}

#[test]
fn the_first_profile_of_many_kinds_is_quick() {
    within(|| cases::profile_of_kinds(60_000));
}

#[test]
fn discarding_does_not_look_at_kinds_that_have_no_tasks() {
    within(|| cases::discards_after_many_kinds(30_000));
}

#[test]
fn discarding_does_not_look_at_every_queued_kind() {
    within(|| cases::discards_among_queued_kinds(40_000));
}

#[test]
fn discarding_does_not_look_again_at_tasks_that_stay() {
    within(|| cases::discards_behind_tasks_that_stay(80_000));
}

#[test]
fn a_key_with_a_share_may_have_many_kinds() {
    within(|| cases::kinds_with_shares(20_000));
}

#[test]
fn many_kinds_may_wait_for_weight() {
    within(|| cases::weighted_kinds(40_000));
}

#[test]
fn a_worker_may_join_a_wide_lane_from_its_newest_task() {
    within(|| cases::joins_of_a_wide_lane(60_000));
}

#[test]
fn a_worker_may_join_a_wide_lane_that_waits_for_weight() {
    within(|| cases::joins_of_a_wide_lane_with_weights(40_000));
}

#[test]
fn a_worker_may_have_many_locals() {
    within(|| cases::worker_locals(100_000));
}

#[test]
fn brief_interrupt_guards_do_not_search_the_live_ones() {
    within(|| cases::brief_callbacks_beside_live_ones(130_000));
}
