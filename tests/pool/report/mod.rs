//! What a pool says about itself: its stats, listings and profile.

mod profile;
mod stats;
