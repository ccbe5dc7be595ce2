//! A user's value whose destructor may block, and so must run on the pool.

use std::sync::Arc;

use crate::ThreadPool;
use crate::engine::Engine;
use crate::pool::submit_without_policy;
use crate::sys::contain::drop_contained;
use crate::task::{Options, WhenFull, current};

/// What a stream, reader or writer needs in order to submit its tasks.
#[derive(Clone)]
pub(super) struct Spawner {
    pub(super) engine: Arc<Engine>,
    pub(super) options: Options,
}

impl Spawner {
    pub(super) fn new(pool: &ThreadPool, options: Options) -> Spawner {
        Spawner { engine: Arc::clone(pool.engine()), options: pool.giving_way_if_shedding(options) }
    }
}

/// Makes sure that a value is dropped on a worker of the pool. If the wrapper is dropped on any
/// other thread, it submits a task that drops the value. A pool that has been shut down refuses
/// that task, and the value is then dropped on the current thread.
pub(super) struct OnPool<T> {
    value: Option<T>,
    pub(super) spawner: Spawner,
    /// A function pointer, so that the `Drop` impl needs no `T: Send + 'static` bound.
    drop_on_pool: fn(&Spawner, T),
}

impl<T: Send + 'static> OnPool<T> {
    pub(super) fn new(value: T, spawner: Spawner) -> OnPool<T> {
        let drop_on_pool = |Spawner { engine, options }: &Spawner, value: T| {
            let mut options = options.clone();
            options.extras().is_continuation = true;
            options.extras().is_clean_up = true;
            submit_without_policy(engine, options, WhenFull::Exceed, move || drop_contained(value));
        };
        OnPool { value: Some(value), spawner, drop_on_pool }
    }
}

impl<T> OnPool<T> {
    pub(super) fn take(&mut self) -> T {
        self.value.take().expect("the value has not been taken")
    }

    pub(super) fn put(&mut self, value: T) {
        self.value = Some(value);
    }

    pub(super) fn get_mut(&mut self) -> &mut T {
        self.value.as_mut().expect("the value has not been taken")
    }

    pub(super) fn get(&self) -> &T {
        self.value.as_ref().expect("the value has not been taken")
    }
}

impl<T> Drop for OnPool<T> {
    fn drop(&mut self) {
        let Some(value) = self.value.take() else { return };
        if std::mem::needs_drop::<T>() && !current::is_worker_of(&self.spawner.engine.shared) {
            (self.drop_on_pool)(&self.spawner, value);
        } else {
            drop(value);
        }
    }
}
