//! A metrics recorder whose handles are plain atomics, as an exporter's are. To run the rows with
//! it: `RECORDER=1 cargo bench --features metrics`.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use metrics::{Counter, Gauge, Histogram, HistogramFn, Key, KeyName, Metadata, SharedString, Unit};

pub fn install_if_asked() {
    if std::env::var_os("RECORDER").is_some() {
        metrics::set_global_recorder(Atomics::default()).expect("there is no other recorder");
    }
}

#[derive(Default)]
struct Atomics(Mutex<BTreeMap<String, Arc<AtomicU64>>>);

impl Atomics {
    fn series(&self, key: &Key) -> Arc<AtomicU64> {
        Arc::clone(self.0.lock().unwrap().entry(key.to_string()).or_default())
    }
}

/// A histogram that keeps only the sum of its times, in nanoseconds.
struct Sum(Arc<AtomicU64>);

impl HistogramFn for Sum {
    fn record(&self, seconds: f64) {
        self.0.fetch_add((seconds * 1e9) as u64, Relaxed);
    }
}

impl metrics::Recorder for Atomics {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.series(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.series(key))
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::from_arc(Arc::new(Sum(self.series(key))))
    }
}
