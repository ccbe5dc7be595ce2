//! Runs the guide's recipes, which need features, or crates that surgepool's own tests should not build.

// One recipe waits for SIGTERM.
#[cfg(all(doctest, unix))]
#[doc = include_str!("../../src/guide/recipes.md")]
mod recipes {}
