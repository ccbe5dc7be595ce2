//! Threads, locks and time: std's, or loom's under `--cfg surgepool_loom`.

#[cfg(surgepool_loom)]
#[path = "model.rs"]
mod backend;
#[cfg(not(surgepool_loom))]
#[path = "native.rs"]
mod backend;

use std::sync::PoisonError;

pub(crate) use backend::{Condvar, MutexGuard, Parker, atomic, cpus, elapsed, thread};
pub(crate) use backend::{IS_MODEL, MOST_SEARCHING, per_thread};

/// A mutex without poisoning: the crate runs no user code while it holds a lock.
pub(crate) struct Mutex<T>(backend::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Mutex<T> {
        Mutex(backend::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: Default> Default for Mutex<T> {
    fn default() -> Mutex<T> {
        Mutex::new(T::default())
    }
}
