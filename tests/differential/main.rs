//! Runs generated programs on a runtime's pool and on pools of one's own, with tokio's
//! `spawn_blocking` as the oracle.
//!
//! `DIFFERENTIAL_PROGRAMS` is how many programs to run, and `DIFFERENTIAL_SEED` is the seed of the
//! first. A seed alone replays one program. A seed fixes the program but not the OS's scheduling, so
//! `DIFFERENTIAL_REPEATS` runs each program that many times.
//!
//! To add an ingredient, give it a variant in `program`, a chance in `generate` and a meaning in
//! `run`. If it changes how a task may end, say so in `check`.

mod check;
mod generate;
mod ledger;
mod program;
mod run;
#[path = "../support/mod.rs"]
mod support;
mod target;

use program::Program;
use run::run;
use target::Target;

const DEFAULT_PROGRAMS: u64 = 64;

fn setting(name: &str) -> Option<u64> {
    let value = std::env::var(name).ok()?;
    Some(value.parse().unwrap_or_else(|_| panic!("{name} is {value:?}, not a whole number")))
}

fn run_on_all(program: &Program) -> Result<(), String> {
    let oracle = run(program, Target::Tokio);
    check::outcome(program, Target::Tokio, &oracle)
        .map_err(|fault| format!("on tokio, so the generator or a check is wrong: {fault}"))?;
    for target in [Target::RuntimesPool, Target::OwnPool, Target::OwnPoolWithCpuLimit] {
        let found = run(program, target);
        check::outcome(program, target, &found)
            .and_then(|()| check::accepted_tasks_ran(program, target, &found))
            .and_then(|()| check::agreement(program, &oracle, &found))
            .map_err(|fault| format!("on {target:?}: {fault}"))?;
    }
    Ok(())
}

#[test]
fn generated_programs_end_as_they_do_on_tokio() {
    let seed = setting("DIFFERENTIAL_SEED");
    let programs = setting("DIFFERENTIAL_PROGRAMS").or(seed.map(|_| 1)).unwrap_or(DEFAULT_PROGRAMS);
    let repeats = setting("DIFFERENTIAL_REPEATS").unwrap_or(1);
    for seed in (0..programs).map(|n| seed.unwrap_or(0).wrapping_add(n)) {
        let program = generate::program(seed);
        // The first fault ends the test, since a hung program keeps its threads.
        if let Err(fault) = (0..repeats).try_for_each(|_| run_on_all(&program)) {
            panic!("{program}\nDIFFERENTIAL_SEED={seed} failed {fault}");
        }
    }
}
