//! Random operations on a real pool and on `model`, which must agree after each one.
//!
//! The seed is fixed; `PROPTEST_RNG_SEED` and `PROPTEST_CASES` explore further.

mod accounting;
mod caller;
mod exit;
mod expect;
mod fairness;
mod kinds;
mod lanes;
mod limit;
mod model;
mod ops;
mod order;
mod real;
#[path = "../support/mod.rs"]
mod support;
mod weights;

use std::thread;
use std::time::{Duration, Instant};

use lanes::KEYS;
use model::*;
use ops::*;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{RngSeed, TestCaseResult, TestRunner};
use real::*;
use support::*;
use surgepool::*;

/// Chooses what an operation acts on. `None` if there is nothing, or the outcome is not defined.
fn step(op: Op, new_id: usize, kind: usize, real: &Real, model: &Model) -> Option<Step> {
    let pick = |index: Index, ids: Vec<usize>| (!ids.is_empty()).then(|| *index.get(&ids));
    let id = match op {
        Op::Finish(index) => pick(index, model.running.clone())?,
        Op::Cancel(index) => pick(index, real.handles.keys().copied().collect())?,
        Op::DropReserver(index) => pick(index, model.reservers.iter().copied().collect())?,
        Op::DropEnqueuer(index) => pick(index, model.enqueuers())?,
        Op::DropRun(index) => {
            let waiting = model.waiters.iter().chain(model.overflow()).map(|job| job.id);
            pick(index, waiting.collect()).filter(|id| real.runs.contains_key(id))?
        }
        // A task takes the number and the kind of its permit.
        Op::SpendPermit | Op::DropPermit => *model.permits.last()?,
        // With a backlog the newcomer could not have a thread for it to take anyway.
        Op::SubmitOverdue
            if model.state != State::Running
                || !model.has_capacity()
                || !model.queue.is_empty() =>
        {
            return None;
        }
        // When a spared task is admitted from the waiters decides whom it overtakes.
        Op::Overload if model.waiters.iter().any(|job| model.spared.contains(&job.id)) => {
            return None;
        }
        // A paused pool sheds nothing.
        Op::Overload if model.is_paused => return None,
        _ => new_id,
    };
    Some(Step { op, id, kind: model.kinds.get(&id).copied().unwrap_or(kind) })
}

fn settings() -> ProptestConfig {
    let defaults = ProptestConfig::default();
    let rng_seed =
        if defaults.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { defaults.rng_seed };
    // A mismatch shows only as a wait that runs out, so shrinking is slow.
    ProptestConfig { rng_seed, failure_persistence: None, max_shrink_time: 60_000, ..defaults }
}

/// Counts the steps of all cases.
#[derive(Default)]
struct Steps {
    taken: Count,
    /// Those whose outcome depends on timing.
    skipped: Count,
}

fn run_case(config: Config, kinds: usize, ops: &[(Op, usize)], steps: &Steps) -> TestCaseResult {
    Real::prime_permits();
    let pool = ThreadPool::builder().name(NAME).config(config).build().unwrap();
    let lanes = KEYS.map(|(limit, capacity)| pool.lanes(limit, capacity));
    // Keys that stay in use are listed in this order.
    let _in_use = lanes.each_ref().map(|lanes| lanes.task(()));
    let mut real = Real::new(&pool, &lanes);
    let mut model = Model::new(config);
    for (id, &(op, kind)) in ops.iter().enumerate() {
        let Some(step) = step(op, id, kind % kinds, &real, &model) else { continue };
        let next = model.after(step);
        if next.depends_on_timing {
            steps.skipped.add();
            continue;
        }
        steps.taken.add();
        if op.needs_capacity() && model.state == State::Running && model.must_pass_queue() {
            real.await_leave_to_pass(id, step.kind);
        }
        real.apply(step, &model, &next);
        model = next;
        let (expected, start) = (model.view(), Instant::now());
        while real.view() != expected {
            if start.elapsed() > PATIENCE {
                prop_assert_eq!(real.view(), expected.clone(), "after step {}: {:?}", id, op);
            }
            thread::sleep(Duration::from_micros(50));
        }
        if matches!(op, Op::Finish(_) | Op::SubmitOverdue) && model.free() > 0 {
            real.await_workers();
        }
    }
    Ok(())
}

#[test]
fn the_pool_and_the_model_agree() {
    let ops = prop::collection::vec((ops(), 0..KINDS), 1..80);
    let cases = (configs(), select(vec![1, KINDS]), ops);
    let steps = Steps::default();
    let mut runner = TestRunner::new(settings());
    let result = runner.run(&cases, |(config, kinds, ops)| run_case(config, kinds, &ops, &steps));
    if let Err(failure) = result {
        panic!("{failure}");
    }
    let taken = steps.taken.get();
    let skipped = steps.skipped.get();
    println!("{taken} steps were taken and {skipped} skipped");
    assert!(skipped <= most_skipped(taken), "{skipped} steps were skipped, and {taken} taken");
}

/// A model that left most steps to timing would agree with any pool. The constant allows for chance
/// in a run of few cases.
fn most_skipped(taken: usize) -> usize {
    taken / 25 + 20
}
