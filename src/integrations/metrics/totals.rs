//! Combining the gauges of the pools that have the same name and recorder, and so share series.
//!
//! Every total moves by differences, which come out right in whatever order threads report them.
//! A pool that has finished has taken back all that it added.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use metrics::Gauge;

use super::series::{Handles, LEVELS};
use crate::stats::Figures;
use crate::sys::clock::Moment;

/// A difference for each of `LEVELS`.
pub(super) type Steps = [i64; LEVELS.len()];

/// A pool's name, and the address of its recorder.
type Key = (String, usize);

static ALL: Mutex<BTreeMap<Key, Weak<Totals>>> = Mutex::new(BTreeMap::new());

pub(super) struct Totals {
    key: Key,
    levels: [AtomicI64; LEVELS.len()],
    /// An unbounded queue counts as `usize::MAX`.
    queue_capacity: Mutex<i128>,
    /// How many pools' oldest waits began at each time. A count is negative while the report of a
    /// wait's end has overtaken that of its start.
    waits: Mutex<BTreeMap<Moment, i64>>,
    /// The earliest of `waits`, or `Moment::NEVER`.
    oldest_wait: AtomicU64,
    /// Set once the series have been registered again. A series may then have restarted from zero,
    /// so gauges must be set to their totals instead of moved by differences.
    is_renewed: AtomicBool,
}

impl Totals {
    pub(super) fn shared(pool: &str, recorder: usize) -> Arc<Totals> {
        let key = (pool.to_owned(), recorder);
        let mut all = lock(&ALL);
        if let Some(totals) = all.get(&key).and_then(Weak::upgrade) {
            return totals;
        }
        let totals = Arc::new(Totals {
            key: key.clone(),
            levels: Default::default(),
            queue_capacity: Mutex::default(),
            waits: Mutex::default(),
            oldest_wait: AtomicU64::new(Moment::NEVER.0),
            is_renewed: AtomicBool::new(false),
        });
        all.insert(key, Arc::downgrade(&totals));
        totals
    }

    /// Adds a pool's change, which the caller must then `show`. This calls no user code.
    pub(super) fn add(&self, before: &Figures, after: &Figures) -> Steps {
        let mut steps = Steps::default();
        for (index, (_, _, read)) in LEVELS.iter().enumerate() {
            steps[index] = read(after) as i64 - read(before) as i64;
            if steps[index] != 0 {
                self.levels[index].fetch_add(steps[index], SeqCst);
            }
        }
        if before.queue_capacity != after.queue_capacity {
            *lock(&self.queue_capacity) +=
                after.queue_capacity as i128 - before.queue_capacity as i128;
        }
        if before.oldest_waiting_since != after.oldest_waiting_since {
            self.replace_wait(before.oldest_waiting_since, after.oldest_waiting_since);
        }
        steps
    }

    fn replace_wait(&self, old: Option<Moment>, new: Option<Moment>) {
        let mut waits = lock(&self.waits);
        for (since, step) in [(old, -1), (new, 1)] {
            let Some(since) = since else { continue };
            match waits.entry(since) {
                Entry::Vacant(entry) => _ = entry.insert(step),
                Entry::Occupied(entry) if *entry.get() == -step => _ = entry.remove(),
                Entry::Occupied(mut entry) => *entry.get_mut() += step,
            }
        }
        let oldest = waits.iter().find(|(_, count)| **count > 0);
        self.oldest_wait.store(oldest.map_or(Moment::NEVER.0, |(since, _)| since.0), SeqCst);
    }

    /// Updates the gauges that a change has moved.
    pub(super) fn show(&self, before: &Figures, after: &Figures, steps: &Steps, handles: &Handles) {
        for (index, &step) in steps.iter().enumerate() {
            if step == 0 {
                continue;
            }
            if !self.is_renewed.load(SeqCst) {
                handles.levels[index].increment(step as f64);
            }
            // A renewal that began during the increment has counted this step already.
            if self.is_renewed.load(SeqCst) {
                self.show_level(index, handles);
            }
        }
        if before.queue_capacity != after.queue_capacity {
            self.show_queue_capacity(handles);
        }
        if before.oldest_waiting_since != after.oldest_waiting_since {
            self.show_oldest_wait(handles);
        }
    }

    /// Sets every gauge, since the series may have restarted from zero.
    pub(super) fn show_renewed(&self, handles: &Handles) {
        self.is_renewed.store(true, SeqCst);
        for index in 0..LEVELS.len() {
            self.show_level(index, handles);
        }
        self.show_queue_capacity(handles);
        self.show_oldest_wait(handles);
    }

    fn show_level(&self, index: usize, handles: &Handles) {
        set(&handles.levels[index], || self.levels[index].load(SeqCst), |total| total as f64);
    }

    fn show_queue_capacity(&self, handles: &Handles) {
        let value = |total| if total >= usize::MAX as i128 { f64::INFINITY } else { total as f64 };
        set(&handles.queue_capacity, || *lock(&self.queue_capacity), value);
    }

    fn show_oldest_wait(&self, handles: &Handles) {
        let value = |since| if since == Moment::NEVER { 0.0 } else { handles.unix_time(since) };
        set(&handles.oldest_wait, || Moment(self.oldest_wait.load(SeqCst)), value);
    }
}

impl Drop for Totals {
    fn drop(&mut self) {
        let mut all = lock(&ALL);
        // A new pool may have put its own totals here since the last reference to these went.
        if all.get(&self.key).is_some_and(|totals| totals.strong_count() == 0) {
            all.remove(&self.key);
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Sets `gauge` to the value of what `read` gives. Repeats until that is unchanged, so that racing
/// threads cannot leave a stale value.
fn set<T: Copy + PartialEq>(gauge: &Gauge, read: impl Fn() -> T, value: impl Fn(T) -> f64) {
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
