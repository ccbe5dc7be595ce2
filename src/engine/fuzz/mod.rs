//! Random operations on the machine alone, with every feature that can keep a task from starting.
//!
//! A seed fixes the operations and the order of all transitions, so a failure repeats exactly.
//! `FUZZ_SEED` sets the first seed, and `FUZZ_CASES` the number of seeds.

mod checks;
mod operations;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::{self, Thread};

use world::World;

const OPERATIONS: usize = 150;

/// More than a pool ever has workers, counting those that are leaving.
const THREADS: usize = 32;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// The machine tells joiners apart by their threads, which need not be alive.
fn ended_thread() -> Thread {
    thread::spawn(thread::current).join().unwrap()
}

fn run_case(world: &mut World) {
    for _ in 0..OPERATIONS {
        world.operate();
        if world.rng.u8(..6) == 0 {
            world.settle();
        }
    }
    world.finish_all();
}

#[test]
fn every_task_ends_and_none_that_could_start_is_left_waiting() {
    let threads: Vec<_> = (0..THREADS).map(|_| ended_thread()).collect();
    let first = setting("FUZZ_SEED", 0);
    for seed in first..first + setting("FUZZ_CASES", 1000) {
        let mut world = World::new(seed, &threads);
        if catch_unwind(AssertUnwindSafe(|| run_case(&mut world))).is_err() {
            crate::sys::checks::set_in_transition(false);
            panic!("FUZZ_SEED={seed} failed after:\n{}", world.history());
        }
    }
}
