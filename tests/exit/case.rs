//! The runtimes and pools that the tests run on, and a drop that a test can watch.

use std::thread;

use futures::FutureExt;
use surgepool::ThreadPool;
use tokio::runtime::{Builder, Runtime};

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flavour {
    CurrentThread,
    MultiThread,
}

pub const FLAVOURS: [Flavour; 2] = [Flavour::CurrentThread, Flavour::MultiThread];

impl Flavour {
    pub fn builder(self) -> Builder {
        let mut builder = match self {
            Flavour::CurrentThread => Builder::new_current_thread(),
            Flavour::MultiThread => Builder::new_multi_thread(),
        };
        builder.worker_threads(2).enable_time();
        builder
    }

    pub fn runtime(self) -> Runtime {
        self.builder().build().unwrap()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Case {
    pub flavour: Flavour,
    /// Otherwise it is a pool of one's own.
    pub is_runtimes_pool: bool,
}

impl Case {
    /// A runtime, and a pool of up to `threads` threads.
    pub fn start(self, threads: usize) -> (Runtime, ThreadPool) {
        let runtime = self.flavour.runtime();
        let pool = self.pool(&runtime, threads);
        (runtime, pool)
    }

    pub fn pool(self, runtime: &Runtime, threads: usize) -> ThreadPool {
        let pool = if self.is_runtimes_pool {
            ThreadPool::of(runtime.handle())
        } else {
            ThreadPool::new()
        };
        reconfigure(&pool, |config| {
            config.max_threads = threads;
            config.keep_alive = HOUR;
        });
        pool
    }
}

/// Runs `test` for all the values at once, each on a thread that is named for its value.
pub fn for_each<T: std::fmt::Debug + Send>(
    values: impl IntoIterator<Item = T>,
    test: impl Fn(T) + Sync,
) {
    thread::scope(|scope| {
        for value in values {
            let thread = thread::Builder::new().name(format!("{value:?}"));
            thread.spawn_scoped(scope, || test(value)).unwrap();
        }
    });
}

/// Runs `test` on both flavours of runtime, with a pool of one's own and with the runtime's.
pub fn each_case(test: impl Fn(Case) + Sync) {
    let cases = |flavour| [false, true].map(|is_runtimes_pool| Case { flavour, is_runtimes_pool });
    for_each(FLAVOURS.into_iter().flat_map(cases), test);
}

/// Calls `f` in the runtime's context.
pub fn inside<T>(runtime: &Runtime, f: impl FnOnce() -> T) -> T {
    let _entered = runtime.enter();
    f()
}

/// Leaves an async task that owns `value` until the runtime drops it.
pub fn keep_in_async_task(runtime: &tokio::runtime::Handle, value: impl Send + 'static) {
    runtime.spawn(async move {
        let _value = value;
        std::future::pending::<()>().await;
    });
}

/// Drops the runtime, and fails if that hangs.
#[track_caller]
pub fn end(runtime: Runtime) {
    within(|| drop(runtime));
}

/// A runtime's drop, on another thread.
pub struct Dropping(thread::JoinHandle<()>);

impl Dropping {
    /// Returns once tokio takes no more blocking calls. Fails unless the drop then waits.
    #[track_caller]
    pub fn begin(runtime: Runtime) -> Dropping {
        let handle = runtime.handle().clone();
        let dropping = Dropping(thread::spawn(|| drop(runtime)));
        until(|| matches!(handle.spawn_blocking(|| ()).now_or_never(), Some(Err(_))));
        dropping.assert_waits();
        dropping
    }

    #[track_caller]
    pub fn assert_waits(&self) {
        // A drop that did not wait would return in this time.
        thread::sleep(ms(150));
        assert!(!self.0.is_finished(), "the drop did not wait");
    }

    #[track_caller]
    pub fn finish(self) {
        within(|| self.0.join().unwrap());
    }
}

/// Lets so much time pass that a runtime no longer keeps a blocking job for its last task.
pub fn go_quiet() {
    thread::sleep(ms(400));
}
