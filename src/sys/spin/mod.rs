//! Waiting without sleeping.
//!
//! Sleeping and being woken costs two threads a system call each, and tens of microseconds of
//! delay. A spin avoids that if the wait is short, and wastes CPU if it is not. No spin affects
//! correctness.

mod caller;
mod worker;

use std::hint::spin_loop;

pub(crate) use caller::{for_other_end, for_result};
pub(crate) use worker::for_task;

fn pause() {
    for _ in 0..4 {
        spin_loop();
    }
}
