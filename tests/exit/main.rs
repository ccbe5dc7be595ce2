//! What a runtime's drop, and so the end of `main`, waits for.

#[path = "../support/events.rs"]
mod events;
#[path = "../support/process.rs"]
mod process;
#[path = "../support/mod.rs"]
mod support;

mod case;
mod flows;
mod follow_ups;
mod patience;
mod pause;
mod programs;
mod races;
mod tasks;
mod threads;
mod tokios_side;
mod workers;
