//! The CPU limit in the machine. `rule.rs` tests the rule alone, as a module of that file.

#![cfg(target_os = "linux")]

mod machine;
mod simulation;
mod warm;

use crate::engine::testing::*;
