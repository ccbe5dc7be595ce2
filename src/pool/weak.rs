//! A handle that does not keep its pool running.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, Weak};

use super::{ShutdownOnDrop, ThreadPool};

/// Referring to the pool from its own tasks and hooks.
impl ThreadPool {
    /// A handle that does not keep the pool from shutting down on drop. Use it in a periodic task
    /// or a hook that needs its own pool, where a `ThreadPool` would keep the pool running for
    /// ever.
    pub fn downgrade(&self) -> WeakThreadPool {
        WeakThreadPool { handle: Arc::downgrade(&self.handle) }
    }
}

/// Refers to a pool without keeping it running. From [`ThreadPool::downgrade`].
#[derive(Clone)]
pub struct WeakThreadPool {
    handle: Weak<ShutdownOnDrop>,
}

impl WeakThreadPool {
    /// The pool, unless every [`ThreadPool`] handle to it has been dropped. It may be shut down.
    pub fn upgrade(&self) -> Option<ThreadPool> {
        self.handle.upgrade().map(|handle| ThreadPool { handle })
    }
}

impl UnwindSafe for WeakThreadPool {}
impl RefUnwindSafe for WeakThreadPool {}

impl fmt::Debug for WeakThreadPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WeakThreadPool").finish_non_exhaustive()
    }
}
