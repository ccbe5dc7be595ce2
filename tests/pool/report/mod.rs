//! What a pool says about itself: its stats, listings and profile.

mod oldest_wait;
mod profile;
mod refusals;
mod stats;
