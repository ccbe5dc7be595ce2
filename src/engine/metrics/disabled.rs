//! The backend without the `metrics` feature, which records nothing.

use std::time::Duration;

use crate::Stats;

pub(crate) const ENABLED: bool = false;

pub(crate) struct Metrics;

impl Metrics {
    pub(crate) fn register(_pool: &str) -> Metrics {
        Metrics
    }

    pub(crate) fn record_change(&self, _before: &Stats, _after: &Stats) {}

    pub(crate) fn record_posted(&self, _is_waiting: bool) {}

    pub(crate) fn record_wait(&self, _time: Duration) {}

    pub(crate) fn record_run(&self, _time: Duration) {}
}
