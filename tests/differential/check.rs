//! What must be true of a program's outcome.

use crate::ledger::{Joined, Outcome, Record};
use crate::program::*;
use crate::support::PATIENCE;
use crate::target::Target;

type Checked = Result<(), String>;

macro_rules! ensure {
    ($condition:expr, $($message:tt)*) => {
        if !$condition {
            return Err(format!($($message)*));
        }
    };
}

/// The checks that every target must pass.
pub fn outcome(program: &Program, target: Target, outcome: &Outcome) -> Checked {
    if let Some(failure) = outcome.failure {
        return Err(format!("the program {failure}, with {}", unfinished(outcome)));
    }
    (0..program.tasks.len()).try_for_each(|id| task(program, target, outcome, id))?;
    let Outcome { outlived_runtime, peak, start_order, .. } = outcome;
    // A pool of one's own runs a task that comes too late, but nothing waits for it.
    let is_awaited = |id: &&Id| !(target.is_own_pool() && is_too_late(program, **id));
    let outlived: Vec<_> = outlived_runtime.iter().filter(is_awaited).collect();
    ensure!(
        outlived.is_empty() || !waits_for_tasks(program.setup.ending),
        "the runtime's end did not wait for tasks {outlived:?}"
    );
    // During shutdown, the workers of a multi-thread runtime take tokio's blocking tasks too.
    if program.setup.ending == Ending::AwaitAll || target != Target::Tokio {
        let threads = program.setup.threads();
        ensure!(*peak <= threads, "{peak} tasks ran at once on {threads} threads");
        let top_level = start_order.iter().filter(|id| program.tasks[**id].is_top_level());
        ensure!(threads > 1 || top_level.is_sorted(), "one thread ran tasks as {start_order:?}");
    }
    Ok(())
}

/// Only surgepool promises this. tokio may cancel a task that is queued at shutdown.
pub fn accepted_tasks_ran(program: &Program, target: Target, outcome: &Outcome) -> Checked {
    for (id, record) in outcome.records.iter().enumerate() {
        let is_accepted =
            record.is_submitted && (target.is_own_pool() || !is_too_late(program, id));
        if is_accepted && !program.tasks[id].is_aborted_at_once() {
            ensure!(record.starts == 1, "task {id} came in time and never ran");
        }
    }
    Ok(())
}

/// Compares the tasks whose fate no race decides.
pub fn agreement(program: &Program, oracle: &Outcome, outcome: &Outcome) -> Checked {
    for id in (0..program.tasks.len()).filter(|id| is_certain_to_run(program, *id)) {
        let (expected, found) = (&oracle.records[id], &outcome.records[id]);
        ensure!(found == expected, "task {id} ended as {found:?}, but on tokio as {expected:?}");
    }
    Ok(())
}

fn task(program: &Program, target: Target, outcome: &Outcome, id: Id) -> Checked {
    let (task, found) = (&program.tasks[id], &outcome.records[id]);
    let is_submitted = task.parent.is_none_or(|parent| outcome.records[parent].starts > 0);
    let runs = usize::from(found.starts > 0 || !may_be_cancelled(program, id));
    // A multi-thread runtime that is not waited for drops its tasks a moment later, and only then
    // does the pool learn of the shutdown.
    let may_be_unaware = matches!(program.setup.flavour, Flavour::MultiThread)
        && matches!(program.setup.ending, Ending::ShutdownTimeout(_) | Ending::ShutdownBackground);
    let may_run_late = may_be_unaware || target.is_own_pool();
    ensure!(
        runs == 0 || task.extras.late != Some(Late::AfterRuntime) || may_run_late,
        "task {id} came after the runtime had gone, and ran"
    );
    let spawned_in_drop = task.extras.spawns_in_drop;
    let joined = match (runs, task.panics) {
        (0, _) => Joined::Cancelled,
        (_, true) => Joined::Panic(id),
        (_, false) => Joined::Value(id),
    };
    let joined = (task.handle != HandleUse::Drop).then_some(joined);
    let expected = match is_submitted {
        true => {
            Record { is_submitted, starts: runs, finishes: runs, drops: 1, spawned_in_drop, joined }
        }
        false => Record::default(),
    };
    ensure!(*found == expected, "task {id} ended as {found:?}, not {expected:?}");
    Ok(())
}

/// Whether the task may come after the runtime has closed its blocking pool. Only the plain drop of a
/// current-thread runtime drops the async tasks before that.
fn is_too_late(program: &Program, id: Id) -> bool {
    match program.tasks[id].extras.late {
        None => false,
        Some(Late::FromDestructor) => {
            matches!(program.setup.flavour, Flavour::MultiThread)
                || !matches!(program.setup.ending, Ending::AwaitAll | Ending::Drop)
        }
        Some(Late::AfterRuntime) => true,
    }
}

fn may_be_cancelled(program: &Program, id: Id) -> bool {
    let task = &program.tasks[id];
    match task.handle {
        _ if task.is_aborted_at_once() || task.extras.late.is_some() => true,
        // The main future waits for these to start, and shutdown waits for the main future.
        HandleUse::Join | HandleUse::AbortRunning if task.parent.is_none() => false,
        _ => program.setup.ending != Ending::AwaitAll,
    }
}

fn is_certain_to_run(program: &Program, id: Id) -> bool {
    !may_be_cancelled(program, id)
        && program.tasks[id].parent.is_none_or(|parent| is_certain_to_run(program, parent))
}

fn waits_for_tasks(ending: Ending) -> bool {
    match ending {
        Ending::AwaitAll | Ending::Drop => true,
        Ending::ShutdownTimeout(timeout) => timeout > PATIENCE,
        Ending::ShutdownBackground => false,
    }
}

fn unfinished(outcome: &Outcome) -> String {
    let records = &outcome.records;
    let pending = (0..records.len()).filter(|id| records[*id].is_pending());
    let (running, queued): (Vec<Id>, Vec<Id>) = pending.partition(|id| records[*id].starts > 0);
    format!("tasks [{}] running and [{}] not started", ranges(&running), ranges(&queued))
}

fn ranges(ids: &[Id]) -> String {
    let range = |ids: &[Id]| match ids {
        [id] => id.to_string(),
        _ => format!("{}..{}", ids[0], ids[0] + ids.len()),
    };
    ids.chunk_by(|a, b| a + 1 == *b).map(range).collect::<Vec<_>>().join(", ")
}
