//! Runs the guide's samples that need features, or crates that surgepool's own tests should not build.

#[cfg(doctest)]
#[doc = include_str!("../../src/guide/in_a_service.md")]
mod in_a_service {}

#[cfg(doctest)]
#[doc = include_str!("../../src/guide/recipes.md")]
mod recipes {}
