//! Runs the guide's recipes, which need features, or crates that surgepool's own tests should not build.

#[cfg(doctest)]
#[doc = include_str!("../../src/guide/recipes.md")]
mod recipes {}
