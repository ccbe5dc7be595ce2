//! Telling whether there is a recorder, and which one it is. The `metrics` crate has no call for
//! that. With no recorder, it falls back on a recorder that does nothing, which is a `static` of no
//! size.

use std::cell::Cell;
use std::ptr;

use metrics::IntoF64;

use super::series::{LEVELS, register_gauge};

/// Identifies the recorder that this thread would register with.
pub(super) fn address() -> usize {
    metrics::with_recorder(|recorder| ptr::from_ref(recorder).addr())
}

/// Whether this thread certainly has a recorder. This calls no user code.
#[inline]
pub(super) fn is_present() -> bool {
    metrics::with_recorder(|recorder| {
        // A global recorder of no size is boxed, and the address of such a box is its alignment.
        // The fallback is a `static`, and has a real address.
        let is_empty_box = ptr::from_ref(recorder).addr() == align_of_val(recorder);
        size_of_val(recorder) > 0 || is_empty_box
    })
}

/// Whether this thread's recorder gives out working gauges. This finds a local recorder of no size,
/// which `is_present` misses.
pub(super) fn keeps_gauges(pool: &str) -> bool {
    /// A zero that notes being read, which a gauge does only if it has somewhere to put it.
    struct Zero<'a>(&'a Cell<bool>);

    impl IntoF64 for Zero<'_> {
        fn into_f64(self) -> f64 {
            self.0.set(true);
            0.0
        }
    }

    let is_read = Cell::new(false);
    let (name, help, _) = LEVELS[0];
    register_gauge(name, help, pool).increment(Zero(&is_read));
    is_read.get()
}
