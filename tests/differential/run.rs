//! Runs a program on either `spawn_blocking`.

use std::panic::resume_unwind;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;

use futures::future::{BoxFuture, FutureExt};
use tokio::runtime::{Builder, Handle, Runtime};

use crate::ledger::{Entry, Joined, Outcome};
use crate::program::*;
use crate::support::{Count, Log, OnDrop, PATIENCE, Peak, spin_for, until};

/// Either crate's `JoinHandle`.
pub struct Submitted {
    abort: Box<dyn Fn() + Send + Sync>,
    result: BoxFuture<'static, Joined>,
}

pub trait Spawner: 'static {
    fn spawn_blocking(f: impl FnOnce() -> Id + Send + 'static) -> Submitted;
}

macro_rules! spawner {
    ($name:ident, $krate:ident) => {
        pub struct $name;

        impl Spawner for $name {
            fn spawn_blocking(f: impl FnOnce() -> Id + Send + 'static) -> Submitted {
                let handle = $krate::task::spawn_blocking(f);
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
            }
        }
    };
}

spawner!(Tokio, tokio);
spawner!(StandIn, surgepool);

/// The waits inside a program have no timeouts, so this one deadline catches every hang.
pub fn run<S: Spawner>(program: &Program) -> Outcome {
    let world = Arc::new(World {
        program: program.clone(),
        entries: program.tasks.iter().map(|_| Entry::default()).collect(),
        locks: Default::default(),
        kept: Mutex::default(),
        start_order: Log::new(),
        peak: Peak::default(),
        runtime: OnceLock::new(),
    });
    let ((done, result), driven) = (mpsc::channel(), world.clone());
    thread::spawn(move || done.send(driven.drive::<S>()));
    let result = result.recv_timeout(PATIENCE).map_err(|error| match error {
        RecvTimeoutError::Timeout => "hung",
        RecvTimeoutError::Disconnected => "panicked",
    });
    Outcome {
        failure: result.as_ref().err().copied(),
        records: world.entries.iter().map(|entry| entry.record().clone()).collect(),
        start_order: world.start_order.get(),
        peak: world.peak.get(),
        outlived_runtime: result.unwrap_or_default(),
    }
}

fn runtime(setup: Setup) -> Runtime {
    let mut builder = match setup.flavour {
        Flavour::CurrentThread => Builder::new_current_thread(),
        Flavour::MultiThread => Builder::new_multi_thread(),
    };
    if let Some(threads) = setup.max_blocking_threads {
        builder.max_blocking_threads(threads);
    }
    // Small stacks let 512 threads fit in a 32-bit process.
    builder.worker_threads(2).thread_stack_size(1 << 19).enable_time().build().unwrap()
}

/// Everything that one run's tasks share.
struct World {
    program: Program,
    entries: Vec<Entry>,
    locks: [Mutex<()>; LOCKS],
    /// The handles whose results have yet to be read.
    kept: Mutex<Vec<(Id, Submitted)>>,
    start_order: Log<Id>,
    peak: Peak,
    runtime: OnceLock<tokio::runtime::Id>,
}

impl World {
    /// Returns the tasks that outlived the runtime.
    fn drive<S: Spawner>(self: Arc<Self>) -> Vec<Id> {
        let setup = self.program.setup;
        let (runtime, main) = (runtime(setup), self.clone().main::<S>());
        let (handle, destroyed) = (runtime.handle().clone(), Count::new());
        self.runtime.set(handle.id()).unwrap();
        for id in self.program.late(Late::FromDestructor) {
            let (world, destroyed) = (self.clone(), destroyed.clone());
            let guard = OnDrop::new(move || _ = (world.submit::<S>(id), destroyed.add()));
            runtime.spawn(async move {
                let _guard = guard;
                std::future::pending::<()>().await;
            });
        }
        match setup.is_main_spawned {
            true => runtime.block_on(runtime.spawn(main)).unwrap(),
            false => runtime.block_on(main),
        }
        match setup.ending {
            Ending::AwaitAll => {
                runtime.block_on(self.await_all());
                drop(runtime);
            }
            Ending::Drop => drop(runtime),
            Ending::ShutdownTimeout(timeout) => runtime.shutdown_timeout(timeout),
            Ending::ShutdownBackground => runtime.shutdown_background(),
        }
        let is_pending = |id: &Id| self.entries[*id].record().is_pending();
        let outlived = (0..self.entries.len()).filter(is_pending).collect();
        for id in self.program.late(Late::AfterRuntime) {
            let _entered = handle.enter();
            self.submit::<S>(id);
        }
        // A shutdown that does not wait may return before the async tasks are dropped.
        until(|| destroyed.get() == self.program.late(Late::FromDestructor).count());
        futures::executor::block_on(self.await_all());
        outlived
    }

    async fn main<S: Spawner>(self: Arc<Self>) {
        for id in self.program.top_level() {
            if let Some(handle) = self.submit::<S>(id) {
                self.join(id, handle).await;
            }
        }
    }

    async fn await_all(&self) {
        self.join_kept().await;
        // A child's id is above its parent's, so the parent has ended by the child's turn.
        for entry in &self.entries {
            if entry.record().is_submitted {
                entry.ended.wait();
            }
        }
        self.join_kept().await;
    }

    async fn join_kept(&self) {
        let kept = std::mem::take(&mut *self.kept.lock().unwrap());
        for (id, handle) in kept {
            self.join(id, handle).await;
        }
    }

    async fn join(&self, id: Id, handle: Submitted) {
        let joined = handle.result.await;
        self.entries[id].record().joined = Some(joined);
    }

    /// Returns the handle if the caller must join it now.
    fn submit<S: Spawner>(self: &Arc<Self>, id: Id) -> Option<Submitted> {
        let (task, entry) = (&self.program.tasks[id], &self.entries[id]);
        let kinds: [fn(Capture) -> Submitted; KINDS] =
            [as_kind::<S, 0>, as_kind::<S, 1>, as_kind::<S, 2>, as_kind::<S, 3>];
        entry.record().is_submitted = true;
        let handle = kinds[task.kind](Capture { world: self.clone(), id });
        match task.handle {
            HandleUse::Join => return Some(handle),
            HandleUse::Drop => return None,
            HandleUse::Keep => {}
            HandleUse::Abort => (handle.abort)(),
            HandleUse::AbortLocked => {
                let _held = entry.drop_lock.lock().unwrap();
                (handle.abort)();
            }
            HandleUse::AbortOutside => thread::scope(|scope| _ = scope.spawn(&handle.abort)),
            HandleUse::AbortRunning => {
                entry.left_queue.wait();
                (handle.abort)();
            }
        }
        self.kept.lock().unwrap().push((id, handle));
        None
    }

    fn step<S: Spawner>(self: &Arc<Self>, step: Step) {
        match step {
            Step::Compute(length) => spin_for(length),
            Step::Sleep(length) => thread::sleep(length),
            Step::ComputeLocked(lock, length) => {
                let _held = self.locks[lock].lock().unwrap();
                spin_for(length);
            }
            Step::SleepLocked(lock, length) => {
                let _held = self.locks[lock].lock().unwrap();
                thread::sleep(length);
            }
            Step::WaitFor(earlier) => _ = self.entries[earlier].ended.wait(),
            Step::Submit(child) => {
                if let Some(handle) = self.submit::<S>(child) {
                    Handle::current().block_on(self.join(child, handle));
                }
            }
        }
    }
}

/// Each value of `KIND` gives the closure a type of its own.
fn as_kind<S: Spawner, const KIND: usize>(capture: Capture) -> Submitted {
    match capture.world.program.tasks[capture.id].extras.is_large {
        true => as_large_kind::<S, KIND>(capture),
        false => S::spawn_blocking(move || capture.run::<S>()),
    }
}

fn as_large_kind<S: Spawner, const KIND: usize>(capture: Capture) -> Submitted {
    let bytes = [capture.id as u8; LARGE];
    S::spawn_blocking(move || {
        assert!(bytes.iter().all(|byte| *byte == capture.id as u8));
        capture.run::<S>()
    })
}

/// What a task's closure owns. It records its own drop.
struct Capture {
    world: Arc<World>,
    id: Id,
}

impl Capture {
    fn run<S: Spawner>(self) -> Id {
        let (world, id) = (&self.world, self.id);
        let (task, entry) = (&world.program.tasks[id], &world.entries[id]);
        entry.record().starts += 1;
        world.start_order.push(id);
        _ = entry.left_queue.set(());
        let steps = || task.steps.iter().for_each(|step| world.step::<S>(*step));
        // Late tasks run during shutdown, when the limit on threads does not hold.
        if task.extras.late.is_some() {
            steps()
        } else {
            world.peak.during(steps)
        }
        entry.record().finishes += 1;
        if task.panics {
            // This skips the panic hook, which would flood the output.
            resume_unwind(Box::new(id));
        }
        id
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        let entry = &self.world.entries[self.id];
        drop(entry.drop_lock.lock().unwrap());
        if self.world.program.tasks[self.id].extras.spawns_in_drop {
            let own =
                Handle::try_current().ok().filter(|h| Some(&h.id()) == self.world.runtime.get());
            let spawned = own.map(|runtime| runtime.spawn(async {}));
            entry.record().spawned_in_drop = spawned.is_some();
        }
        entry.record().drops += 1;
        _ = (entry.left_queue.set(()), entry.ended.set(()));
    }
}
