//! Stops tokio's paused test clock from auto-advancing while a pool has tasks.

use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Weak};

use tokio::runtime::{self, Handle, RuntimeFlavor};

use crate::sys::contain::contain;
use crate::sys::sync::Mutex;

/// Keeps a tokio `spawn_blocking` task alive, because tokio does not auto-advance a paused clock
/// while such a task exists. That task returns when the last hold that shares it is dropped.
pub(crate) struct ClockHold {
    _release: Arc<Sender<()>>,
}

/// A pool's shared holds: one for each runtime that has tasks in the pool.
pub(super) struct ClockHolds(Mutex<Vec<(runtime::Id, Weak<Sender<()>>)>>);

impl ClockHolds {
    pub(super) fn new() -> ClockHolds {
        ClockHolds(Mutex::new(Vec::new()))
    }

    pub(super) fn acquire(&self, runtime: &Handle) -> Option<ClockHold> {
        // Only a current-thread runtime's clock can be paused.
        if runtime.runtime_flavor() != RuntimeFlavor::CurrentThread {
            return None;
        }
        for (id, release) in self.0.lock().iter() {
            if let (true, Some(release)) = (*id == runtime.id(), release.upgrade()) {
                return Some(ClockHold { _release: release });
            }
        }
        let (release, released) = mpsc::channel();
        contain("holding the paused clock", || runtime.spawn_blocking(move || released.recv()))?;
        let release = Arc::new(release);
        let mut holds = self.0.lock();
        holds.retain(|(_, old)| old.strong_count() > 0);
        holds.push((runtime.id(), Arc::downgrade(&release)));
        Some(ClockHold { _release: release })
    }
}
