//! Adaptive spinning.

use std::time::Duration;

use crate::clock::Moment;
use crate::signal::Signal;

const LIMIT: Duration = Duration::from_micros(50);

pub(super) struct Spinner {
    enabled: bool,
    pays: bool,
}

impl Spinner {
    pub(super) fn new(enabled: bool) -> Spinner {
        Spinner { enabled: enabled && crate::sync::MAY_SPIN, pays: false }
    }

    pub(super) fn learn(&mut self, gap: Duration) {
        self.pays = gap < LIMIT;
    }

    pub(super) fn spin(&self, signal: &Signal, since: Moment) {
        while self.enabled && self.pays && Moment::now().since(since) < LIMIT {
            for _ in 0..64 {
                if signal.is_raised() {
                    return;
                }
                std::hint::spin_loop();
            }
            std::thread::yield_now();
        }
    }
}
