//! A user's value whose destructor may block, and so belongs on the pool.

use std::sync::Arc;

use crate::engine::Engine;
use crate::pool::submit_without_policy;
use crate::sys::contain::drop_contained;
use crate::task::{Options, WhenFull, current};

/// What a flow needs to submit its turns.
#[derive(Clone)]
pub(super) struct Home {
    pub(super) engine: Arc<Engine>,
    pub(super) options: Options,
}

/// If this is dropped anywhere but on a worker of its pool, a task drops the value. A pool that has
/// been shut down refuses that task, and the value is then dropped here.
pub(super) struct OnPool<T> {
    value: Option<T>,
    pub(super) home: Home,
    /// A function, so that this type needs none of its bounds.
    send_home: fn(&Home, T),
}

impl<T: Send + 'static> OnPool<T> {
    pub(super) fn new(value: T, home: Home) -> OnPool<T> {
        let send_home = |Home { engine, options }: &Home, value: T| {
            let mut options = options.clone();
            options.extras().is_continuation = true;
            submit_without_policy(engine, options, WhenFull::Exceed, move || drop_contained(value));
        };
        OnPool { value: Some(value), home, send_home }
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
        let is_away =
            std::mem::needs_drop::<T>() && !current::is_worker_of(&self.home.engine.shared);
        if let Some(value) = self.value.take().filter(|_| is_away) {
            (self.send_home)(&self.home, value);
        }
    }
}
