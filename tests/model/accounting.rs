//! No work is lost unseen. In a random program that ends with a graceful shutdown, each piece of
//! work runs once, or gives its caller an error, or appears in the report.
//!
//! The seed fixes the programs. Their threads still race, so each rule holds for any timing.

mod program;
mod record;

use std::cell::RefCell;
use std::collections::BTreeMap;

use program::{DISTANT, Hold, Program, WEIGHT_LIMIT, Way, programs};
use proptest::prelude::*;
use proptest::test_runner::{TestCaseResult, TestRunner};
use record::{Answer, Piece, Record};
use surgepool::interrupt::Reason;
use surgepool::{RejectReason, TaskInfo};

use crate::support::HOUR;

fn times_listed(list: &[TaskInfo], id: usize) -> usize {
    list.iter().filter(|task| task.name() == Some(&id.to_string())).count()
}

fn is_listed(list: &[TaskInfo], id: usize) -> bool {
    times_listed(list, id) > 0
}

impl Piece {
    fn is_refused(&self) -> bool {
        matches!(self.answer, Some(Answer::Refused(_)))
    }

    fn is_refused_for(&self, reason: RejectReason) -> bool {
        self.answer == Some(Answer::Refused(reason))
    }
}

impl Record {
    fn count(&self, test: impl Fn(usize, &Piece) -> bool) -> u64 {
        self.pieces.iter().enumerate().filter(|(id, piece)| test(*id, piece)).count() as u64
    }

    /// A task from `execute` has no handle to say that it has expired. So any that is missing is
    /// taken to have, and `check_counts` compares the total with the pool's.
    fn has_expired(&self, id: usize, piece: &Piece) -> bool {
        let is_missing = piece.runs == 0 && !is_listed(&self.report.unrun, id);
        piece.answer == Some(Answer::Expired)
            || (piece.answer == Some(Answer::Accepted) && is_missing)
    }
}

/// The piece ran once, or else its caller or the report says why not.
fn check_fate(record: &Record, id: usize, piece: &Piece) -> TestCaseResult {
    let unrun = times_listed(&record.report.unrun, id);
    let is_right = match &piece.answer {
        Some(Answer::Returned) => piece.runs == 1 && unrun == 0,
        Some(Answer::Accepted) => piece.runs + unrun <= 1,
        Some(Answer::Refused(_) | Answer::Expired) => piece.runs == 0 && unrun == 0,
        Some(Answer::CancelledByPool) => piece.runs == 0 && unrun == 1,
        // The shutdown may have taken the task at the same moment.
        Some(Answer::CancelledByCaller) => piece.runs == 0 && unrun <= 1,
        Some(Answer::Wrong(_)) | None => false,
    };
    prop_assert!(is_right, "{id} is listed as unrun {unrun} times: {piece:?}");
    if record.has_expired(id, piece) {
        prop_assert!(piece.work.may_expire(), "{id} is lost: {piece:?}");
    }
    if piece.parent.is_none() && piece.came_after_shutdown {
        prop_assert!(piece.is_refused_for(RejectReason::Shutdown), "{id} got in: {piece:?}");
    }
    Ok(())
}

/// The report lists the piece if the shutdown interrupted its run, or did not see the end of it.
fn check_run(record: &Record, id: usize, piece: &Piece) -> TestCaseResult {
    let is_interrupted = is_listed(&record.report.interrupted, id);
    let is_stuck = is_listed(&record.report.stuck, id);
    if piece.interrupt == Some(Reason::Shutdown) || is_stuck {
        prop_assert!(is_interrupted, "{id} is not listed as interrupted: {piece:?}");
    }
    if piece.runs > 0 && !piece.finished_in_time {
        prop_assert!(is_stuck, "{id} is not listed as stuck: {piece:?}");
    }
    // A new worker's first task is listed before it starts, and may yet expire or be cancelled.
    if is_interrupted && piece.runs == 0 {
        let is_cancelled = piece.answer == Some(Answer::CancelledByCaller);
        prop_assert!(is_cancelled || record.has_expired(id, piece), "{id} never ran: {piece:?}");
    }
    Ok(())
}

fn check_counts(record: &Record) -> TestCaseResult {
    let Record { report, stats, .. } = record;
    prop_assert_eq!(record.closures_dropped, record.pieces.len());
    prop_assert_eq!(stats.completed, record.count(|_, piece| piece.runs > 0));
    prop_assert_eq!(stats.expired, record.count(|id, piece| record.has_expired(id, piece)));
    prop_assert_eq!(stats.rejected, record.count(|_, piece| piece.is_refused()));

    // A stuck task may submit its follow-ups after the report has been made.
    let is_from_stuck = |piece: &Piece| piece.parent.is_some_and(|id| is_listed(&report.stuck, id));
    let may_be_later = record.count(|_, piece| piece.is_refused() && is_from_stuck(piece));
    let for_shutdown = record.count(|_, piece| piece.is_refused_for(RejectReason::Shutdown));
    let surely_after = for_shutdown.max(stats.rejected - record.rejected_just_after);
    let least = surely_after.saturating_sub(may_be_later);
    let most = stats.rejected - record.rejected_just_before;
    let refused = report.refused;
    prop_assert!((least..=most).contains(&refused), "{refused} refused, not {least} to {most}");
    Ok(())
}

/// All of the work ran to its end, unless it was ended on purpose or refused before the shutdown.
fn check_clean_report(record: &Record) -> TestCaseResult {
    for (id, piece) in record.pieces.iter().enumerate() {
        let has_run = piece.finished_in_time && piece.interrupt != Some(Reason::Shutdown);
        let is_excused = piece.answer == Some(Answer::CancelledByCaller)
            || record.has_expired(id, piece)
            || piece.is_refused_for(RejectReason::Saturated);
        prop_assert!(has_run || is_excused, "the report is clean without {id}: {piece:?}");
    }
    prop_assert_eq!(record.stats.rejected, record.rejected_just_after);
    Ok(())
}

/// Every job finishes, except for the steps that are not due in time, and those that a pause kept.
fn check_ample_drain(program: &Program, record: &Record) -> TestCaseResult {
    prop_assert!(record.report.terminated);
    prop_assert!(record.report.interrupted.is_empty());
    for (id, piece) in record.pieces.iter().enumerate() {
        if piece.parent.is_some() {
            prop_assert!(!piece.is_refused_for(RejectReason::Shutdown), "{id} is a follow-up");
        }
        if is_listed(&record.report.unrun, id) && !program.ends_paused() {
            prop_assert_eq!(piece.work.way, Way::Schedule(DISTANT), "{} had time to run", id);
        }
    }
    Ok(())
}

fn check(program: &Program, record: &Record) -> TestCaseResult {
    for (id, piece) in record.pieces.iter().enumerate() {
        check_fate(record, id, piece)?;
        check_run(record, id, piece)?;
    }
    check_counts(record)?;
    prop_assert!(!program.has_weight_limit || record.peak_weight <= WEIGHT_LIMIT);
    if record.report.is_clean() {
        check_clean_report(record)?;
    }
    if program.drain == HOUR {
        check_ample_drain(program, record)?;
    }
    Ok(())
}

const TRIVIAL: &str = "nothing for the shutdown to decide";

/// The situations that the rules are about, and whether this case had each.
fn situations(record: &Record) -> [(&'static str, bool); 9] {
    let report = &record.report;
    let any = |test: fn(&Piece) -> bool| record.pieces.iter().any(test);
    let ran_follow_up = any(|piece| piece.came_after_shutdown && piece.runs > 0);
    let had_running_task = any(|piece| piece.work.hold != Hold::Nothing && piece.runs > 0);
    let refused_waiter =
        any(|piece| !piece.came_after_shutdown && piece.is_refused_for(RejectReason::Shutdown));
    [
        (TRIVIAL, report.is_clean() && !had_running_task && !ran_follow_up),
        ("a clean drain with a follow-up", report.is_clean() && ran_follow_up),
        ("an unclean drain with a follow-up", !report.is_clean() && ran_follow_up),
        ("an unrun task", !report.unrun.is_empty()),
        ("an interrupted task", !report.interrupted.is_empty()),
        ("a stuck task", !report.stuck.is_empty()),
        ("a refused waiter", refused_waiter),
        ("a full or overloaded pool", any(|piece| piece.is_refused_for(RejectReason::Saturated))),
        ("an expired task", record.stats.expired > 0),
    ]
}

#[test]
fn all_work_runs_once_or_gives_an_error_or_is_in_the_report() {
    let settings = crate::settings();
    let cases = settings.cases;
    let tally = RefCell::new(BTreeMap::<&str, u32>::new());
    let result = TestRunner::new(settings).run(&programs(), |program| {
        let record = record::run(&program);
        for (situation, has_arisen) in situations(&record) {
            *tally.borrow_mut().entry(situation).or_default() += u32::from(has_arisen);
        }
        check(&program, &record)
    });
    if let Err(failure) = result {
        panic!("{failure}");
    }

    // Programs that finish before the shutdown would pass on any pool. The constants allow for
    // chance in a run of few cases.
    let mut tally = tally.into_inner();
    println!("of {cases} cases: {tally:#?}");
    let trivial = tally.remove(TRIVIAL).unwrap();
    assert!(trivial <= cases / 8 + 5, "{trivial} of {cases} cases were trivial");
    for (situation, count) in tally {
        assert!(count + 3 >= cases / 25, "only {count} of {cases} cases had {situation}");
    }
}
