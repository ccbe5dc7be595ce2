//! An interrupt callback, which fires at most once and never after it is disarmed.

use std::mem;
use std::sync::{Arc, PoisonError};

use crate::sys::contain::contain;
use crate::sys::sync::thread::{self, ThreadId};
use crate::sys::sync::{Condvar, Mutex};

enum Stage {
    Armed(Box<dyn FnOnce() + Send>),
    Firing(ThreadId),
    Spent,
}

pub(crate) struct Callback {
    stage: Mutex<Stage>,
    spent: Condvar,
}

impl Callback {
    pub(crate) fn new(f: impl FnOnce() + Send + 'static) -> Arc<Callback> {
        Arc::new(Callback { stage: Mutex::new(Stage::Armed(Box::new(f))), spent: Condvar::new() })
    }

    /// Calls the callback if it is still armed. At most one thread calls this.
    pub(super) fn fire(&self) {
        let firing = Stage::Firing(thread::current().id());
        let mut stage = self.stage.lock();
        let Stage::Armed(f) = mem::replace(&mut *stage, Stage::Spent) else { return };
        *stage = firing;
        drop(stage);
        contain("an interrupt callback", f);
        *self.stage.lock() = Stage::Spent;
        self.spent.notify_all();
    }

    /// Prevents the callback from firing. If another thread is running it, waits until it returns.
    pub(crate) fn disarm(&self) {
        let mut stage = self.stage.lock();
        while matches!(*stage, Stage::Firing(id) if id != thread::current().id()) {
            stage = self.spent.wait(stage).unwrap_or_else(PoisonError::into_inner);
        }
        let unfired = mem::replace(&mut *stage, Stage::Spent);
        drop(stage);
        crate::sys::contain::drop_contained(unfired);
    }
}
