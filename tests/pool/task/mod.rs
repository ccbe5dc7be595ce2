//! What a task carries from its submitter, and the pools that a program does not build itself.

mod configure;
mod context;
mod global;
mod large;
mod paused_clock;
mod spans;
