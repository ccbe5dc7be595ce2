//! The switch for checks that only this crate's own tests pay for.

use std::cell::Cell;

use super::sync::per_thread;

/// `.cargo/config.toml` sets the variable, so it is unset when the crate is built as a dependency.
pub(crate) const ENABLED: bool =
    cfg!(debug_assertions) && option_env!("SURGEPOOL_CHECK_INVARIANTS").is_some();

per_thread! {
    static IS_IN_TRANSITION: Cell<bool> = Cell::new(false);
}

/// Tells `DropCheck` whether this thread is making a transition of a pool's machine.
#[inline]
pub(crate) fn set_in_transition(is_in: bool) {
    if ENABLED {
        _ = IS_IN_TRANSITION.try_with(|flag| flag.set(is_in));
    }
}

/// Part of a task. Panics if the task is freed during a transition, where its captures' destructors
/// would run under the pool's lock.
pub(crate) struct DropCheck;

impl Drop for DropCheck {
    #[inline]
    fn drop(&mut self) {
        if ENABLED && !std::thread::panicking() {
            assert!(IS_IN_TRANSITION.try_with(Cell::get).ok() != Some(true), "invariant 5");
        }
    }
}
