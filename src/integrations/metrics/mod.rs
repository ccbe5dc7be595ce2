//! Reporting a pool's figures to the `metrics` crate's recorder.

mod series;
mod totals;

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};
use std::time::Duration;

use crate::engine::Metrics;
use crate::stats::Figures;
use crate::sys::clock::Moment;
use crate::sys::contain::contain;
use crate::task::Kind;
use series::{COUNTERS, Handles, Histograms, KIND_HISTOGRAMS, LEVELS};
use totals::{Share, Totals};

const RECORDER: &str = "the metrics recorder";

/// An exporter may drop an idle time series, after which updates through the old handle are lost.
/// So a change that comes this long after the last registration registers every series again.
const RENEWAL: Duration = Duration::from_secs(1);

struct PoolMetrics {
    name: String,
    share: Mutex<Share>,
    /// `None` if the recorder panicked while registering.
    registration: RwLock<Option<Arc<Registration>>>,
    renew_at: AtomicU64,
    /// The recorder that `registration` came from.
    recorder: AtomicUsize,
    /// Whether to report each kind's times too.
    is_by_kind: AtomicBool,
}

/// One recorder's handles, and the totals that its gauges show.
struct Registration {
    handles: Handles,
    totals: Arc<Totals>,
}

/// The address of the recorder that this thread would register with, or 0 if there may be none. The
/// facade's no-op recorder has no size, and cannot be told from another such recorder.
fn current_recorder() -> usize {
    metrics::with_recorder(|recorder| {
        if size_of_val(recorder) == 0 {
            return 0;
        }
        std::ptr::from_ref(recorder).addr()
    })
}

pub(crate) fn register(pool: &str) -> Box<dyn Metrics> {
    let recorder = current_recorder();
    let share = Share::new(pool, recorder);
    let register = || Registration { handles: Handles::register(pool), totals: share.totals() };
    Box::new(PoolMetrics {
        name: pool.to_owned(),
        registration: RwLock::new(contain(RECORDER, register).map(Arc::new)),
        share: Mutex::new(share),
        recorder: recorder.into(),
        is_by_kind: false.into(),
        renew_at: AtomicU64::new((Moment::now() + RENEWAL).0),
    })
}

impl Metrics for PoolMetrics {
    /// Levels move by differences, which come out right in whatever order threads report them.
    fn record_change(&self, before: &Figures, after: &Figures) {
        if before.serial == after.serial && !self.has_found_recorder() {
            return;
        }
        let steps = LEVELS.map(|(_, _, read)| read(after) as i64 - read(before) as i64);
        // This comes first, so that a renewal which replaces the handles below shows the change.
        self.share().record(steps, after);
        self.record(|Registration { handles, totals }| {
            totals.show_steps(steps, handles);
            if before.queue_capacity != after.queue_capacity {
                totals.show_queue_capacity(handles);
            }
            if before.oldest_waiting_since != after.oldest_waiting_since {
                totals.show_oldest_wait(handles);
            }
            for (counter, (_, _, read)) in handles.counters.iter().zip(COUNTERS) {
                let step = read(&after.stats) - read(&before.stats);
                if step != 0 {
                    counter.increment(step);
                }
            }
        });
    }

    fn set_by_kind(&self, on: bool) {
        self.is_by_kind.store(on, SeqCst);
    }

    fn record_wait(&self, kind: Kind, queued: Duration, in_all: Duration) {
        self.record(|Registration { handles, .. }| {
            handles.pool.wait.record(queued);
            if let Some(histograms) = self.histograms_of(kind, handles) {
                histograms.wait.record(in_all);
            }
        });
    }

    fn record_run(&self, kind: Kind, time: Duration) {
        self.record(|Registration { handles, .. }| {
            handles.pool.run.record(time);
            if let Some(histograms) = self.histograms_of(kind, handles) {
                histograms.run.record(time);
            }
        });
    }
}

impl PoolMetrics {
    /// `None` if the pool keeps no profile. Also `None` if the pool's recorder is local to the thread
    /// that built the pool, since no other thread can register a series with that recorder.
    fn histograms_of(&self, kind: Kind, handles: &Handles) -> Option<Arc<Histograms>> {
        if !self.is_by_kind.load(SeqCst) {
            return None;
        }
        let known = handles.kinds.read().unwrap_or_else(PoisonError::into_inner).get(kind).cloned();
        if known.is_some() || current_recorder() != self.recorder.load(SeqCst) {
            return known;
        }
        let labels = [("pool", self.name.clone()), ("kind", kind.label())];
        let new = Arc::new(Histograms::register(KIND_HISTOGRAMS, &labels));
        let mut kinds = handles.kinds.write().unwrap_or_else(PoisonError::into_inner);
        kinds.entry_with(kind, || Arc::clone(&new));
        drop(kinds);
        Some(new)
    }

    fn share(&self) -> MutexGuard<'_, Share> {
        self.share.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn record(&self, f: impl FnOnce(&Registration)) {
        contain(RECORDER, || {
            self.renew_if_due();
            let current = self.registration.read().unwrap_or_else(PoisonError::into_inner).clone();
            if let Some(registration) = &current {
                f(registration);
            }
        });
    }

    /// Whether the pool was built with no recorder, and there is one now.
    fn has_found_recorder(&self) -> bool {
        self.recorder.load(SeqCst) == 0 && current_recorder() != 0
    }

    /// Every thread that finds the renewal due performs it, so no thread records through old
    /// handles.
    fn renew_if_due(&self) {
        let now = Moment::now();
        let known = self.recorder.load(SeqCst);
        let current = current_recorder();
        // A recorder may be installed after the pool is built. One that was local to the pool's
        // builder cannot be reached from here.
        let is_due =
            if current == known { now.0 >= self.renew_at.load(SeqCst) } else { known == 0 };
        if !is_due {
            return;
        }
        let handles = Handles::register(&self.name);

        // One lock covers these steps, so that the share, the handles and `recorder` agree.
        let mut registration = self.registration.write().unwrap_or_else(PoisonError::into_inner);
        self.share().move_to(current);
        let new = Arc::new(Registration { handles, totals: self.share().totals() });
        new.totals.note_renewal();
        let _old = registration.replace(Arc::clone(&new));
        self.renew_at.store((now + RENEWAL).0, SeqCst);
        self.recorder.store(current, SeqCst);
        drop(registration);

        new.totals.show_all(&new.handles);
        // Adding 0 keeps the exporter from dropping a rarely used counter while the pool is in use.
        for counter in &new.handles.counters {
            counter.increment(0);
        }
    }
}
