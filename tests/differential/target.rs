//! Where a program's tasks go.

use futures::future::{BoxFuture, FutureExt};
use surgepool::{Builder, Growth, ThreadPool};

use crate::ledger::Joined;
use crate::program::{Id, Setup};
use crate::support::finish;

/// Small stacks let 512 threads fit in a 32-bit process.
pub const STACK_SIZE: usize = 1 << 19;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    Tokio,
    RuntimesPool,
    OwnPool,
    OwnPoolWithCpuLimit,
}

impl Target {
    pub fn is_own_pool(self) -> bool {
        matches!(self, Target::OwnPool | Target::OwnPoolWithCpuLimit)
    }
}

/// Either crate's `JoinHandle`.
pub struct Submitted {
    pub abort: Box<dyn Fn() + Send + Sync>,
    pub result: BoxFuture<'static, Joined>,
}

/// The two crates' handles have the same methods, but share no trait.
macro_rules! submitted {
    ($handle:expr) => {{
        let handle = $handle;
        let abort = handle.abort_handle();
        let result = handle.map(|result| match result {
            Ok(id) => Joined::Value(id),
            Err(error) if error.is_cancelled() => Joined::Cancelled,
            Err(error) => {
                let text = error.to_string();
                let id = error.try_into_panic().ok().and_then(|id| id.downcast().ok());
                id.map_or(Joined::OtherError(text), |id| Joined::Panic(*id))
            }
        });
        Submitted { abort: Box::new(move || abort.abort()), result: result.boxed() }
    }};
}

pub enum Spawner {
    Tokio,
    RuntimesPool,
    OwnPool(ThreadPool),
}

impl Spawner {
    /// Gives the pool as many threads as tokio would have for blocking tasks.
    pub fn new(target: Target, setup: Setup) -> Spawner {
        let sized = move |pool: Builder| pool.max_threads(setup.threads()).stack_size(STACK_SIZE);
        let own = sized(ThreadPool::builder()).core_threads(0).growth(Growth::Eager);
        match target {
            Target::Tokio => Spawner::Tokio,
            Target::RuntimesPool => {
                // This is for the whole process, which runs one program at a time.
                surgepool::task::configure(sized).unwrap();
                Spawner::RuntimesPool
            }
            Target::OwnPool => Spawner::OwnPool(own.build().unwrap()),
            Target::OwnPoolWithCpuLimit => Spawner::OwnPool(own.cpu_limit(2).build().unwrap()),
        }
    }

    pub fn spawn(&self, f: impl FnOnce() -> Id + Send + 'static) -> Submitted {
        match self {
            Spawner::Tokio => submitted!(tokio::task::spawn_blocking(f)),
            Spawner::RuntimesPool => submitted!(surgepool::task::spawn_blocking(f)),
            Spawner::OwnPool(pool) => submitted!(pool.submit(f)),
        }
    }

    /// Ends the threads that did not end with the runtime.
    pub fn finish(&self) {
        if let Spawner::OwnPool(pool) = self {
            finish(pool);
        }
    }
}
