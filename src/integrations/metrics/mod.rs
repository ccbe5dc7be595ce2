//! Reporting a pool's figures to the `metrics` crate's recorder.

mod recorder;
mod series;
mod totals;

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, PoisonError, RwLock};
use std::time::Duration;

use crate::engine::Metrics;
use crate::stats::Figures;
use crate::sys::clock::Moment;
use crate::sys::contain::{contain, drop_contained};
use crate::task::Kind;
use series::{COUNTERS, Handles, Histograms, KIND_HISTOGRAMS};
use totals::Totals;

const RECORDER: &str = "the metrics recorder";

/// An exporter may drop an idle time series, after which updates through the old handle are lost.
/// So a change that comes this long after the last registration registers every series again.
const RENEWAL: Duration = Duration::from_secs(1);

struct PoolMetrics {
    name: String,
    /// The first recorder that the pool finds is the one that it keeps.
    target: OnceLock<Target>,
    /// `None` until the series have been registered without a panic.
    handles: RwLock<Option<Arc<Handles>>>,
    /// The address of the current `Handles`, or 0. A thread compares its `Cached` with this, and so
    /// needs no lock.
    handles_address: AtomicUsize,
    renew_at: AtomicU64,
    /// Whether to report each kind's times too.
    is_by_kind: AtomicBool,
}

/// A recorder's address, and the totals that its gauges show.
struct Target {
    recorder: usize,
    totals: Arc<Totals>,
}

/// The handles that a thread last used. Fetching them from the pool for each report would write to
/// a lock and a reference count that all the pool's threads share.
#[derive(Default)]
struct Cached {
    handles: Option<Arc<Handles>>,
    kind: LastKind,
}

type LastKind = Option<(Kind, Arc<Histograms>)>;

thread_local! {
    static CACHED: Cell<Option<Box<Cached>>> = const { Cell::new(None) };
}

impl Cached {
    fn address(&self) -> usize {
        self.handles.as_ref().map_or(0, |handles| Arc::as_ptr(handles).addr())
    }
}

impl Drop for Cached {
    /// A handle's destructor is user code, and a panic in a thread-local's would abort.
    fn drop(&mut self) {
        drop_contained((self.handles.take(), self.kind.take()));
    }
}

pub(crate) fn register(pool: &str) -> Box<dyn Metrics> {
    let metrics = PoolMetrics {
        name: pool.to_owned(),
        target: OnceLock::new(),
        handles: RwLock::new(None),
        handles_address: AtomicUsize::new(0),
        renew_at: AtomicU64::new(0),
        is_by_kind: AtomicBool::new(false),
    };
    contain(RECORDER, || {
        if recorder::is_present() || recorder::keeps_gauges(pool) {
            metrics.adopt_recorder();
            metrics.register_series(Moment::now());
        }
    });
    Box::new(metrics)
}

impl Metrics for PoolMetrics {
    fn find_recorder(&self) -> bool {
        if recorder::is_present() {
            self.adopt_recorder();
        }
        self.has_recorder()
    }

    fn has_recorder(&self) -> bool {
        self.target.get().is_some()
    }

    fn set_by_kind(&self, on: bool) {
        self.is_by_kind.store(on, SeqCst);
    }

    fn record_change(&self, before: &Figures, after: &Figures, now: Moment) {
        let Some(Target { totals, .. }) = self.target.get() else { return };
        // This comes first, so that a renewal which replaces the handles below shows the change.
        let steps = totals.add(before, after);
        self.record(now, |handles, _| {
            totals.show(before, after, &steps, handles);
            for (index, (_, _, read)) in COUNTERS.iter().enumerate() {
                let step = read(&after.stats) - read(&before.stats);
                if step != 0 {
                    handles.counters[index].increment(step);
                }
            }
        });
    }

    fn record_wait(&self, kind: Kind, queued: Duration, in_all: Duration, now: Moment) {
        self.record(now, |handles, last_kind| {
            handles.pool.wait.record(queued);
            if let Some(histograms) = self.histograms_of(kind, handles, last_kind) {
                histograms.wait.record(in_all);
            }
        });
    }

    fn record_run(&self, kind: Kind, time: Duration, now: Moment) {
        self.record(now, |handles, last_kind| {
            handles.pool.run.record(time);
            if let Some(histograms) = self.histograms_of(kind, handles, last_kind) {
                histograms.run.record(time);
            }
        });
    }
}

impl PoolMetrics {
    fn adopt_recorder(&self) {
        self.target.get_or_init(|| {
            let recorder = recorder::address();
            Target { recorder, totals: Totals::shared(&self.name, recorder) }
        });
    }

    /// `None` if the pool's recorder is local to another thread, and so cannot register a series
    /// from this one.
    fn reachable_target(&self) -> Option<&Target> {
        self.target.get().filter(|target| target.recorder == recorder::address())
    }

    /// Calls `f` with the current handles, and the histograms of the kind that this thread last ran.
    fn record(&self, now: Moment, f: impl FnOnce(&Handles, &mut LastKind)) {
        contain(RECORDER, || {
            // Every thread that finds the renewal due performs it, so no thread records through
            // old handles.
            if now.0 >= self.renew_at.load(SeqCst) {
                self.renew(now);
            }
            // Take the cache out of its cell, since the recorder may use a pool and so come here
            // again.
            let mut cached = CACHED.try_with(Cell::take).ok().flatten().unwrap_or_default();
            if cached.address() != self.handles_address.load(SeqCst) {
                let handles = self.handles.read().unwrap_or_else(PoisonError::into_inner).clone();
                *cached = Cached { handles, kind: None };
            }
            if let Some(handles) = &cached.handles {
                f(handles, &mut cached.kind);
            }
            _ = CACHED.try_with(|cell| cell.set(Some(cached)));
        });
    }

    #[cold]
    fn renew(&self, now: Moment) {
        let Some(target) = self.reachable_target() else { return };
        let handles = self.register_series(now);
        target.totals.show_renewed(&handles);
        // Adding 0 keeps the exporter from dropping a rarely used counter while the pool is in use.
        for counter in &handles.counters {
            counter.increment(0);
        }
    }

    fn register_series(&self, now: Moment) -> Arc<Handles> {
        let new = Arc::new(Handles::register(&self.name));
        let mut handles = self.handles.write().unwrap_or_else(PoisonError::into_inner);
        let _old = handles.replace(Arc::clone(&new));
        self.handles_address.store(Arc::as_ptr(&new).addr(), SeqCst);
        self.renew_at.store((now + RENEWAL).0, SeqCst);
        // Unlock first, since dropping the old handles runs user code.
        drop(handles);
        new
    }

    /// `None` if the pool keeps no profile, or if the kind's series cannot be registered from here.
    fn histograms_of<'a>(
        &self,
        kind: Kind,
        handles: &Handles,
        last_kind: &'a mut LastKind,
    ) -> Option<&'a Histograms> {
        if !self.is_by_kind.load(SeqCst) {
            return None;
        }
        if last_kind.as_ref().is_none_or(|(last, _)| *last != kind) {
            *last_kind = Some((kind, self.find_histograms(kind, handles)?));
        }
        last_kind.as_ref().map(|(_, histograms)| &**histograms)
    }

    fn find_histograms(&self, kind: Kind, handles: &Handles) -> Option<Arc<Histograms>> {
        let known = handles.kinds.read().unwrap_or_else(PoisonError::into_inner).get(kind).cloned();
        if known.is_some() || self.reachable_target().is_none() {
            return known;
        }
        let labels = [("pool", self.name.clone()), ("kind", kind.label())];
        let new = Arc::new(Histograms::register(KIND_HISTOGRAMS, &labels));
        let mut kinds = handles.kinds.write().unwrap_or_else(PoisonError::into_inner);
        kinds.entry_with(kind, || Arc::clone(&new));
        drop(kinds);
        Some(new)
    }
}
