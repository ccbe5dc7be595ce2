//! The backend without the `metrics` feature, which records nothing.

use std::time::Duration;

use crate::Stats;
use crate::task::Kind;

pub(crate) const ENABLED: bool = false;

pub(crate) struct Metrics;

impl Metrics {
    pub(crate) fn register(_pool: &str) -> Metrics {
        Metrics
    }

    pub(crate) fn set_by_kind(&self, _on: bool) {}

    pub(crate) fn record_change(&self, _before: &Stats, _after: &Stats) {}

    pub(crate) fn record_posted(&self, _is_waiting: bool) {}

    pub(crate) fn record_wait(&self, _kind: Kind, _queued: Duration, _in_all: Duration) {}

    pub(crate) fn record_run(&self, _kind: Kind, _time: Duration) {}
}
