//! Refusing tasks that have waited longer than the target delay.

mod fairness;
mod target_delay;
