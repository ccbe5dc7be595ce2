//! Getting a thread for a worker: from the OS or the user's factory.

use std::sync::Arc;
use std::{fmt, io};

use crate::engine::Engine;
use crate::engine::effects::Effects;
use crate::engine::workers::{Launch, Launched};
use crate::sys::clock::Moment;
use crate::sys::contain::{contain, drop_contained, log};
use crate::sys::runtime::Entered;
use crate::sys::sync::thread;

/// Larger stack sizes are clamped to this, because std might overflow when it rounds them up to a
/// page. The OS must still refuse the clamped size, and a 32-bit process can sometimes map half of
/// its address space, so the value is higher there.
const IMPOSSIBLE_STACK: usize =
    if usize::BITS < 64 { usize::MAX / 16 * 15 } else { usize::MAX / 2 };

/// A worker in need of a thread, given to a [`thread_factory`](crate::Builder::thread_factory).
///
/// Dropping it unrun counts as a failure to start the thread.
#[must_use = "a worker that is not run is a failed spawn"]
pub struct WorkerThread {
    /// Taken by `run`.
    engine: Option<Arc<Engine>>,
    launch: Launch,
    name: String,
    stack_size: Option<usize>,
}

impl WorkerThread {
    /// The name for the thread: `{pool name}-{n}`, counting from 1.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The [stack size](crate::Builder::stack_size) asked for, if any.
    pub fn stack_size(&self) -> Option<usize> {
        self.stack_size
    }

    /// Works for the pool on this thread, and returns when the worker leaves.
    pub fn run(mut self) {
        if let Some(engine) = self.engine.take() {
            engine.work(self.launch, &self.name);
            // This may be the last reference, whose drop runs the destructors of the user's hooks.
            drop_contained(engine);
        }
    }
}

impl Drop for WorkerThread {
    fn drop(&mut self) {
        let Some(engine) = self.engine.take() else { return };
        if engine.decide(|m, fx| m.on_worker_dropped(self.launch, fx)) {
            engine.log_spawn_failure(&dropped());
        }
    }
}

impl fmt::Debug for WorkerThread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WorkerThread").field("name", &self.name).finish_non_exhaustive()
    }
}

fn dropped() -> io::Error {
    io::Error::other("the thread factory dropped the worker")
}

impl Engine {
    pub(crate) fn prestart(&self) -> bool {
        let Some(launch) = self.decide(|m, _| m.prestart()) else { return false };
        self.launch_now(launch) == Launched::Started
    }

    pub(in crate::engine) fn launch_now(&self, launch: Launch) -> Launched {
        let mut fx = Effects::default();
        let launched = self.launch(launch, &mut fx);
        self.apply(&mut fx);
        launched
    }

    /// The one place where a worker gets its thread.
    pub(in crate::engine) fn launch(&self, launch: Launch, fx: &mut Effects) -> Launched {
        let worker = WorkerThread {
            engine: Some(self.arc()),
            launch,
            name: format!("{}-{}", self.shared.name, launch.serial),
            stack_size: self.stack_size,
        };
        let spawned = contain("the thread factory", || match &self.hooks.factory {
            Some(factory) => factory(worker),
            None => self.thread_builder(worker.name.clone()).spawn(|| worker.run()),
        });
        let (thread, error) = match spawned {
            Some(Ok(thread)) => (Some(thread), None),
            Some(Err(error)) => (None, Some(error)),
            None => (None, Some(io::Error::other("the thread factory panicked"))),
        };
        let launched =
            self.transact(Moment::now(), fx, |m, fx| m.on_spawn_result(launch, thread, fx));
        if launched != Launched::Started {
            self.wake_threads(fx);
            self.log_spawn_failure(error.as_ref().unwrap_or(&dropped()));
        }
        drop_contained(error);
        launched
    }

    /// A builder with the pool's stack size, for a thread that will run tasks.
    pub(in crate::engine) fn thread_builder(&self, name: String) -> thread::Builder {
        let builder = thread::Builder::new().name(name);
        match self.stack_size {
            Some(bytes) => builder.stack_size(bytes.min(IMPOSSIBLE_STACK)),
            None => builder,
        }
    }

    /// Spawns a timer or reaper thread, and returns false on failure. The user's factory is for
    /// workers only.
    pub(in crate::engine) fn spawn_helper(
        &self,
        job: &str,
        f: impl FnOnce(&Engine) + Send + 'static,
    ) -> bool {
        let engine = self.arc();
        let builder = thread::Builder::new().name(format!("{job}:{}", self.shared.name));
        let body = move || {
            let runtime = engine.own_runtime();
            let entered = Entered::new(runtime.as_ref());
            f(&engine);
            drop(entered);
            drop_contained(engine);
        };
        builder.spawn(body).inspect_err(|error| self.log_spawn_failure(error)).is_ok()
    }

    fn log_spawn_failure(&self, error: &io::Error) {
        log!(warn, pool = self.shared.name, %error, "failed to spawn a thread");
    }
}
