//! Combining the gauges of the pools that have the same name and recorder, and so share series.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{SystemTime, UNIX_EPOCH};

use metrics::Gauge;

use super::series::{Handles, LEVELS};
use crate::stats::Figures;
use crate::sys::clock::Moment;

/// A value, or a difference, for each of `LEVELS`.
pub(super) type Levels = [i64; LEVELS.len()];

/// One pool's figures that cannot move by differences, so that only its latest report counts.
#[derive(Clone, Copy, Default, PartialEq)]
struct Latest {
    queue_capacity: usize,
    oldest_waiting_since: Option<Moment>,
}

pub(super) struct Totals {
    name: String,
    /// The address of the recorder, or 0 for the pools that have none yet.
    recorder: usize,
    levels: [AtomicI64; LEVELS.len()],
    /// By the id of each pool's `Share`.
    latest: Mutex<BTreeMap<u64, Latest>>,
    /// Set once the series have been registered again. A series may then have restarted from zero,
    /// so gauges must be set to their totals as well as moved by differences.
    is_renewed: AtomicBool,
}

impl Totals {
    fn shared(name: &str, recorder: usize) -> Arc<Totals> {
        static ALL: Mutex<Vec<Weak<Totals>>> = Mutex::new(Vec::new());
        let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|totals| totals.strong_count() > 0);
        for totals in all.iter().filter_map(Weak::upgrade) {
            if totals.name == name && totals.recorder == recorder {
                return totals;
            }
        }
        let totals = Arc::new(Totals {
            name: name.to_owned(),
            recorder,
            levels: Default::default(),
            latest: Mutex::default(),
            is_renewed: false.into(),
        });
        all.push(Arc::downgrade(&totals));
        totals
    }

    fn add(&self, steps: Levels) {
        for (level, step) in self.levels.iter().zip(steps) {
            if step != 0 {
                level.fetch_add(step, SeqCst);
            }
        }
    }

    fn latest(&self) -> MutexGuard<'_, BTreeMap<u64, Latest>> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Shows `steps`, which have been added to the totals already.
    pub(super) fn show_steps(&self, steps: Levels, handles: &Handles) {
        for (index, step) in steps.into_iter().enumerate() {
            if step == 0 {
                continue;
            }
            handles.levels[index].increment(step as f64);
            if self.is_renewed.load(SeqCst) {
                self.show_level(index, handles);
            }
        }
    }

    pub(super) fn note_renewal(&self) {
        self.is_renewed.store(true, SeqCst);
    }

    pub(super) fn show_all(&self, handles: &Handles) {
        for index in 0..LEVELS.len() {
            self.show_level(index, handles);
        }
        self.show_queue_capacity(handles);
        self.show_oldest_wait(handles);
    }

    fn show_level(&self, index: usize, handles: &Handles) {
        show(&handles.levels[index], || self.levels[index].load(SeqCst), |total| total as f64);
    }

    pub(super) fn show_queue_capacity(&self, handles: &Handles) {
        let total = || {
            let pools = self.latest();
            pools.values().map(|pool| pool.queue_capacity).fold(0, usize::saturating_add)
        };
        let value = |total| if total == usize::MAX { f64::INFINITY } else { total as f64 };
        show(&handles.queue_capacity, total, value);
    }

    pub(super) fn show_oldest_wait(&self, handles: &Handles) {
        let oldest = || self.latest().values().filter_map(|pool| pool.oldest_waiting_since).min();
        show(&handles.oldest_wait, oldest, |since| since.map_or(0.0, unix_time));
    }
}

/// Sets `gauge` to the value of what `read` gives. Repeats until that is unchanged, so that racing
/// threads cannot leave a stale value.
fn show<T: Copy + PartialEq>(gauge: &Gauge, read: impl Fn() -> T, value: impl Fn(T) -> f64) {
    let mut shown = None;
    loop {
        let total = read();
        if shown == Some(total) {
            return;
        }
        gauge.set(value(total));
        shown = Some(total);
    }
}

/// Counts back from the present, because the wall clock may have been set since the process began.
fn unix_time(moment: Moment) -> f64 {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    now.saturating_sub(Moment::now().since(moment)).as_secs_f64()
}

/// One pool's part of a `Totals`.
pub(super) struct Share {
    id: u64,
    totals: Arc<Totals>,
    levels: Levels,
    latest: Latest,
    /// The serial number of the figures that `latest` came from.
    serial: u64,
}

impl Share {
    pub(super) fn new(name: &str, recorder: usize) -> Share {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Share {
            id: NEXT_ID.fetch_add(1, SeqCst),
            totals: Totals::shared(name, recorder),
            levels: Levels::default(),
            latest: Latest::default(),
            serial: 0,
        }
    }

    pub(super) fn totals(&self) -> Arc<Totals> {
        Arc::clone(&self.totals)
    }

    /// Every thread that reports a change shows it afterwards, even if it has been overtaken.
    pub(super) fn record(&mut self, steps: Levels, after: &Figures) {
        for (level, step) in self.levels.iter_mut().zip(steps) {
            *level += step;
        }
        self.totals.add(steps);

        if after.serial < self.serial {
            return;
        }
        self.serial = after.serial;
        let latest = Latest {
            queue_capacity: after.queue_capacity,
            oldest_waiting_since: after.oldest_waiting_since,
        };
        if latest != self.latest {
            self.latest = latest;
            self.totals.latest().insert(self.id, latest);
        }
    }

    /// Moves this share to the totals of the pools that report to `recorder`.
    pub(super) fn move_to(&mut self, recorder: usize) {
        if self.totals.recorder == recorder {
            return;
        }
        self.withdraw();
        self.totals = Totals::shared(&self.totals.name, recorder);
        self.totals.add(self.levels);
        self.totals.latest().insert(self.id, self.latest);
    }

    fn withdraw(&self) {
        self.totals.add(self.levels.map(|level| -level));
        self.totals.latest().remove(&self.id);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.withdraw();
    }
}
